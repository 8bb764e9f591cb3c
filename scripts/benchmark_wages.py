"""Time the wage model's first stage beside pyfixest, on synthetic panels of the paper's shape.

A fit starts from shuffled rows in a DataFrame. It covers coding the identifiers, selecting the sample, centring, the
estimates and their full covariance. pyfixest is handed the selected sample with its regressors already built, and
returns no covariance of the effects. Each measurement has a process of its own.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsearch
from jaxsearch.data.tables import Table
from jaxsearch.inference.bootstrap import replication_generator
from jaxsearch.inference.linear.worker_effects import WorkerFit
from jaxsearch.models.wages.equations import AREA
from jaxsearch.models.wages.estimation.bootstrap import WageFit
from jaxsearch.models.wages.estimation.first_stage import first_stage
from jaxsearch.models.wages.inputs import Data, assemble
from jaxsearch.models.wages.settings import Bootstrap, Estimate, Params, Regression
from jaxsearch.prepare.synthetic.wages import SLOPES, Economy, prepare_synthetic, simulate
from scripts.timing import Scoreboard, in_new_process
from tests.baselines.wages import pyfixest_problem

_BATCH = 32
_AGE = ("age", "age_squared")


def _write(folder: Path, workers: int) -> None:
    simulation = simulate(Economy(workers))
    simulation.panel.drop(columns="occupation").sample(frac=1, random_state=0).to_parquet(
        folder / "panel.parquet", index=False
    )
    simulation.cells.to_parquet(folder / "cells.parquet")
    simulation.areas.to_parquet(folder / "areas.parquet")


def _reader(folder: Path, slopes: bool, regressions: tuple[Regression, ...] = ()) -> Callable[[], Data]:
    tables = [Table(pd.read_parquet(folder / f"{name}.parquet"), name) for name in ("panel", "cells", "areas")]
    params, estimate = Params(interactions=list(SLOPES) * slopes), Estimate(second_stage=list(regressions))
    return lambda: assemble(tables[0], tables[1], tables[2], params, estimate)


def _timed(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median time of a call, and its result."""
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def _ours(folder: Path, slopes: bool, repeats: int) -> tuple[float, list[float]]:
    read = _reader(folder, slopes)

    def fit() -> tuple[WorkerFit, np.ndarray]:
        found = first_stage(read())
        return found, found.covariance(AREA)

    elapsed, (found, _) = _timed(fit, repeats)
    return elapsed, [found.estimate(name)[0] for name in _AGE]


def _theirs(folder: Path, slopes: bool, repeats: int) -> tuple[float, list[float]]:
    import pyfixest

    formula, frame = pyfixest_problem(_reader(folder, slopes)())
    pyfixest.feols("log_wage ~ age | place + industry", frame.head(20_000), fixef_rm="none")
    elapsed, fit = _timed(
        lambda: pyfixest.feols(formula, frame, vcov="iid", fixef_rm="none", lean=True, copy_data=False), repeats
    )
    return elapsed, [fit.coef()[name] for name in _AGE]


def _bootstrap(folder: Path) -> tuple[float, float]:
    """Return the time of a draw, with its second stages and its share of the set-up, and its mean iterations."""
    regressors = ["log_density", "log_land", "log_diversity"]
    instrumented: Any = {"endogenous": ["log_density"], "instruments": ["log_density_1936"]}
    regressions = (
        Regression(name="ols", regressors=regressors),
        Regression(name="fgls", method="fgls", regressors=regressors),
        Regression(name="iv", method="2sls", regressors=regressors, **instrumented),
    )
    data = _reader(folder, True, regressions)()
    resampler = WageFit(data, first_stage(data)).resampler(Bootstrap())
    start, steps = time.perf_counter(), []
    for first in range(0, 3 * _BATCH, _BATCH):
        found = resampler.estimate(
            np.array([resampler.draw(replication_generator(0, first + i)) for i in range(_BATCH)])
        )
        if not np.all(found.converged):
            raise RuntimeError("A bootstrap draw did not converge.")
        steps.append(np.mean(found.gradients))
    return (time.perf_counter() - start) / (3 * _BATCH), float(np.mean(steps))


def _write_study(folder: Path) -> None:
    prepared = prepare_synthetic(Economy())
    for name, table in prepared.tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "config.toml").write_text(prepared.config.partition("[bootstrap]")[0].replace("flat_age = 50\n", ""))


def _whole_run(folder: Path) -> float:
    return _timed(lambda: jaxsearch.run(folder / "config.toml", folder / "results", progress=False), 1)[0]


def _compare(board: Scoreboard, label: str, folder: Path, slopes: bool, target: float) -> None:
    (ours, estimates), _ = in_new_process(_ours, folder, slopes, 3)
    (theirs, expected), memory = in_new_process(_theirs, folder, slopes, 1 if slopes else 3)
    board.add(f"{label}: fit", ours, "s")
    board.add(f"{label}: pyfixest ({memory:.1f} GB)", theirs, "s")
    board.add(f"{label}: times faster", theirs / ours, at_least=target)
    board.add(f"{label}: largest relative gap in the age terms", np.abs(np.divide(estimates, expected) - 1).max())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also fit 22 million rows, which needs about 5 GB")
    large, board, workers = parser.parse_args().large, Scoreboard(), Economy.workers
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        in_new_process(_write, folder, workers // 10)
        _compare(board, "220,000 rows, 297 slopes", folder, True, 30)
        in_new_process(_write, folder, workers)
        _compare(board, "2.2 million rows, no slopes", folder, False, 2)
        (fit, _), memory = in_new_process(_ours, folder, True, 3)
        board.add("2.2 million rows, 297 slopes: fit", fit, "s")
        board.add("Its peak memory", memory, "GB", at_most=2)
        (draw, steps), _ = in_new_process(_bootstrap, folder)
        board.add(f"A bootstrap draw of both stages ({steps:.1f} iterations)", draw, "s")
        board.add("A draw over a fit", draw / fit, at_most=0.1)
        in_new_process(_write_study, folder)
        whole, peak = in_new_process(_whole_run, folder)
        board.add("The whole study, from CSV files to the report", whole, "s")
        board.add("Its peak memory", peak, "GB", at_most=2)
        if large:
            in_new_process(_write, folder, 10 * workers)
            (longer, _), larger = in_new_process(_ours, folder, True, 1)
            board.add("22 million rows, 297 slopes: fit", longer, "s")
            board.add("Its peak memory", larger, "GB")
            board.add("Time over that at 2.2 million rows", longer / fit, at_most=12)
            board.add("Memory over that at 2.2 million rows", larger / memory, at_most=12)


if __name__ == "__main__":
    main()
