"""Counterfactuals and derivatives asked of a results object.

Each is an ordinary run of that one scenario in a scratch folder, so its numbers are those that a config would give.
"""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.models.core.family import find_family, model_names
from jaxsearch.models.core.own.family import custom_family
from jaxsearch.models.core.solve_cache import remembering
from jaxsearch.report.page import Page
from jaxsearch.report.sections import Sections
from jaxsearch.results import StoredRun, read_record
from jaxsearch.runner.api import OwnModel, open_job
from jaxsearch.runner.config import Config, checked_config, estimate_method, read_config, recorded_values
from jaxsearch.runner.overrides import with_overrides
from jaxsearch.runner.plugins import checked_class, code_digest
from jaxsearch.runner.stages.pipeline import Pipeline
from jaxsearch.runner.store.chunks import Chunks
from jaxsearch.runner.store.dependencies import SCENARIO_KINDS, Dependencies
from jaxsearch.runner.store.reuse import Earlier, differences, open_store, take_estimate
from jaxsearch.runner.store.writer import PARAMETER_DRAWS


@dataclass(frozen=True, repr=False)
class Answer:
    """One counterfactual or derivative. In a notebook it shows as its section of a report."""

    tables: dict[str, pd.DataFrame]
    """By name, as `cities` and `cities_change`."""
    intervals: dict[str, pd.DataFrame]
    """By the same names, each with a row for each cell: `outcome`, `estimate`, `std_error`, `lower` and `upper`."""
    warnings: list[str]
    _page: Page = field(compare=False)

    def __repr__(self) -> str:
        return f"Answer(tables={list(self.tables)}, intervals={list(self.intervals)}, warnings={self.warnings})"

    def _repr_html_(self) -> str:
        return self._page.html(whole=False)


def _recorded_config(folder: Path, given: Config | str | Path | None, model: OwnModel) -> Config:
    """Return the folder's config with its `values` as a dict. A user's model comes only from what the caller gave."""
    record = read_record(folder)
    name, path = record["config"]["model"], folder / record.get("config_file", "../config.toml")
    if isinstance(given, str | Path):
        given = read_config(given, model)
        located = {"model": given.values.model, "data": given.values.model_dump()["data"]}
    else:
        located = {}
    if own := given.own if given else model and checked_class(model):
        family = custom_family(own, estimate_method(record["config"]))
        config = replace(given, family=family) if given else Config(path.resolve(), family, None, code_digest(own))
    elif given:
        config = given
    elif name in model_names():
        config = Config(path.resolve(), find_family(name), None)
    else:
        raise InputError(
            f"{folder} holds results of the model {name!r}, and opening results never runs a file that they name. If "
            'you trust it, give its config, as in load_results(folder, config="config.toml").'
        )
    values = recorded_values(config.family, record["config"], defaults=False) | located
    return replace(config, values={key: x for key, x in values.items() if key not in ("execution", "estimate_from")})


def ask(
    folder: Path,
    given: Config | str | Path | None,
    model: OwnModel,
    kind: str,
    settings: Mapping[str, Any],
    intervals: bool | Sequence[str],
) -> Answer:
    """Run one scenario on the estimate and the draws of a folder."""
    config, name = _recorded_config(folder, given, model), settings["name"]
    values = {key: [x for x in config.values.get(key, ()) if x["name"] != name] for key in SCENARIO_KINDS}
    values = with_overrides(config.values | values, {kind: [settings, *values[kind]]})
    if not intervals:
        values.pop("bootstrap", None)
    if intervals is not True:
        values = with_overrides(values, {"intervals.tables": intervals or []})
    job = open_job(checked_config(replace(config, values=values)), only=name)
    job.peak_memory()
    source = Earlier(folder, needs := Dependencies(job))
    if changed := needs.of_baseline(source.changes):
        raise InputError(f"The model or its data have changed since {folder} was computed: {differences(changed)}.")
    if (wanted := job.config.values.bootstrap) and not Chunks(source.state / PARAMETER_DRAWS).done().issuperset(
        range(wanted.replications)
    ):
        raise InputError(f"{folder} lacks some draws of its bootstrap. Run its config again, or pass intervals=False.")
    with tempfile.TemporaryDirectory() as scratch, remembering():
        store = open_store(Path(scratch), needs, force=False)
        if job.study.estimator:
            take_estimate(store, source)
        try:
            Pipeline(job, store).run()
        except ConvergenceError as error:
            raise ConvergenceError(str(error).rpartition("\n")[0]) from None
        store.save()
        return _answer(store.results, job.config, kind, name)


def _answer(run: StoredRun, config: Config, kind: str, name: str) -> Answer:
    def starting(*prefixes: str) -> dict[str, pd.DataFrame]:
        return {
            x.removeprefix(prefix): run.tables[x] for prefix in prefixes for x in run.tables if x.startswith(prefix)
        }

    section = Sections(run, config.family).scenario(kind, run.record["config"][kind][0])
    intervals = starting(f"bootstrap/{name}.", f"delta/{name}.")
    return Answer(starting(f"{name}/"), intervals, run.warnings, Page("", "", [section], run.warnings))
