"""Time the life-cycle model against vectorised NumPy, and at the 1,006 neighbourhoods of Sidibé (2011)."""

import argparse
import time

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxsearch.models.core.model import solve
from jaxsearch.models.lifecycle import outcomes
from jaxsearch.models.lifecycle.equations import stationary_terms
from jaxsearch.models.lifecycle.grouping import group_neighbourhoods
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.parameters import Numerics
from jaxsearch.models.lifecycle.solve import LifecycleSolution, first_guess
from jaxsearch.prepare.synthetic.lifecycle import synthetic_ages, synthetic_neighbourhoods
from scripts.timing import Scoreboard, in_new_process
from tests.baselines.lifecycle import as_numpy, solve_numpy

TOLERANCE = 1e-8


def economy(neighbourhoods: pd.DataFrame) -> Lifecycle:
    """Return the default open economy: 13 ages, 9 types, 6 dwellings a neighbourhood and 50 wealth nodes."""
    return Lifecycle(synthetic_ages(), neighbourhoods, world_interest_rate=0.04, numerics=Numerics(tolerance=TOLERANCE))


def timed_solve(model: Lifecycle, repeats: int = 1) -> tuple[LifecycleSolution, float, float, float]:
    """Return the solution, the seconds to compile, and the median seconds and CPU seconds to solve."""
    clock = time.perf_counter()
    program = solve.lower(model).compile()
    compiling, times = time.perf_counter() - clock, []
    for _ in range(repeats):
        clock, cpu = time.perf_counter(), time.process_time()
        solution = jax.block_until_ready(program(model))
        times.append((time.perf_counter() - clock, time.process_time() - cpu))
    assert solution.converged, model.explain_failure(solution)
    return solution, compiling, *np.median(times, axis=0)


def speed(board: Scoreboard) -> None:
    """Solve 20 neighbourhoods from the same start, by the same updates and to the same tolerance; then 80."""
    model = economy(synthetic_neighbourhoods(20))
    solution, compiling, ours, _ = timed_solve(model, 3)
    passes = int(solution.iterations)
    board.add(f"20 neighbourhoods, {passes} passes", ours, "s")
    board.add("Compiling that, once", compiling, "s")
    start = jax.device_get(eqx.filter_jit(first_guess)(model))
    for product, name in ((False, "log-sum-exp"), (True, "our rescaled matrix product")):
        clock = time.perf_counter()
        unknowns, _, their_passes = solve_numpy(as_numpy(model), start, TOLERANCE, product)
        theirs = time.perf_counter() - clock
        np.testing.assert_allclose(unknowns[0], solution.unknowns.log_rent, atol=1e-6)
        board.add(f"NumPy with {name}, {their_passes} passes", theirs, "s")
        board.add("Speed-up", theirs / ours, "times", at_least=None if product else 10)
    larger, _, seconds, _ = timed_solve(economy(synthetic_neighbourhoods(80)))
    board.add(f"80 neighbourhoods, {int(larger.iterations)} passes", seconds, "s")
    growth = seconds / float(larger.iterations) / (ours / passes) / 4
    board.add("Time per pass and neighbourhood, 80 against 20", growth, "times", at_most=1.25)


@eqx.filter_jit
def _summary(model: Lifecycle, solution: LifecycleSolution) -> dict[str, jax.Array]:
    period = (model, solution.unknowns, stationary_terms(model, solution.unknowns), solution.period)
    return outcomes.summary(*period) | {"goods_market_gap": outcomes.aggregates(*period)["goods_market_gap"]}


def _solve_and_summarise(neighbourhoods: pd.DataFrame) -> dict[str, float]:
    model = economy(neighbourhoods)
    solution, _, seconds, cpu = timed_solve(model)
    found = {name: float(value) for name, value in _summary(model, solution).items()}
    return found | {"seconds": seconds, "cpu": cpu, "passes": float(solution.iterations)}


def thesis(board: Scoreboard) -> None:
    """Solve 1,006 neighbourhoods once, and see what grouping them into 20 types loses."""
    places = synthetic_neighbourhoods(1006, stock_spread=0.1)
    full, peak = in_new_process(_solve_and_summarise, places)
    board.add(f"1,006 neighbourhoods, {full['passes']:.0f} passes", full["seconds"], "s")
    board.add("Its CPU time", full["cpu"], "s")
    board.add("Its peak memory", peak, "GB", at_most=12)
    board.add("Its goods-market gap", abs(full["goods_market_gap"]))
    grouped = _solve_and_summarise(group_neighbourhoods(places, 20)[0])
    board.add(f"Grouped into 20 types, {grouped['passes']:.0f} passes: CPU time", grouped["cpu"], "s")
    for name in ("ownership_rate", "mean_price", "price_spread"):
        board.add(f"Their error in {name}", 100 * (grouped[name] / full[name] - 1), "%")


def main() -> None:
    """Print the table. The part `thesis` takes minutes, and runs only when it is named."""
    parts = {"speed": speed, "thesis": thesis}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, default="speed")
    parts[parser.parse_args().only](Scoreboard())


if __name__ == "__main__":
    main()
