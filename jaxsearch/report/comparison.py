"""Several runs side by side: as one long table, and as the tables and charts of a page."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Lines, Panel, Section, Series, Sheet
from jaxsearch.report.page import Page, failure, family_of
from jaxsearch.report.sheets import heading, number
from jaxsearch.results import StoredRun, stage_tables, text_columns

_CELL = ["stage", "table", "row", "outcome"]
_INTERVAL = ["std_error", "lower", "upper"]
_COLUMNS = ["run", *_CELL, "value", *_INTERVAL, "status"]
_FIT = {
    "observations": "Observations",
    "moments": "Moments",
    "free_parameters": "Free parameters",
    "log_likelihood": "Log-likelihood",
    "j_statistic": "J statistic",
    "j_degrees_of_freedom": "Degrees of freedom",
    "j_p_value": "p-value of the J test",
}
_METHODS = {"bootstrap": "the bootstrap", "delta": "the delta method"}
_LARGEST_TABLE, _LONGEST_UNFOLDED = 500, 14
_MOST_CHARTS, _MOST_SERIES = 6, 6


def _row_names(table: pd.DataFrame) -> pd.Series:
    keys = [key for key in text_columns(table) if key not in ("status", "outcome") and table[key].notna().any()]
    return pd.Series([", ".join(filter(None, row)) for row in table[keys].fillna("").to_numpy()], table.index, object)


def _cells(table: pd.DataFrame, intervals: pd.DataFrame | None = None) -> pd.DataFrame | None:
    """Return a row for each number of a table, or None if it has many rows or no labels that tell them apart."""
    rows, numbers = _row_names(table), table.drop(columns=text_columns(table))
    if len(table) > _LARGEST_TABLE or rows.duplicated().any() or numbers.empty:
        return None
    cells = {"row": np.tile(rows, numbers.shape[1]), "outcome": np.repeat(numbers.columns, len(table))}
    found = pd.DataFrame(cells | {"value": numbers.to_numpy(float).T.ravel()})
    if intervals is not None:
        errors = intervals[["outcome", *_INTERVAL]].assign(row=_row_names(intervals))
        found = found.merge(errors.drop_duplicates(["row", "outcome"]), "left", ["row", "outcome"])
    return found


def _run_cells(run: StoredRun) -> Iterator[pd.DataFrame]:
    """Yield the numbers of a run's converged stages."""
    stages = {name: entry for name, entry in run.record["stages"].items() if entry["converged"]}
    if facts := stages.pop("estimate", None):
        for name, table in family_of(run).compared(stage_tables(run, "estimate")).items():
            if "estimate" in table:
                cells = table.filter([*_INTERVAL, "status"]).assign(row=_row_names(table), value=table["estimate"])
                yield cells.assign(stage="estimate", table=name, outcome="estimate")
            elif (cells := _cells(table)) is not None:
                yield cells.assign(stage="fit", table=name)
        fit = [(title, facts[key]) for key, title in _FIT.items() if isinstance(facts.get(key), int | float)]
        yield pd.DataFrame(fit, columns=["outcome", "value"]).assign(stage="fit", table="fit", row="")
    method = next((name for name in _METHODS if name in stages), None)
    for stage in (name for name in stages if name not in ("inputs", *_METHODS)):
        for name in stages[stage]["tables"]:
            # A counterfactual is compared by its changes, and a policy search by where it ends.
            if f"{name}_change" in stages[stage]["tables"] or (stage == "optimize" and name.endswith("/starts")):
                continue
            cells = _cells(run.tables[name], run.tables.get(f"{method}/{name.replace('/', '.')}"))
            if cells is not None:
                yield cells.assign(stage=stage, table=name)


def comparison_table(runs: Mapping[str, StoredRun]) -> pd.DataFrame:
    """Return a row for each estimate, statistic of fit and outcome of each run."""
    rows = [
        row
        for name, run in runs.items()
        for cells in _run_cells(run)
        for row in cells.assign(run=name).reindex(columns=_COLUMNS).itertuples(index=False)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(("value", *_INTERVAL), float) | {"status": object})


def _below(error: float, status: Any) -> str:
    remark = status if isinstance(status, str) and status != "estimated" else ""
    text = ", ".join(filter(None, (number(error), remark)))
    return text and f"({text})"


class _Layout:
    """Turns the long table into sections with a column for each run."""

    def __init__(self, runs: Mapping[str, StoredRun], key: str, positions: Sequence[float] | None) -> None:
        self.runs, self.key = runs, key
        self.places: dict[str, Any] = dict(zip(runs, positions, strict=True)) if positions else {x: x for x in runs}
        self.headings = [name if run.converged else f"{name} (incomplete)" for name, run in runs.items()]

    def sheet(self, title: str, rows: list[list[str]], first: str, note: str, latex_name: str) -> Sheet:
        frame = pd.DataFrame(rows, columns=[first, *self.headings], dtype=object)
        same = len(self.runs) > 1 and all(len(set(row[1:])) == 1 for row in rows)
        folded = same or sum(bool(row[0]) for row in rows) > _LONGEST_UNFOLDED
        title += ": the same in every run" * same
        return Sheet(title, frame, note, f"comparison.{latex_name}", folded, len(self.runs))

    def settings(self) -> Iterator[Section]:
        keys = [dict(_settings(run)) for run in self.runs.values()]
        rows = [[name, *(own.get(name, "") for own in keys)] for name in dict.fromkeys(x for own in keys for x in own)]
        if rows := [row for row in rows if len(set(row[1:])) > 1]:
            note = "A table or a model's code is shown by the start of its digest. A blank is a key left out."
            yield Section("What differs", parts=[self.sheet("Settings and inputs", rows, "key", note, "settings")])

    def section(self, stage: str, cells: pd.DataFrame) -> Section:
        kind, _, name = stage.partition(" ")
        tables = sorted(cells.groupby("table", sort=False), key=lambda item: item[1]["row"].nunique() > 1)
        parts: list[Sheet | Panel] = [self._table(stage, table, own) for table, own in tables]
        charts = [chart for _, own in tables for chart in self._charts(stage, own)] if stage != "fit" else []
        if charts:
            first = f" These are the first {_MOST_CHARTS} of {len(charts)}." * (len(charts) > _MOST_CHARTS)
            text = f"The numbers that differ, with each run's interval where it has one.{first}"
            parts.insert(1, Panel("Across the runs", text, charts[:_MOST_CHARTS]))
        texts = {
            "counterfactual": "Changes from each run's own baseline.",
            "derivative": "d outcome / d log parameter.",
        }
        if kind in texts:
            return Section(f"{kind.title()}: {name}", texts[kind], parts)
        return Section({"estimate": "Estimates", "optimize": "Policy search"}.get(stage, heading(stage)), "", parts)

    def _table(self, stage: str, table: str, cells: pd.DataFrame) -> Sheet:
        found: dict[tuple[str, str], dict[str, tuple[str, str]]] = {}
        for cell in cells.itertuples(index=False):
            texts = number(cell.value), _below(cell.std_error, cell.status)
            found.setdefault((cell.row, cell.outcome), {})[cell.run] = texts
        rows = []
        for (row, outcome), by_run in found.items():
            values, errors = zip(*(by_run.get(name, ("", "")) for name in self.runs), strict=True)
            words = outcome if stage == "fit" and not row else heading(outcome)
            label = row if stage == "estimate" else f"{words}: {row}" if row else words
            rows += [[label, *values]] * any(values) + [["", *errors]] * any(errors)
        note = self._error_note(stage) if cells["std_error"].notna().any() else ""
        first = "parameter" if stage == "estimate" else "statistic" if stage == "fit" else "outcome"
        return self.sheet(heading(table.rpartition("/")[2]), rows, first, note, table.replace("/", "."))

    def _error_note(self, stage: str) -> str:
        if stage == "estimate":
            return "Each estimator's own standard errors are in parentheses."
        used = {
            text: [x for x, run in self.runs.items() if key in run.record["stages"]] for key, text in _METHODS.items()
        }
        used = {text: names for text, names in used.items() if names}
        ways = [text + f" for {', '.join(names)}" * (len(used) > 1) for text, names in used.items()]
        return f"Standard errors are in parentheses, from {' and '.join(ways)}."

    def _charts(self, stage: str, cells: pd.DataFrame) -> Iterator[Lines]:
        numeric = not any(isinstance(place, str) for place in self.places.values())
        cells = cells.assign(place=cells["run"].map(self.places))
        cells = cells.sort_values("place", kind="stable") if numeric else cells
        for title, own in cells.groupby("row" if stage == "estimate" else "outcome", sort=False):
            rows = dict(list(own.groupby("row", sort=False)))
            if len(rows) <= _MOST_SERIES and any(_varies(row["value"]) for row in rows.values()):
                series = {
                    name: Series(*(row[column].to_numpy() for column in ("place", "value", "lower", "upper")))
                    for name, row in rows.items()
                }
                yield Lines(title if stage == "estimate" else heading(title), series, self.key * numeric, "")


def _varies(values: pd.Series) -> bool:
    return bool(values.max() - values.min() > 1e-9 * values.abs().max())


def _settings(run: StoredRun) -> Iterator[tuple[str, str]]:
    def leaves(name: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from leaves(f"{name}.{key}", item)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            for position, item in enumerate(value, 1):
                named = item.get("name") if isinstance(item, dict) else None
                own = {key: x for key, x in item.items() if key != "name"} if named else item
                yield from leaves(f"{name}.{named}" if named else f"{name}[{position}]", own)
        elif value is not None:
            yield name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    config = run.record["config"]
    for section, value in config.items():
        if section not in ("title", "notes", "execution", "estimate_from"):
            yield from leaves(section, value)
    for name in (*config["data"], "model code"):
        if name in run.record["inputs"]:
            yield f"data.{name}" if name in config["data"] else name, run.record["inputs"][name][:8]
    yield "jaxsearch", run.record["versions"]["jaxsearch"]


def comparison_page(
    runs: Mapping[str, StoredRun], table: pd.DataFrame, key: str = "", positions: Sequence[float] | None = None
) -> Page:
    """Return the page of a comparison. In a sweep, `key` is what varies, and `positions` its values if numbers."""
    layout = _Layout(runs, key, positions)
    sections = [*layout.settings(), *(layout.section(*group) for group in table.groupby("stage", sort=False))]
    warned: dict[str, list[str]] = {}
    for name, text in ((name, text) for name, run in runs.items() for text in run.warnings):
        warned.setdefault(text, []).append(name)
    warnings = [f"{'Every run' if len(names) == len(runs) else ', '.join(names)}: {x}" for x, names in warned.items()]
    return Page(
        f"Sweep over {key}" if key else "Comparison of runs",
        f"{len(runs)} runs · a stage that did not converge is left blank",
        sections,
        warnings,
        [(f"The run {name} is not complete.", failure(run)) for name, run in runs.items() if not run.converged],
        list(dict.fromkeys(note for run in runs.values() for note in run.record["config"]["notes"])),
    )
