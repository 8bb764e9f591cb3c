"""Time the mobility model against the NumPy wage-grid solver of the tests, all in one run."""

import argparse
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import jaxsearch
from jaxsearch.inference.moments.objective import MomentObjective
from jaxsearch.models.core.estimation.moments import MomentEstimator
from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.parameters import Numerics
from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.models.mobility.simulate.tables import career_tables
from jaxsearch.prepare.synthetic.mobility import french_economy, prepare_synthetic
from jaxsearch.programs import jit
from jaxsearch.results import table_text
from jaxsearch.runner.config import read_config
from jaxsearch.runner.examples import bundled, write_new
from jaxsearch.runner.job import Job
from scripts.timing import Scoreboard, in_new_process, in_turns, seconds
from tests.baselines import mobility as baseline
from tests.baselines import mobility_values

_RATES = ("ue_rate", "ee_rate", "unemployment_rate", "population_share")
_ACCURACY = 1e-3
# The coarsest grids, and the baseline's own stopping rule.
_EQUAL_ACCURACY = Numerics(value_points=16, cost_points=2, tolerance=1e-8)


def _estimator(config: Path) -> MomentEstimator:
    found = Job(read_config(config)).study.estimator
    assert isinstance(found, MomentEstimator)
    return found


@cache
def _france() -> Mobility:
    folder = bundled()["mobility/france-100"]
    truth = jnp.asarray(pd.read_csv(folder / "truth.csv")["value"])
    model = _estimator(folder / "policies.toml").parametrisation(0).build(truth)
    assert isinstance(model, Mobility)
    return model


@jit
def _gradient(model: Mobility) -> Mobility:
    return eqx.filter_grad(_summary)(model)


def _summary(model: Mobility) -> jax.Array:
    s = model.solve()
    return s.population_share @ (s.mean_wage + s.unemployment_rate) + jnp.sum(s.ee_rate * s.ee_mean_wage + s.ue_rate)


def _inputs(model: Mobility, *unread: str) -> dict[str, np.ndarray]:
    return {name: np.asarray(getattr(model, name)) for name in model.domains() if name not in unread}


def _accurate_baseline(inputs: dict[str, np.ndarray]) -> tuple[Callable[[], Any], str, Callable[[Any], float]]:
    """Return the NumPy solve with the fewest wages that are accurate enough, its label, and the measure of error."""
    exact = baseline.solve(inputs, points=800)

    def error(found: Any) -> float:
        return max(float(np.abs(np.asarray(found[name]) / exact[name] - 1).max()) for name in _RATES)

    errors = ((points, error(baseline.solve(inputs, points))) for points in range(50, 400, 10))
    points, found = next(pair for pair in errors if pair[1] <= _ACCURACY)
    return partial(baseline.solve, inputs, points), f"{points} wages, error {found:.0e}", error


@cache
def _baseline() -> tuple[Callable[[], Any], str, Callable[[Any], float]]:
    return _accurate_baseline(_inputs(_france(), "benefit", "amenity"))


def solves(board: Scoreboard) -> None:
    """Time the baseline, our algorithm in NumPy and the solver, at equal accuracy and then at the default."""
    model, (numpy_solve, label, error) = _france(), _baseline()
    coarse, sizes = model.replace(numerics=_EQUAL_ACCURACY), (_EQUAL_ACCURACY.value_points, _EQUAL_ACCURACY.cost_points)
    ours_in_numpy = partial(mobility_values.solve, _inputs(model), *sizes, _EQUAL_ACCURACY.tolerance)
    errors = [error(found) for found in (vars(coarse.solve()), vars(model.solve()), ours_in_numpy())]
    assert max(errors) <= _ACCURACY
    slow, alike, equal, default = in_turns([numpy_solve, ours_in_numpy, coarse.solve, model.solve], 5, 3)
    board.add(f"NumPy baseline, {label}", 1e3 * slow, "ms")
    board.add(f"Solve at equal accuracy, error {errors[0]:.0e}", 1e3 * equal, "ms")
    board.add("Speed-up over the baseline", slow / equal, "times", at_least=75)
    board.add_gains(slow, alike, equal)
    board.add(f"Solve at default numerics, error {errors[1]:.0e}", 1e3 * default, "ms")
    board.add("Speed-up over the baseline", slow / default, "times")
    board.add("Solve over its matrix products alone", default / _product_seconds(model), "times", at_most=4)
    gradient, default = in_turns([lambda: _gradient(model), model.solve], 9, 5)
    board.add("Gradient in all parameters", gradient / default, "solves", at_most=4)


def counterfactual(board: Scoreboard) -> None:
    """Refund every moving cost, with benefits and amenities held, as the bundled config does."""
    model = _france()
    refund = jnp.ones_like(model.moving_cost)
    held = model.hold(model.solve(), {}).replace(subsidy_rate_unemployed=refund, subsidy_rate_employed=refund)
    inputs = _inputs(held, "reservation_wage") | {"moving_cost": np.zeros(refund.shape)}
    numpy_solve, label, error = _accurate_baseline(inputs)
    found = error(vars(held.solve()))
    assert found <= _ACCURACY
    cold = held.replace(guess=None)
    ours, from_nothing, default = in_turns([held.solve, cold.solve, model.solve], 9, 3)
    slow = seconds(numpy_solve)
    board.add(f"Counterfactual at default numerics, from the baseline, error {found:.0e}", 1e3 * ours, "ms")
    board.add("The same", ours / default, "default solves", at_most=3)
    board.add(f"NumPy baseline on that closure, {label}", 1e3 * slow, "ms")
    board.add("Speed-up over it, both from a cold start", slow / from_nothing, "times")


def _product_seconds(model: Mobility) -> float:
    """Return the time of a solve's sums over destinations, at the rate of a large matrix product."""
    matrix = jnp.ones((1500, 1500))
    rate = 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix)
    # A pass over values has one such sum and a pass over flows two, and they share the passes about equally.
    products = 1.5 * float(model.solve().iterations) + 5
    return products * 2 * model.moving_cost.size * model.numerics.cost_points * model.numerics.value_points / rate


def _solve_and_gradient(copies: int) -> tuple[float, float]:
    """Time a system of copies of each city, with each pair's offers shared among the copies."""
    model, pairs = _france(), np.ones((copies, copies))
    values = {name: np.asarray(getattr(model, name)) for name in model.domains() if name != "benefit"}
    for name, value in values.items():
        if name.startswith("search"):
            value = np.where(np.eye(len(value), dtype=bool), np.median(value), value) / copies
        elif name == "moving_cost":
            value = np.where(np.eye(len(value), dtype=bool), np.median(value), value)
        values[name] = np.kron(pairs, value) if value.ndim == 2 else np.tile(value, copies) if value.ndim else value
    arrays: dict[str, Any] = values
    large = Mobility([str(i) for i in range(100 * copies)], **arrays, amenities="equalized")
    assert large.solve().converged
    repeats = 5 if copies > 1 else 51
    return seconds(large.solve, repeats), seconds(lambda: _gradient(large), repeats)


def scale(board: Scoreboard) -> None:
    """Compare 1,000 cities with 100."""
    (small, _), (large, peak) = (in_new_process(_solve_and_gradient, copies) for copies in (1, 10))
    board.add("1,000 cities: solve", large[0], "s")
    board.add("1,000 cities: solve and gradient, over 100 cities", sum(large) / sum(small), "times", at_most=150)
    board.add("1,000 cities: peak memory", peak, "GB", at_most=4)


def _run(config: Path, out: Path) -> dict[str, Any]:
    start = time.perf_counter()
    return jaxsearch.run(config, out, progress=False).record | {"seconds": time.perf_counter() - start}


def _objective_gradient_seconds(config: Path) -> float:
    estimator = _estimator(config)
    estimate = jaxsearch.estimate_moments(estimator.problem(0), estimator.settings)
    return seconds(lambda: estimate.objective.loss_and_gradient(estimate.values), 31)


def _estimation_alone(scratch: Path, further: str = "") -> Path:
    """Return the bundled config without its scenarios."""
    folder = shutil.copytree(bundled()["mobility/france-100"], scratch / "france", dirs_exist_ok=True)
    config = folder / "config.toml"
    config.write_text(config.read_text().partition("[[counterfactual]]")[0] + "[intervals]\ntables = []\n" + further)
    return config


def estimation(board: Scoreboard, scratch: Path) -> None:
    """Estimate 911 parameters twice, each run in a new process, with a cache that starts empty."""
    config = _estimation_alone(scratch)
    cold, peak = in_new_process(_run, config, scratch / "cold")
    warm, _ = in_new_process(_run, config, scratch / "warm")
    taken, slow = warm["stages"]["estimate"]["seconds"], seconds(_baseline()[0])
    board.add("Estimation with standard errors, first run", cold["stages"]["estimate"]["seconds"], "s")
    board.add("Estimation with standard errors, compiled", taken, "s")
    board.add("The same", taken / slow, "baseline solves", at_most=60)
    board.add("Estimation: peak memory", peak, "GB", at_most=3)
    board.add("Programs compiled by the second run", warm["compilations"], at_most=0)


def bootstrap(board: Scoreboard, scratch: Path) -> None:
    """Replicate that estimate 500 times, in a new process."""
    config, slow = _estimation_alone(scratch, "[bootstrap]\nreplications = 500\n"), seconds(_baseline()[0])
    record, peak = in_new_process(_run, config, scratch / "bootstrap")
    stage = record["stages"]["bootstrap"]
    board.add(f"500 replications, compiling included, {stage['failed']} failed", stage["seconds"], "s")
    board.add("The same", stage["seconds"] / slow, "baseline solves", at_most=350)
    board.add("Gradients for a replication", stage["mean_gradients"], at_most=15)
    gradient = in_new_process(_objective_gradient_seconds, config)[0]
    board.add("Time for a replication", stage["seconds"] / 500 / gradient, "gradients", at_most=15)
    board.add("Bootstrap: peak memory", peak, "GB", at_most=4)


class _ArrivedError(Exception):
    """An optimiser has come as close to the minimum as the estimate's tolerance asks."""


def _race(
    objective: MomentObjective, start: np.ndarray, target: float, search: Callable[..., Any]
) -> tuple[float, int]:
    """Return the time and the solves to reach `target`. The count is negative if the search was given up."""
    count, clock = 0, time.perf_counter()

    def value(raw: np.ndarray) -> float:
        nonlocal count
        count += 1
        residuals = objective.residuals(np.asarray(objective.predictions(objective.space.at(raw))))
        if residuals @ residuals <= target:
            raise _ArrivedError
        return float(np.nan_to_num(residuals @ residuals, nan=1e12))

    try:
        while count < 60_000:
            start = search(value, start).x
    except _ArrivedError:
        return time.perf_counter() - clock, count
    return time.perf_counter() - clock, -count


def optimisers(board: Scoreboard, scratch: Path) -> None:
    """Race the usual optimisers, on our own solver, to within a tenth of a standard error of the estimate."""
    prepared = prepare_synthetic(french_economy(5))
    files = {f"{name}.csv": table_text(table) for name, table in prepared.tables.items()}
    write_new(
        scratch / "five", files | {"config.toml": prepared.config + "friction_covariates = []\ncost_covariates = []\n"}
    )
    estimator = _estimator(scratch / "five" / "config.toml")
    estimate = jaxsearch.estimate_moments(estimator.problem(0), estimator.settings)
    start = estimate.space.unconstrain(estimate.space.start)
    ours = seconds(lambda: jaxsearch.estimate_moments(estimator.problem(0), estimator.settings).values, 3)
    board.add(f"5 cities, {start.size} parameters: our estimate", ours, "s")
    estimate.objective.predictions(estimate.space.at(start))
    searches = {
        "BFGS by finite differences": lambda f, x: optimize.minimize(f, x, method="BFGS", options={"eps": 1e-7}),
        "Nelder-Mead": lambda f, x: optimize.minimize(
            f, x, method="Nelder-Mead", options={"adaptive": True, "maxfev": 30_000}
        ),
    }
    for name, search in searches.items():
        taken, count = _race(estimate.objective, start, estimate.point.value + 0.01, search)
        board.add(f"{name}, {abs(count):,} solves{', given up' * (count < 0)}", taken / ours, "times as long")


def _moments_seconds(config: Path) -> float:
    start = time.perf_counter()
    jaxsearch.check(config)
    return time.perf_counter() - start


def panels(board: Scoreboard, scratch: Path) -> None:
    """Simulate careers, and build moments from two million spells."""
    model = _france()
    solution = model.solve()
    board.add(
        "100,000 careers of 40 years", seconds(lambda: career_tables(model, solution, solution, Simulate()), 3), "s"
    )
    spells = career_tables(model, solution, solution, Simulate(workers=400_000, years=29, spells=True))["spells"]
    folder = shutil.copytree(bundled()["mobility/france-100"], scratch / "spells")
    spells.to_csv(folder / "spells.csv", index=False)
    data = '{ cities = "cities.csv", industries = "industries.csv", spells = "spells.csv" }'
    (folder / "config.toml").write_text(f'model = "mobility"\ndata = {data}\n[estimate]\n')
    taken, peak = in_new_process(_moments_seconds, folder / "config.toml")
    board.add(f"Moments and their covariance from {len(spells):,} spells", taken, "s", at_most=60)
    board.add("Spells: peak memory", peak, "GB", at_most=4)


def main() -> None:
    """Run the chosen parts."""
    parts = ("solves", "counterfactual", "scale", "estimation", "bootstrap", "optimisers", "panels")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen, board = parser.parse_args().only, Scoreboard()
    with tempfile.TemporaryDirectory() as name:
        os.environ["JAXSEARCH_CACHE"], scratch = f"{name}/cache", Path(name)
        steps: dict[str, Callable[[], None]] = {
            "solves": lambda: solves(board),
            "counterfactual": lambda: counterfactual(board),
            "bootstrap": lambda: bootstrap(board, scratch),
            "scale": lambda: scale(board),
            "estimation": lambda: estimation(board, scratch),
            "optimisers": lambda: optimisers(board, scratch),
            "panels": lambda: panels(board, scratch),
        }
        for part in chosen:
            steps[part]()


if __name__ == "__main__":
    main()
