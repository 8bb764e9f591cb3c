"""Time the hedonic likelihood and its gradient against vectorised NumPy with finite differences."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsearch.inference.likelihood import estimate_likelihood
from jaxsearch.models.hedonic.estimation.estimator import FREE_BY_DEFAULT, free_names, likelihood_problem, rough_values
from jaxsearch.models.hedonic.estimation.likelihood import HedonicLikelihood, parameter_values
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.settings import Estimate
from jaxsearch.models.hedonic.simulate import ATTRIBUTES
from jaxsearch.prepare.synthetic.hedonic import TRUTH, synthetic_survey
from scripts.timing import Scoreboard, in_new_process, seconds
from tests.baselines.hedonic import as_numpy, value_and_gradient

HOUSEHOLDS, MANY = 8288, 100_000


def surveyed(households: int) -> Hedonic:
    """Return the model of a synthetic cross-section, at the truth."""
    return Hedonic(synthetic_survey(households=households), ATTRIBUTES, **TRUTH)


@eqx.filter_jit
def _with_gradient(likelihood: HedonicLikelihood, values: jax.Array) -> Any:
    return jax.value_and_grad(lambda x: likelihood(x).sum())(values)


def ours(model: Hedonic) -> Callable[[], Any]:
    """Return a call for the stock log-likelihood and its gradient."""
    values = jnp.asarray(np.array(list(parameter_values(model).values())))
    return partial(_with_gradient, HedonicLikelihood(model, "stock"), values)


def gradient(board: Scoreboard) -> None:
    """Compare with forward differences in the 15 default parameters."""
    model = surveyed(HOUSEHOLDS)
    value, slopes = (call := ours(model))()
    free = np.isin(list(parameter_values(model)), free_names(model, Estimate()))
    board.add(f"Likelihood and gradient, {HOUSEHOLDS:,} households", 1e3 * (taken := seconds(call, 21)), "ms")
    for warm, name in ((False, "NumPy with forward differences"), (True, "The same, reusing the fixed points")):
        baseline = partial(value_and_gradient, *as_numpy(model), model.numerics, "stock", FREE_BY_DEFAULT, warm)
        expected = baseline()
        np.testing.assert_allclose(value, expected[0], rtol=1e-10)
        np.testing.assert_allclose(slopes[free], expected[1], rtol=1e-2)
        board.add(name, 1e3 * (theirs := seconds(baseline, 3)), "ms")
        board.add("Speed-up", theirs / taken, "times", at_least=20)


def _costs() -> list[float]:
    calls = {size: ours(surveyed(size)) for size in (HOUSEHOLDS, 30_000, MANY)}
    # Taking turns keeps a change in the machine's speed out of the ratios.
    return list(np.median([[seconds(call, 1) / size for size, call in calls.items()] for _ in range(5)], axis=0))


def scaling(board: Scoreboard) -> None:
    """Time larger surveys, in a process of their own."""
    (small, medium, large), peak = in_new_process(_costs)
    board.add(f"Likelihood and gradient, {MANY:,} households", large * MANY, "s")
    board.add(f"Cost per household at 30,000, over that at {HOUSEHOLDS:,}", medium / small, at_most=1.2)
    board.add(f"Cost per household at {MANY:,}, over that at {HOUSEHOLDS:,}", large / small, at_most=1.2)
    board.add("Peak memory, with the simulation", peak, "GB")


def estimation(board: Scoreboard) -> None:
    """Estimate from the automatic start, with standard errors, once compiled."""
    model = surveyed(HOUSEHOLDS)
    problem = likelihood_problem(model.replace(**rough_values(model)), Estimate(sampling="stock"))
    for settings in (Estimate(optimizer="lbfgs"), Estimate(optimizer="bhhh")):
        estimate_likelihood(problem, settings.model_copy(update={"max_rounds": 1})).parameters()
        start = time.perf_counter()
        assert estimate_likelihood(problem, settings).converged
        board.add(f"Estimate and standard errors by {settings.optimizer}", time.perf_counter() - start, "s")


def main() -> None:
    """Run the benchmark."""
    parts = {part.__name__: part for part in (gradient, scaling, estimation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen, board = parser.parse_args().only, Scoreboard()
    for name in chosen:
        parts[name](board)


if __name__ == "__main__":
    main()
