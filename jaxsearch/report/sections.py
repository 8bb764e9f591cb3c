"""What the report says about a run, for any model."""

import itertools
import json
from collections import ChainMap
from collections.abc import Container, Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsearch.models.core.exhibits import Panel, Section, Sheet
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.scenarios.changes import describe_where
from jaxsearch.report.estimates import estimates_section, fit_section
from jaxsearch.report.policy import policy_section
from jaxsearch.report.sheets import heading, number
from jaxsearch.results import StoredRun, stage_tables, text_columns

_INTERVAL = ["std_error", "lower", "upper"]


class Sections:
    """The sections that a results folder can fill."""

    def __init__(self, results: StoredRun, family: Family) -> None:
        self.tables, self.record, self.family = results.tables, results.record, family
        self.stages, self.config = results.record["stages"], results.record["config"]
        self.estimate = stage_tables(results, "estimate")
        self.method = next((name for name in ("bootstrap", "delta") if self._done(name)), None)
        self.level = f"{100 * self.config['intervals']['level']:g}%"

    def _done(self, stage: str) -> bool:
        return self.stages.get(stage, {}).get("converged", False)

    def __iter__(self) -> Iterator[Section]:
        tables = ChainMap[str, pd.DataFrame](self.estimate, self.tables)  # type: ignore[arg-type]
        own = {section.title: section for section in self.family.report(tables, self.record)}

        def added(title: str) -> list[Sheet | Panel]:
            return own.pop(title).parts if title in own else []

        facts = self.stages.get("estimate", {})
        if "j_statistic" in facts or "log_likelihood" in facts:
            drawn = self.tables.get("bootstrap/estimates")
            yield estimates_section(self.estimate, self.record, drawn, added("Estimates"))
        if "j_statistic" in facts:
            yield fit_section(self.estimate, self.record, added("Fit"))
        # A model's own sections keep their side of the baseline.
        for title in itertools.takewhile(lambda title: title != "Baseline", list(own)):
            yield own.pop(title)
        baseline = added("Baseline")
        if self._done("baseline"):
            parts = [*self._one_row_sheets("", "baseline"), *baseline, *self._by_place("", "baseline")]
            yield Section("Baseline", parts=parts)
        yield from own.values()
        for kind in ("counterfactual", "derivative"):
            yield from (self.scenario(kind, s) for s in self.config[kind] if self._done(f"{kind} {s['name']}"))
        if self._done("optimize"):
            search = self.config["optimize"]
            yield policy_section(self.tables, search, self._intervals(f"{search['name']}/gain"), self._interval_note())
            if self._done(f"counterfactual {search['name']}"):
                yield self.scenario("counterfactual", search)
        yield self._convergence()

    def _own_tables(self, prefix: str, stage: str) -> dict[str, pd.DataFrame]:
        """Return the tables of a stage, and its part of the simulation's, without their folder."""
        names = [*self.stages[stage]["tables"], *self.stages.get("simulate", {}).get("tables", ())]
        own = [name for name in names if name.startswith(prefix) and "/" not in name.removeprefix(prefix)]
        text = {name: columns for entry in self.stages.values() for name, columns in entry["tables"].items()}
        return {name.removeprefix(prefix): self.tables[name] for name in own if len(text[name]) <= 1}

    def _intervals(self, name: str) -> pd.DataFrame | None:
        name = f"{self.method}/{name.replace('/', '.')}"
        return self.tables.get(name)

    def _interval_note(self) -> str:
        how = {"bootstrap": "Bootstrap", "delta": "Delta-method"}
        widened = " (widened along the likelihood's profiles)" * (self.method == "delta" and "profile" in self.estimate)
        return f"{how[self.method]} standard errors and {self.level} intervals{widened}" if self.method else ""

    def _one_row_sheets(self, prefix: str, stage: str) -> Iterator[Sheet]:
        tables = self._own_tables(prefix, stage)
        for name, table in tables.items():
            if text_columns(table) or len(table) != 1 or _is_change(name, tables) or name == "jacobian":
                continue
            frame, subject = pd.DataFrame({"outcome": list(map(heading, table))}), name
            if prefix:
                frame["baseline"] = self.tables[name].iloc[0].to_numpy()
            frame[stage.split()[0] if prefix else "value"] = table.iloc[0].to_numpy()
            if stage.startswith("counterfactual"):
                subject = f"{name}_change"
                frame["change"] = (
                    (tables[subject] if subject in tables else table - self.tables[name]).iloc[0].to_numpy()
                )
                frame.loc[frame["outcome"].str.endswith("std. error"), "change"] = None
            note = ""
            if (intervals := self._intervals(prefix + subject)) is not None:
                frame[_INTERVAL], note = intervals[_INTERVAL], f"{self._interval_note()}, on the {frame.columns[-1]}."
            yield Sheet(heading(name), frame, note, (prefix + name).replace("/", "."))

    def _by_place(self, prefix: str, stage: str) -> list[Sheet]:
        sheets = []
        for name, table in (tables := self._own_tables(prefix, stage)).items():
            if len(keys := text_columns(table)) != 1 or f"{prefix}{name}_change" in self.tables or name == "jacobian":
                continue
            columns = [
                column for column in self.family.headline.get(name.removesuffix("_change"), ()) if column in table
            ]
            frame, note = table[keys + columns].copy() if columns else table.copy(), ""
            if (intervals := self._intervals(prefix + name)) is not None:
                for column in [column for column in frame if column in set(intervals["outcome"])]:
                    errors = intervals.loc[intervals["outcome"] == column, "std_error"].to_numpy()
                    frame.insert(frame.columns.get_loc(column) + 1, "(s.e.)", errors, allow_duplicates=True)
                note = f"{self._interval_note()} on every outcome are in tables/{self.method}."
            title = (
                f"{heading(name.removesuffix('_change'))}: changes"
                if _is_change(name, tables)
                else f"{heading(name)} table"
            )
            sheets.append(Sheet(title, frame, note, (prefix + name).replace("/", "."), folded=len(frame) > 12))
        return sheets

    def scenario(self, kind: str, settings: Mapping[str, Any]) -> Section:
        """Return the section of a counterfactual or a derivative."""
        prefix, stage = f"{settings['name']}/", f"{kind} {settings['name']}"
        tables = self._own_tables(prefix, stage)
        if kind == "counterfactual":
            changes = settings.get("changes", [])
            rest = f"; and {len(changes) - 6} more changes." if changes[6:] else "."
            text = "; ".join(map(_describe, changes[:6])) + rest if changes else "The best policy found, as above."
            tables = {name.removesuffix("_change"): table for name, table in tables.items() if _is_change(name, tables)}
        else:
            text = f"d outcome / d log {_selection(settings)}. A 1% rise moves an outcome by 1/100 of its entry."
        tables.pop("jacobian", None)
        panels = self.family.scenario_panels(self.tables, tables)
        parts: list[Sheet | Panel] = [*self._one_row_sheets(prefix, stage), *panels, *self._by_place(prefix, stage)]
        if (name := f"{prefix}jacobian") in self.tables:
            note = "The derivative of each outcome in the log of each entry on its own."
            table = self.tables[name]
            parts.append(Sheet("Jacobian", table, note, name.replace("/", "."), folded=len(table) > 12))
        return Section(f"{kind.title()}: {settings['name']}", text, parts)

    def _convergence(self) -> Section:
        rows = [
            {"stage": name, "converged": stage["converged"], "residual": stage.get("residual")}
            | {"grid_error": stage.get("grid_error"), "seconds": round(stage["seconds"], 1)}
            | {"grids": ", ".join(f"{key} {size}" for key, size in stage.get("grids", {}).items())}
            for name, stage in self.stages.items()
            if name != "inputs"
        ]
        note = (
            "The residual of an iterative estimate is its distance from the optimum, in standard errors. The grid "
            "error is the largest relative error in any outcome, estimated from a finer grid."
        )
        text = ""
        if "condition_number" in (facts := self.stages.get("estimate", {})):
            matrix = "matrix of scores" if "log_likelihood" in facts else "Jacobian of the moments"
            text = (
                f"The {matrix} has rank {facts['rank']:,} for the "
                f"{facts['free_parameters'] - facts['at_bound']:,} free parameters that are not at a bound, and with "
                f"unit columns a condition number of {number(facts['condition_number'])}."
            )
        frame = pd.DataFrame(rows, columns=["stage", "converged", "residual", "grid_error", "grids", "seconds"])
        frame = frame.astype({"residual": float, "grid_error": float})
        if any("stability" in stage for stage in self.stages.values()):
            for column in ("stability", "spectral_radius"):
                frame[column] = [self.stages[name].get(column) for name in frame["stage"]]
            note += " Iterating the model's map undoes a small disturbance where its spectral radius is below 1."
        return Section("Convergence", text, [Sheet("Stages", frame, note)])


def _is_change(name: str, tables: Container[str]) -> bool:
    """Whether a table is the change in another, and not one that a user happened to call so."""
    return name.endswith("_change") and name.removesuffix("_change") in tables


def _selection(change: Mapping[str, Any]) -> str:
    return change["param"] + describe_where(change["where"])


def _describe(change: Mapping[str, Any]) -> str:
    verbs = {"set": "is set to", "scale": "is multiplied by", "add": "rises by"}
    key = next(key for key in verbs if change[key] is not None)
    value = change[key] if isinstance(change[key], str) else f"{change[key]:,.10g}"
    return f"{_selection(change)} {verbs[key]} {value}"


def config_text(config: Mapping[str, Any]) -> str:
    """Return the resolved config, for the foot of the report."""
    return json.dumps(
        {key: value for key, value in config.items() if key not in ("title", "notes")}, indent=1, ensure_ascii=False
    )
