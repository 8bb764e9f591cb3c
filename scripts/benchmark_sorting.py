"""Time the sorting model against vectorised NumPy with the dense comparison of jobs.

Run it with OPENBLAS_NUM_THREADS=1: on matrices this small, more threads slow NumPy down.
"""

import argparse
import time
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.sorting.dynamics.cycle import Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.solve.stability import stability
from jaxsearch.prepare.synthetic.sorting_economies import lise_robin, synthetic_cities
from jaxsearch.runner.devices import enable_cache
from scripts.timing import Scoreboard, in_new_process, seconds
from tests.baselines.sorting import Economy, moments

PERIODS, SAMPLING = 700 * 52, Sampling(100 * 52, 1e5, (5, 15, 27))


@eqx.filter_jit
def simulated_moments(model: Sorting, states: Array) -> Array:
    """Solve, simulate and filter."""
    return simulate(model, model.solve(), states, SAMPLING).moments


@eqx.filter_jit
@eqx.filter_grad
def gradient(model: Sorting, states: Array) -> Array:
    """Differentiate a function of all the moments in every parameter."""
    return jnp.sum(simulated_moments(model, states) ** 2)


def cycle(board: Scoreboard, smoothing: float) -> None:
    """Run Lise and Robin's economy at 21 x 21 x 51, from the parameters to the moments."""
    model = lise_robin().with_smoothing(smoothing)
    states, name = draw_histories(model, PERIODS, 0)[0], f"700 weekly years, smoothing {smoothing:g}"

    def in_numpy() -> np.ndarray:
        economy = Economy(model)
        series = economy.simulate(economy.steady_state(), states, SAMPLING.burn_in, SAMPLING.durations)
        return moments(series, SAMPLING.hp_smoothing)

    np.testing.assert_allclose(simulated_moments(model, states), in_numpy(), atol=1e-6)
    ours, theirs = seconds(lambda: simulated_moments(model, states)), seconds(in_numpy, 1)
    board.add(name, ours, "s")
    board.add("Speed-up on NumPy", theirs / ours, "times", at_least=None if smoothing else 10)
    board.add("A gradient of its moments", seconds(lambda: gradient(model, states), 3) / ours, "simulations", at_most=5)


def _cities(count: int, pairs: bool) -> Sorting:
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (count, count))
    return synthetic_cities(count, cost_factor=factors if pairs else None)


def _costs(pairs: bool) -> str:
    return "a cost for each pair" if pairs else "one moving cost"


def steady_state(board: Scoreboard, pairs: bool) -> None:
    """Solve 20 cities with spillovers and congestion at 21 x 21, from everyone unemployed."""
    model, clock = _cities(20, pairs), time.perf_counter()
    reference = Economy(model).steady_state()
    theirs, solution = time.perf_counter() - clock, solve(model)
    np.testing.assert_allclose(model.skill_mass[:, None, None] * solution.shares[:, :, 1:], reference.h, atol=1e-9)
    ours = seconds(lambda: solve(model), 3)
    board.add(f"Steady state of 20 locations, {_costs(pairs)}", ours, "s")
    board.add("Speed-up on NumPy", theirs / ours, "times", at_least=10)


def many_locations(pairs: bool) -> float:
    """Solve 100 cities at 21 x 21 and make their tables. With one cost, also check their stability."""
    enable_cache()
    model, clock = _cities(100, pairs), time.perf_counter()
    solution = solve(model)
    assert solution.converged
    jax.block_until_ready(evaluate_outcomes(model, solution))
    taken = time.perf_counter() - clock
    assert pairs or stability(model, solution).verdict == "stable"
    return taken


def memory(board: Scoreboard, pairs: bool) -> None:
    """Measure that in a process of its own."""
    taken, peak = in_new_process(many_locations, pairs)
    board.add(f"Steady state and tables of 100 locations, {_costs(pairs)}, with compiling", taken, "s")
    board.add("Peak memory", peak, "GB", at_most=4)


PARTS: dict[str, tuple[Callable[..., None], float | bool]] = {
    "cycle": (cycle, 0.0),
    "smooth-cycle": (cycle, 0.03),
    "steady": (steady_state, False),
    "steady-pairs": (steady_state, True),
    "memory": (memory, False),
    "memory-pairs": (memory, True),
}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen, board = parser.parse_args().only, Scoreboard()
    enable_cache()
    for name in chosen:
        measure, setting = PARTS[name]
        measure(board, setting)


if __name__ == "__main__":
    main()
