"""Time the regions model against two NumPy solvers on 401 counties, and on its own at 3,111."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from numpy.typing import NDArray

import jaxsearch
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.models.regions.inversion import Data
from jaxsearch.models.regions.model import Regions
from jaxsearch.prepare.germany import border, read_counties
from jaxsearch.prepare.prepared import config_text
from jaxsearch.prepare.regions import COMMUTING_CUT
from jaxsearch.prepare.synthetic.regions import country_tables, synthetic_country
from jaxsearch.runner.stages import pipeline
from scripts.timing import Scoreboard, in_new_process
from tests.baselines.regions import accelerated_levels, as_numpy, changes_between, damped_changes

COUNTIES, REPLICATIONS = 3111, 500
NUMERICS = {"tolerance": 1e-10}
CUT: Any = COMMUTING_CUT["changes"]
CLOCKS = ("wall", "CPU")


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, NDArray]:
    """Return a function's result, and its median wall and CPU seconds."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        found = jax.block_until_ready(function())
        times.append([time.perf_counter(), time.process_time()] - start)
    return found, np.median(times, axis=0)


def add(board: Scoreboard, name: str, values: NDArray, unit: str, **target: float) -> None:
    """Print a row for each clock."""
    for clock, value in zip(CLOCKS, values, strict=True):
        board.add(f"{name} ({clock})", value, unit, **target)


def changed(model: Regions, changes: list[dict[str, Any]]) -> Any:
    """Return the model after some changes."""
    return Edits(model, [Change(**change) for change in changes]).apply(model)


def solvers(board: Scoreboard, folder: Path | None) -> None:
    """Solve the German scenarios in three ways, each from the baseline and to 1e-10."""
    tables = read_counties(folder) if folder else country_tables(synthetic_country(401))
    places, ids = tables["locations"], list(tables["locations"]["location"])
    workers, km = (
        tables[name].set_index(["residence", "workplace"]).squeeze().unstack(fill_value=0).loc[ids, ids].to_numpy(float)
        for name in ("flows", "distances")
    )
    data = Data(places["wage"].to_numpy(), workers.copy(), km, places["housing_price"].to_numpy())
    model = Regions(*data, locations=ids, numerics=NUMERICS)
    trade = np.asarray(evaluate_outcomes(model, solve(model))["trade"]["value"])
    shares = np.ascontiguousarray((trade / trade.sum(axis=0)).T)

    def compare(name: str, after: Regions, slow_repeats: int) -> None:
        arrays = as_numpy(after)
        changes = changes_between(as_numpy(model), arrays)
        solve(after)
        # The two fast solvers take turns, so that a change in the machine's load falls on both.
        turns = [(timed(lambda: solve(after), 7), timed(lambda: accelerated_levels(arrays), 7)) for _ in range(7)]
        (solution, _), (levels, _) = turns[0]
        ours, tuned = np.median([[taken for _, taken in turn] for turn in turns], axis=0)
        hats, plain = timed(lambda: damped_changes(arrays, data.wage, data.workers, shares, changes), slow_repeats)
        np.testing.assert_allclose([levels[0], hats[0]], [solution.wage] * 2, rtol=1e-6)
        add(board, f"{name}: {int(solution.iterations)} passes", 1e3 * ours, "ms")
        add(board, f"Speed-up over damped iteration, {hats[2]:,} passes", plain / ours, "times", at_least=50)
        add(board, f"Speed-up over Anderson in NumPy, {levels[2]} passes", tuned / ours, "times", at_least=1)

    compare(f"{'Germany' if folder else '401 synthetic counties'}, commuting costs -5%", changed(model, CUT), 3)
    if folder:
        compare("Germany, trade border", changed(model, border(ids, "trade_cost", 1000)), 1)


def counterfactual_seconds(model: Regions) -> NDArray:
    """Time the solve of a 5% cut in commuting costs, once it is compiled."""
    after = changed(model, CUT)
    assert solve(after).converged
    return timed(lambda: solve(after), 3)[1]


def elasticities() -> tuple[NDArray, NDArray]:
    """Time a counterfactual and all elasticities, and check one county's against finite differences."""
    model = Regions(*synthetic_country(COUNTIES), pair_tables=False)
    one, baseline = counterfactual_seconds(model), solve(model)
    found, every = timed(lambda: model.elasticities(baseline))
    up, down = (solve(model.replace(productivity=model.productivity.at[9].mul(np.exp(x)))).wage for x in (1e-3, -1e-3))
    np.testing.assert_allclose(found["wage"][9], np.log(up[9] / down[9]) / 2e-3, rtol=1e-5)
    return one, every


def replications() -> tuple[NDArray, NDArray]:
    """Run a config with an estimate, a counterfactual and a bootstrap, and time the last stage and one solve."""
    data, times, stage = synthetic_country(COUNTIES), [], pipeline.bootstrap_stage

    def timed_stage(*arguments: Any) -> Any:
        found, taken = timed(lambda: stage(*arguments))
        times.append(taken)
        return found

    sections = {
        "params": {"pair_tables": False, "elasticities": False},
        "estimate": {},
        "counterfactual": [COMMUTING_CUT],
        "bootstrap": {"replications": REPLICATIONS},
    }
    with tempfile.TemporaryDirectory() as scratch, patch.object(pipeline, "bootstrap_stage", timed_stage):
        for name, table in country_tables(data).items():
            table.to_parquet(Path(scratch, f"{name}.parquet"))
        text = config_text("regions", "Benchmark", [], ("locations", "flows", "distances"), sections)
        (config := Path(scratch, "config.toml")).write_text(text.replace(".csv", ".parquet"))
        results = jaxsearch.run(config, Path(scratch, "results"))
        assert (results.tables["bootstrap/commuting_cut.locations_change"]["draws"] == REPLICATIONS).all()
        shape = results.tables["estimates"]["estimate"].item()
    return counterfactual_seconds(Regions(*data, pair_tables=False, frechet_shape=shape)), times[0]


def main() -> None:
    """Print the table."""
    parser, large = argparse.ArgumentParser(description=__doc__), {"elasticities": 100, "replications": 250}
    parser.add_argument("--parts", nargs="+", choices=["solvers", *large], default=["solvers", *large])
    parser.add_argument("--germany", type=Path, help="the toolkit's data/input (default: synthetic counties)")
    args, board = parser.parse_args(), Scoreboard()
    if "solvers" in args.parts:
        solvers(board, args.germany)
    for part, name in ((elasticities, "All elasticities"), (replications, f"{REPLICATIONS} replications")):
        if part.__name__ in args.parts:
            (one, whole), peak = in_new_process(part)
            add(board, f"{COUNTIES:,} counties: one counterfactual", one, "s")
            add(board, name, whole / one, "counterfactuals", at_most=large[part.__name__])
            board.add("Peak memory", peak, "GB", at_most=6 if part is elasticities else None)


if __name__ == "__main__":
    main()
