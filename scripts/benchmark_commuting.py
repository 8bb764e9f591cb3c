"""Time the commuting model against the paper's damped iteration in NumPy, and its PPML against pyfixest."""

import argparse
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsearch.inference.linear.poisson import fit_poisson
from jaxsearch.models.commuting.inversion import employment_probabilities
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.padding import stack_zones
from jaxsearch.models.commuting.sweep import Rises, solve_rises
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.scenarios.changes import Change, Edits, derivative_tables
from jaxsearch.prepare.synthetic.commuting import synthetic_zone
from scripts.timing import Scoreboard, in_new_process, in_turns, seconds
from tests.baselines.commuting import as_numpy, damped_iteration, newton

SCENARIOS, TIMED_IN_NUMPY = 1000, 50


def raised(model: Commuting, places: int | slice, rise: float) -> Commuting:
    """Return the model after a rise in the minimum wage."""
    wage = np.array(model.wage)
    wage[0, places] *= 1 + rise
    return model.replace(wage=jnp.asarray(wage))


def in_numpy(model: Commuting, method: Callable) -> Callable[[], np.ndarray]:
    """Return a solve by a NumPy method, from the baseline and to the same tolerance as ours."""
    assert model.baseline is not None
    start = np.asarray(jax.nn.sigmoid(model.baseline.log_odds)), np.asarray(model.baseline.housing_price)
    parameters = as_numpy(model)
    return lambda: method(parameters, *start)[0]


def one_counterfactual(board: Scoreboard) -> None:
    """Raise the minimum wage by 5% in the centre of 30 locations."""
    model = raised(synthetic_zone(30).model, 0, 0.05)
    baselines = [in_numpy(model, method) for method in (damped_iteration, newton)]
    for baseline in baselines:
        np.testing.assert_allclose(solve(model).employment_probability, baseline(), rtol=1e-8)
    theirs, alike, ours = in_turns([*baselines, lambda: solve(model)], 9, 7)
    board.add("One counterfactual, 30 locations", 1e3 * ours, "ms")
    board.add("The same by damped iteration", 1e3 * theirs, "ms")
    board.add("Speed-up", theirs / ours, "times", at_least=20)
    board.add_gains(theirs, alike, ours)


def many_scenarios(board: Scoreboard, size: int) -> None:
    """Raise it by 1% to 10%, in each location in turn."""
    model = synthetic_zone(size).model
    places, sizes = np.arange(SCENARIOS) % size, np.linspace(0.01, 0.1, SCENARIOS)
    zones = jax.device_put(stack_zones([model]))
    rises = Rises(*map(jnp.asarray, (0 * places, np.eye(size, dtype=bool)[places], sizes)))
    found, rows = solve_rises(zones, rises), np.linspace(0, SCENARIOS - 1, TIMED_IN_NUMPY).astype(int)
    assert found.converged.all()

    def checked(method: Callable) -> Callable[[], list[np.ndarray]]:
        solves = [in_numpy(raised(model, places[row], sizes[row]), method) for row in rows]
        wanted = [each()[0, places[row]] for each, row in zip(solves, rows, strict=True)]
        np.testing.assert_allclose(found.area[rows, 0, 1], wanted, rtol=1e-8)
        return lambda: [each() for each in solves]

    theirs, alike, ours = in_turns([checked(damped_iteration), checked(newton), lambda: solve_rises(zones, rises)], 3)
    theirs, alike = (taken * SCENARIOS / TIMED_IN_NUMPY for taken in (theirs, alike))
    board.add(f"{SCENARIOS:,} scenarios, {size} locations", ours, "s")
    board.add(f"Speed-up (NumPy timed on {TIMED_IN_NUMPY} of them)", theirs / ours, "times", at_least=100)
    board.add_gains(theirs, alike, ours)


def poisson(board: Scoreboard, size: int, tables: int) -> None:
    """Regress flows with two sets of effects for each skill-year, and errors clustered by pair."""
    import pyfixest

    model, random = synthetic_zone(size).model, np.random.default_rng(0)
    assert model.baseline is not None
    counts = random.poisson(np.tile(model.baseline.employed, (tables // 3, 1, 1))).astype(float)
    regressor = -np.log1p(random.uniform(0.85, 0.95, (tables, 1, size)) * np.asarray(model.commuting_cost))
    table, home, work = np.indices(counts.shape).reshape(3, -1)
    groups = {"home": table * size + home, "work": table * size + work, "pair": home * size + work}
    frame, fit = pd.DataFrame({"y": counts.ravel(), "x": regressor.ravel()} | groups), jax.jit(fit_poisson)

    def reference() -> float:
        with warnings.catch_warnings(action="ignore"):
            return pyfixest.fepois("y ~ x | home + work", frame, vcov={"CRV1": "pair"}).coef().iloc[0]

    np.testing.assert_allclose(fit(counts, regressor[None]).coefficients[0], reference(), rtol=1e-5)
    ours, theirs = seconds(lambda: fit(counts, regressor[None])), seconds(reference, 3)
    board.add(f"PPML, {size} locations, {tables} skill-years", 1e3 * ours, "ms")
    board.add("Speed-up on pyfixest", theirs / ours, "times", at_least=1)


def tracts(size: int) -> dict[str, float]:
    """Invert a zone, raise the minimum wage in its central tenth, and differentiate. Times include compiling."""
    marks = [time.perf_counter()]
    model = synthetic_zone(size).model
    assert model.baseline is not None
    employment_probabilities(
        np.asarray(model.baseline.employed), np.asarray(model.baseline.unemployed_residents), 0.2, 0.1
    )
    marks.append(time.perf_counter())
    changed = raised(model, slice(size // 10), 0.1)
    solution = solve(changed)
    jax.block_until_ready(evaluate_outcomes(changed, solution))
    assert solution.converged
    marks.append(time.perf_counter())
    centre = Change(param="wage", where={"location": list(model.locations[: size // 10]), "skill": ["low"]}, scale=1)
    slopes = derivative_tables(model, solve(model), Edits(model, [centre]))
    assert np.isfinite(slopes["decomposition"].values[0]).all()
    marks.append(time.perf_counter())
    return dict(zip(("drawing and inverting", "counterfactual", "derivative"), np.diff(marks), strict=True))


def main() -> None:
    """Print the chosen parts of the table."""
    parts = ("counterfactual", "scenarios", "poisson", "tracts")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen, board = parser.parse_args().only, Scoreboard()
    if "counterfactual" in chosen:
        one_counterfactual(board)
    for size in (5, 10, 30) if "scenarios" in chosen else ():
        many_scenarios(board, size)
    if "poisson" in chosen:
        poisson(board, 30, 39)
        poisson(board, 241, 3)
    if "tracts" in chosen:
        times, peak = in_new_process(tracts, 2000)
        for name, taken in times.items():
            board.add(f"2,000 tracts, with compiling: {name}", taken, "s")
        board.add("2,000 tracts: peak memory", peak, "GB", at_most=6)


if __name__ == "__main__":
    main()
