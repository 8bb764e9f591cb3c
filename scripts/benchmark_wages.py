"""Time the wage model on synthetic panels, beside pyfixest and pytwoway. docs/wages.md says what each part measures.

pytwoway runs in the environment whose interpreter PYTWOWAY_PYTHON names, and is left out without one.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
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
from jaxsearch.prepare.synthetic.wages import SLOPES, Economy, Firms, prepare_synthetic, simulate, simulate_firms
from scripts.timing import Scoreboard, in_new_process
from tests.baselines import wages_pytwoway
from tests.baselines.wages import pyfixest_problem

_BATCH = 32
_AGE = ("age", "age_squared")
_FIRMS = Firms(100_000, 25_000)
_PANEL = ["worker", "year", "area", "log_wage"]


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


def _yearly(board: Scoreboard, large: bool) -> None:
    workers = Economy.workers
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


def _clocked(function: Callable[[], Any], repeats: int = 1) -> tuple[np.ndarray, Any]:
    """Return the median CPU and wall seconds of a call, and its result."""
    times = []
    for _ in range(repeats):
        start = np.array([time.process_time(), time.perf_counter()])
        result = function()
        times.append([time.process_time(), time.perf_counter()] - start)
    return np.median(times, axis=0), result


def _constant(panel: pd.DataFrame, repeats: int = 3, **params: Any) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    return _clocked(lambda: jaxsearch.estimate_wages(panel, params={"effects": "constant"} | params).tables, repeats)


def _ratio(board: Scoreboard, name: str, top: Any, bottom: np.ndarray, **target: float) -> None:
    cpu, wall = top / bottom
    board.add(f"{name} ({wall:.1f} by the clock)", cpu, "times", **target)


def _effects(board: Scoreboard) -> None:
    """Estimate every worker's and firm's effect in the connected set, without corrections."""
    import pyfixest

    panel = simulate_firms(_FIRMS)[_PANEL]
    ours, tables = _constant(panel, corrections=False)
    board.add("Effects, with year effects", ours[0], "s")
    sample = panel[panel["worker"].isin(tables["worker_effects"]["worker"].astype(int))].copy()
    regress = partial(pyfixest.feols, data=sample, vcov="iid", fixef_rm="none", demeaner=pyfixest.LsmrDemeaner())
    regress("log_wage ~ 1 | worker + year", data=sample.head(1000))
    absorbing, fit = _clocked(lambda: regress("log_wage ~ 1 | worker + area + year"))
    recovering, effects = _clocked(fit.fixef)
    gaps = pd.Series(effects["C(area)"]) - tables["area_effects"].set_index("area")["effect"]
    _ratio(board, "pyfixest over that", absorbing + recovering, ours, at_least=3)
    board.add("Its firm effects less ours, standard deviation", gaps.std())
    _ratio(
        board,
        "pyfixest for the year effects alone",
        _clocked(lambda: regress("log_wage ~ C(year) | worker + area"))[0],
        ours,
    )
    if wages_pytwoway.PYTHON:
        ours, tables = _constant(panel, corrections=False, year_effects=False)
        found = wages_pytwoway.pytwoway(panel, [{"ho": False, "preconditioner": "jacobi"}], True, "connected")
        (run,) = found["runs"]
        board.add("Effects, without year effects", ours[0], "s")
        _ratio(board, "pytwoway over that", np.add(found["cleaning"], run["seconds"]), ours, at_least=3)
        _ratio(board, "The same without its cleaning", run["seconds"], ours)
        board.add(
            "Largest gap in the moments", np.abs(tables["variance_components"].iloc[0, 1:4] - run["plug_in"]).max()
        )


def _corrections(board: Scoreboard) -> None:
    """Select the leave-out set, and correct the variance components by leaving out matches."""
    panel = simulate_firms(_FIRMS)[_PANEL]
    ours = {draws: _constant(panel, draws=draws, sample="leave-out", year_effects=False) for draws in (20, 200)}
    for draws, (seconds, tables) in ours.items():
        board.add(f"Corrections, {draws} draws", seconds[0], "s")
        board.add("Their error in var_place", tables["variance_components_error"]["var_place"].iloc[2])
    if wages_pytwoway.PYTHON:
        found = wages_pytwoway.pytwoway(panel, [{"he": True, "preconditioner": "jacobi"}], True)
        (run,) = found["runs"]
        board.add("pytwoway's error in var_place, at its default draws", run["error"])
        for draws, (seconds, _) in ours.items():
            _ratio(
                board, f"pytwoway over {draws} draws", np.add(found["cleaning"], run["seconds"]), seconds, at_least=3
            )
        _ratio(board, "Over 20 draws, without its cleaning", run["seconds"], ours[20][0])


def _at_scale(tenths: int) -> tuple[np.ndarray, dict[str, Any], float, float]:
    panel = simulate_firms(Firms(230_000 * tenths, 83_000 * tenths, move_rate=0.2))
    seconds, tables = _constant(panel[_PANEL], 1, sample="leave-out")
    kept = np.isin(panel["worker"], tables["worker_effects"]["worker"].astype(int))
    found, error = (tables[f"variance_components{name}"]["var_place"].iloc[2] for name in ("", "_error"))
    return seconds, tables["fit"].iloc[0].to_dict(), found / panel["true_place"][kept].var() - 1, error / found


def _scale(board: Scoreboard) -> None:
    """Run the whole estimation, with year effects and 200 draws, on 1 million and on 10 million rows."""
    per_row = []
    for tenths in (1, 10):
        (seconds, fit, miss, error), memory = in_new_process(_at_scale, tenths)
        board.add(f"{fit['observations']:,} rows, {fit['areas']:,} firms", seconds[0], "s")
        board.add("Its peak memory", memory, "GB", at_most=8)
        board.add(f"Its var_place less the truth (error of projection {100 * error:.2g}%)", 100 * miss, "%")
        per_row.append(seconds / fit["observations"])
    _ratio(board, "Time for each row, larger over smaller", per_row[1], per_row[0], at_most=1.2)


def main() -> None:
    """Print the table."""
    parts = {"effects": _effects, "corrections": _corrections, "scale": _scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["yearly", *parts], default=["yearly", *parts])
    parser.add_argument("--large", action="store_true", help="also fit 22 million rows by year, which needs 5 GB")
    args, board = parser.parse_args(), Scoreboard()
    for name in args.parts:
        (partial(_yearly, large=args.large) if name == "yearly" else parts[name])(board)


if __name__ == "__main__":
    main()
