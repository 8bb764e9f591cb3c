"""Comparing runs, and making the runs of a sweep over one key."""

import hashlib
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch import progress as progress_module
from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.files import write_whole
from jaxsearch.report.comparison import comparison_page, comparison_table
from jaxsearch.report.page import Page
from jaxsearch.results import PATH_PART, StoredRun, table_text
from jaxsearch.runner.api import Overrides, OwnModel, estimate_source, open_job, run_job
from jaxsearch.runner.config import Config, read_config
from jaxsearch.runner.job import Job
from jaxsearch.runner.results import Results, load_results, with_origin
from jaxsearch.runner.store.dependencies import Dependencies
from jaxsearch.runner.store.folder import OwnFiles, locked, unlinked
from jaxsearch.runner.store.reuse import Earlier

PAGE, _TABLE, _LIST = "comparison.html", "comparison.csv", "comparison.json"
_OWN_FILE = re.compile(rf"comparison\.(html|csv)|latex/comparison\.{PATH_PART}\.tex")


@dataclass(frozen=True, repr=False)
class Comparison:
    """Runs side by side. In a notebook it shows as its page."""

    runs: dict[str, Results]
    """Each run, by its heading."""
    table: pd.DataFrame
    """A row for each estimate, statistic of fit and outcome of each run."""
    _page: Page = field(compare=False)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the table has to know."""
        return [*(heading for heading, _ in self._page.failures), *self._page.warnings]

    def __repr__(self) -> str:
        return f"Comparison({list(self.runs)})"

    def _repr_html_(self) -> str:
        return self._page.html(whole=False)


def _own_files(folder: Path) -> OwnFiles:
    """Return the files of the comparison that a folder holds, from the list beside them."""
    path = folder / _LIST
    try:
        names = json.loads(path.read_text(encoding="utf-8"))["files"] if path.exists() else []
        ours = isinstance(names, list) and all(map(_OWN_FILE.fullmatch, names))
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{path} is damaged, or jaxsearch did not write it. Move it, or choose another --out.")
    return OwnFiles(folder, names, lambda: write_whole(path, json.dumps({"files": names}, indent=1) + "\n"))


def _write(comparison: Comparison, files: OwnFiles) -> None:
    page = comparison._page
    contents = {PAGE: page.html(), _TABLE: table_text(comparison.table)} | page.latex_files()
    files.remove(list(files.names))
    files.write(contents)


def _folder_names(folders: Sequence[Path]) -> list[str]:
    """Name each folder by the part of its path that tells it from the others."""
    paths = [list(folder.resolve().parts) for folder in folders]
    for end in (0, -1):
        while all(len(parts) > 1 and parts[end] == paths[0][end] for parts in paths):
            paths = [parts[1:] if end == 0 else parts[:-1] for parts in paths]
    return ["/".join(parts) for parts in paths]


def compare(
    runs: Iterable[str | Path | Results], out: str | Path | None = None, *, names: Sequence[str] | None = None
) -> Comparison:
    """Set the estimates, the fit and the outcomes of some runs side by side, from their stored results alone.

    Args:
        runs: Results, or their folders.
        out: A folder for the page, the table as CSV, and the LaTeX tables. Without it nothing is written.
        names: The heading of each run. The default is its folder.

    Returns:
        The comparison, with the long `table`, the `runs` and their `warnings`.
    """
    found = [load_results(run.folder if isinstance(run, StoredRun) else run) for run in runs]
    names = list(map(str, names or _folder_names([run.folder for run in found]))) if found else []
    if len(found) < 2 or len(names) != len(found) or len(set(names)) < len(names):
        raise InputError(
            f"A comparison needs two or more runs, each with a name of its own. There are {len(found)}, and the names "
            f"are: {listing(names) or 'none'}."
        )
    named = dict(zip(names, found, strict=True))
    comparison = Comparison(named, table := comparison_table(named), comparison_page(named, table))
    if out is not None:
        with locked(Path(out)):
            _write(comparison, _own_files(Path(out)))
    return comparison


def _run_folder(key: str, label: str) -> str:
    """Return a name that any file system takes, and that differs by value even where case is ignored."""
    name = re.sub(r"\[(\d+)]", r".\1", key) + f"={label}"
    plain = re.sub(r"[^a-z0-9_.=+-]+", "-", name.lower()).strip(".-")[-80:]
    return plain if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _shared_estimate(job: Job, folders: Iterable[Path]) -> Earlier | None:
    """Return one of these folders that holds the job's estimate, and if possible its draws too."""
    needs, usable = Dependencies(job), []
    for folder in folders:
        with suppress(InputError):
            (earlier := Earlier(folder, needs)).require_estimate()
            usable.append(earlier)
    return min(usable, key=lambda earlier: bool(earlier.draw_changes), default=None)


def sweep(
    config: str | Path,
    key: str,
    values: Iterable[Any],
    out: str | Path = "sweep",
    *,
    force: bool = False,
    progress: bool = True,
    model: OwnModel = None,
    overrides: Overrides = None,
) -> Comparison:
    """Run a config at each value of one key, and compare the runs. Those with the same estimation share it.

    Args:
        config: The config file.
        key: Any key, such as `params.benefit` or `counterfactual.subsidy.changes[1].scale`.
        values: Its values.
        out: The folder of the comparison, which gets a results folder for each value.
        force: Start each run anew, even if that discards an estimate.
        progress: Show progress on standard error.
        model: Your own model's class, in place of the config's `model` line.
        overrides: Values of other keys, for every run.

    Raises:
        InputError: The config cannot be used at some value. Every value is checked before the first run.
        ConvergenceError: Some runs failed. The others are done, and the comparison is written.
    """
    out, values = Path(out), [x.tolist() if isinstance(x, np.generic | np.ndarray) else x for x in values]
    labels = [x if isinstance(x, str) else json.dumps(x, ensure_ascii=False, default=str) for x in values]
    if not values or len(set(labels)) < len(labels):
        raise InputError(f"A sweep needs values of {key}, each listed once. They are: {listing(labels) or 'none'}.")
    configs: list[Config] = []
    for value in values:
        others = {name: x for name, x in (overrides or {}).items() if name != key}
        configs.append(read_config(config, model, others | {key: value}, configs[-1] if configs else None))
        estimate_source(job := open_job(configs[-1]))
        job.peak_memory()
    with progress_module.showing(progress), locked(out):
        files, runs = _own_files(out), dict[str, Results]()
        files.remove(list(files.names))
        folders = [unlinked(out, _run_folder(key, label)) for label in labels]
        for label, own, folder in zip(labels, configs, folders, strict=True):
            progress_module.say(f"== {key} = {label}")
            # With `force`, only the runs of this sweep are trusted to be as they should.
            siblings = [x for x in folders[: len(runs) if force else None] if x != folder]
            job, given = open_job(own), [own.estimate_folder] if own.estimate_folder else []
            with suppress(ConvergenceError):
                run_job(job, folder, force, _shared_estimate(job, given + siblings) or estimate_source(job))
            runs[label] = with_origin(folder, own.anchored(), None)
        numbers = all(type(value) in (int, float) for value in values)
        page = comparison_page(runs, table := comparison_table(runs), key, values if numbers else None)
        _write(comparison := Comparison(runs, table, page), files)
    if failed := [label for label, run in runs.items() if not run.converged]:
        raise ConvergenceError(f"The runs at {key} = {listing(failed)} did not converge. {out / PAGE} says why.")
    return comparison
