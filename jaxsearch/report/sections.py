"""What the report says about a run, for any model."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsearch.inference.parameters import family as parameter_family
from jaxsearch.models.core.exhibits import Panel, Section, Sheet
from jaxsearch.models.core.family import Family
from jaxsearch.report.sheets import heading, number
from jaxsearch.results import Results, text_columns

_INTERVAL = ["std_error", "lower", "upper"]


class Sections:
    """The sections that a results folder can fill."""

    def __init__(self, results: Results, family: Family) -> None:
        self.tables, self.record, self.family = results.tables, results.record, family
        self.stages, self.config = results.record["stages"], results.record["config"]
        self.method = next((name for name in ("bootstrap", "delta") if self._done(name)), None)
        self.level = f"{100 * self.config['intervals']['level']:g}%"

    def _done(self, stage: str) -> bool:
        return self.stages.get(stage, {}).get("converged", False)

    def __iter__(self) -> Iterator[Section]:
        own = {section.title: section for section in self.family.report(self.tables, self.record)}

        def added(title: str) -> list[Sheet | Panel]:
            return own.pop(title).parts if title in own else []

        if "moment_blocks" in self.tables:
            yield self._estimates()
            yield self._fit(added("Fit"))
        baseline = added("Baseline")
        yield from own.values()
        if self._done("baseline"):
            parts = [*self._one_row_sheets("", "baseline"), *baseline, *self._by_place("", "baseline")]
            yield Section("Baseline", parts=parts)
        for kind in ("counterfactual", "derivative"):
            yield from (self._scenario(kind, s) for s in self.config[kind] if self._done(f"{kind} {s['name']}"))
        yield self._convergence()

    def _estimates(self) -> Section:
        facts, table = self.stages["estimate"], self.tables["estimates"].drop(columns="start")
        text = f"{facts['free_parameters']:,} free parameters are fitted to {facts['moments']:,} moments."
        note = f"Sandwich standard errors and {self.level} intervals."
        if self._done("bootstrap"):
            table.insert(3, "bootstrap_std_error", self.tables["bootstrap/estimates"]["std_error"])
            run = self.stages["bootstrap"]
            note += f" Bootstrap: {run['replications']:,} replications by {run['resampling']}; {run['failed']} failed."
        if not facts["converged"]:
            text += " The optimiser did not converge: these are its last values, not estimates."
        groups = table["parameter"].map(parameter_family)
        single = groups == table["parameter"]
        spread = table[~single].groupby(groups[~single], sort=False)
        summary = (
            spread["estimate"]
            .describe()[["count", "min", "25%", "50%", "75%", "max"]]
            .rename(columns={"50%": "median"})
        )
        summary["median_std_error"] = spread["std_error"].median()
        sheets = [
            Sheet("Common parameters", table[single], note, "estimates_common"),
            Sheet(
                "Parameters that vary",
                summary.reset_index(),
                "Each row describes a family of estimates.",
                "estimates_summary",
            ),
            Sheet("All parameters", table, note, "estimates", folded=True),
        ]
        if len(shares := self.tables["sensitivity_blocks"]):
            by_family = shares.groupby([shares["parameter"].map(parameter_family), "block"], sort=False)["share"].mean()
            leading = {
                name: ", ".join(
                    f"{block} {share:.0%}" for (_, block), share in rows.nlargest(3).items() if share >= 0.02
                )
                for name, rows in by_family.groupby(level=0, sort=False)
            }
            frame = pd.DataFrame(leading.items(), columns=["parameter", "leading blocks of moments"])
            note = "Mean shares of the squared standardised sensitivities (Andrews, Gentzkow and Shapiro, 2017)."
            sheets.append(Sheet("Which moments drive which estimates", frame, note, folded=True))
        return Section("Estimates", text, [sheet for sheet in sheets if len(sheet.frame)])

    def _fit(self, panels: list[Sheet | Panel]) -> Section:
        facts, blocks = self.stages["estimate"], self.tables["moment_blocks"]
        if facts["j_p_value"] is None:
            text = "There are no more independent moments than parameters, so the fit cannot be tested."
        else:
            p_value = "below 0.001" if facts["j_p_value"] < 0.001 else f"{facts['j_p_value']:.3f}"
            text = (
                f"The J statistic is {number(facts['j_statistic'])} on {facts['j_degrees_of_freedom']:,} degrees of "
                f"freedom, with a p-value {'of ' * (facts['j_p_value'] >= 0.001)}{p_value}."
            )
        blocks.insert(
            2, "weight", [self.config["estimate"]["block_weights"].get(name, 1.0) for name in blocks["block"]]
        )
        note = (
            "Gaps are model less data: root mean squares in each moment's own unit (for a moment in logs, 0.01 is 1%), "
            "and in its sampling errors. Above 1, sampling noise does not explain a gap."
        )
        blocks = blocks.rename(columns={"rms_gap": "typical_gap", "rms_z": "gap_in_std_errors"})
        return Section("Fit", text, [Sheet("Fit by block of moments", blocks, note, "moment_blocks"), *panels])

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
        return f"{how[self.method]} standard errors and {self.level} intervals" if self.method else ""

    def _one_row_sheets(self, prefix: str, stage: str) -> Iterator[Sheet]:
        tables = self._own_tables(prefix, stage)
        for name, table in tables.items():
            if text_columns(table) or name.endswith("_change"):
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
        for name, table in self._own_tables(prefix, stage).items():
            if len(keys := text_columns(table)) != 1 or f"{prefix}{name}_change" in self.tables:
                continue
            columns = [
                column for column in self.family.headline.get(name.removesuffix("_change"), ()) if column in table
            ]
            frame, note = table[keys + columns].copy() if columns else table, ""
            if columns and (intervals := self._intervals(prefix + name)) is not None:
                for column in columns:
                    errors = intervals.loc[intervals["outcome"] == column, "std_error"].to_numpy()
                    frame.insert(frame.columns.get_loc(column) + 1, "(s.e.)", errors, allow_duplicates=True)
                note = f"{self._interval_note()} on every outcome are in tables/{self.method}."
            title = f"Changes by {keys[0]}" if name.endswith("_change") else f"{heading(name)} table"
            sheets.append(Sheet(title, frame, note, (prefix + name).replace("/", "."), folded=len(frame) > 12))
        return sheets

    def _scenario(self, kind: str, settings: Mapping[str, Any]) -> Section:
        prefix, stage = f"{settings['name']}/", f"{kind} {settings['name']}"
        tables = self._own_tables(prefix, stage)
        if kind == "counterfactual":
            changes = settings["changes"]
            text = "; ".join(map(_describe, changes[:6])) + (
                f"; and {len(changes) - 6} more changes." if changes[6:] else "."
            )
            tables = {name.removesuffix("_change"): table for name, table in tables.items() if name.endswith("_change")}
        else:
            text = f"d outcome / d log {_selection(settings)}. A 1% rise moves an outcome by 1/100 of its entry."
        panels = self.family.scenario_panels(self.tables, tables)
        parts: list[Sheet | Panel] = [*self._one_row_sheets(prefix, stage), *panels, *self._by_place(prefix, stage)]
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
            "The residual of an estimate by moments is its distance from the minimum, in standard errors. The grid "
            "error is the largest relative error in any outcome, estimated from a finer grid."
        )
        text = ""
        if "condition_number" in (facts := self.stages.get("estimate", {})):
            text = (
                f"The Jacobian of the moments has rank {facts['rank']:,} for the "
                f"{facts['free_parameters'] - facts['at_bound']:,} free parameters that are not at a bound, and with "
                f"unit columns a condition number of {number(facts['condition_number'])}."
            )
        frame = pd.DataFrame(rows, columns=["stage", "converged", "residual", "grid_error", "grids", "seconds"])
        frame = frame.astype({"residual": float, "grid_error": float})
        return Section("Convergence", text, [Sheet("Stages", frame, note)])


def _selection(change: Mapping[str, Any]) -> str:
    where = "; ".join(f"{axis} {', '.join(labels)}" for axis, labels in change["where"].items())
    return change["param"] + (where and f" ({where})")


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
