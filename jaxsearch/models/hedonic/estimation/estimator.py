"""Which parameters the likelihood may estimate, where they start, and how the estimate fits."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.bounds import POSITIVE, Bounds
from jaxsearch.errors import ConvergenceError, InputError, listing, suggest
from jaxsearch.inference.likelihood import FirstStep, LikelihoodEstimate, LikelihoodProblem
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.estimation.likelihood import LikelihoodEstimator, Observations
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.stage import Arrays, Frames, Stage
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.hedonic.estimation.likelihood import HedonicLikelihood, parameter_values
from jaxsearch.models.hedonic.inputs import RentRegression
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.parameters import FREE_BY_DEFAULT, Household, Tastes
from jaxsearch.models.hedonic.settings import Estimate, Sampling
from jaxsearch.models.hedonic.solve import Tenant
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.programs import jit

_NEGATIVE = Bounds(upper=0.0)


def rough_values(model: Hedonic) -> dict[str, Array]:
    """Return admissible starting values in the survey's own units, at which about the right share of tenants moves."""
    rent, z = np.asarray(model.rent_regression.entry_rent), np.asarray(model.households.attributes)
    square, price, beta = np.mean(z**2, axis=0) + 1e-12, float(model.attribute_prices[0]), float(model.discount_factor)
    linear, quadratic = -1 / rent.mean(), -0.5 / np.mean(rent**2)
    curvature = -np.minimum(0.5 * rent.mean() / price / len(square) / square, 1e6)
    curvature[0] = max(curvature[0], -0.3 / np.abs(z[:, 0]).max(initial=1e-12))
    # The flow, and the value of leaving that gives the observed odds, if neither age nor rent ever changed.
    flow = -quadratic * rent**2 / 2 + (linear + quadratic * rent) * (z**2 @ curvature) / 2 * price / (
        1 + curvature[0] * z[:, 0]
    )
    moves = np.clip(np.mean(np.asarray(model.households.moves)), 0.05, 0.5)
    leaving = (flow.mean() - beta * np.log(moves) - np.log(1 / moves - 1)) / max(1 - beta, 1 / model.numerics.horizon)
    values = (linear, quadratic, 0.0, curvature, 0 * square, leaving, 0.0)
    return {name: jnp.asarray(np.array(value)) for name, value in zip(FREE_BY_DEFAULT, values, strict=True)}


def free_names(model: Hedonic, settings: Estimate) -> list[str]:
    """Return the parameters that `[estimate]` frees, and refuse those that the likelihood cannot identify."""
    names, asked = list(parameter_values(model)), settings.free or FREE_BY_DEFAULT
    known = dict.fromkeys([*map(family, names), *names])
    for name in (name for name in asked if name not in known):
        raise InputError(f"estimate.free names {name!r}, which is not a parameter. {suggest(name, known)}")
    free = [name for name in names if name in asked or family(name) in asked]
    prices = [name for name in names if family(name) == "attribute_prices"]
    if refused := [name for name in prices[1:] if name in free]:
        raise InputError(
            f"estimate.free includes {listing(refused)}, which the likelihood cannot identify: a household's taste for "
            "the attribute and its unobserved quality absorb any change in the price, and no probability of moving "
            'changes. Give these prices in [params], or set attribute_prices = "ols".'
        )
    if "relative_rent_growth" in free and settings.sampling != "conditional":
        raise InputError(
            f'estimate.free includes relative_rent_growth, which sampling = "{settings.sampling}" cannot estimate: it '
            'redefines the entry rent, on which that likelihood conditions. Hold it fixed, or use "conditional".'
        )
    for section in ("start", "bounds", "fixed"):
        for key in getattr(settings, section):
            if held := [name for name in names if key in (name, family(name)) and name not in free]:
                raise InputError(f"estimate.{section} names {held[0]}, which is not free. Its value goes in [params].")
    return [name for name in free if not {name, family(name)} & settings.fixed.keys()]


def parameters(model: Hedonic, free: list[str]) -> list[Parameter]:
    """Return every parameter, bounded to where utility falls with rent and is concave."""
    households, age_scale = model.households, float(model.age_scale)
    size = np.sqrt(np.mean(np.asarray(households.attributes) ** 2, axis=0)) + 1e-12
    bounds = {name: domain.bounds for name, domain in model.domains().items()} | {"attribute_prices": POSITIVE}
    bounds |= dict.fromkeys(("rent_linear", "rent_quadratic", "attribute_curvature"), _NEGATIVE)
    bounds["age_taste"] = Bounds(model.lowest_age_taste())
    scales = {
        f"attribute_age[{name}]": age_scale / 100 * size[0] / x
        for name, x in zip(model.attribute_names, size, strict=True)
    }
    scales |= {"move_constant": 10.0, "move_log_age": 3.0}
    return [
        Parameter(name, value, bounds[family(name)], scales.get(name, 1.0), name in free)
        for name, value in parameter_values(model).items()
    ]


def likelihood_problem(model: Hedonic, settings: Estimate) -> LikelihoodProblem:
    """Return what `estimate_likelihood` needs to start from a model's values, with its prices taken as given."""
    likelihood, free = HedonicLikelihood(model, settings.sampling), parameters(model, free_names(model, settings))
    return LikelihoodProblem(likelihood, free, model.weights, scores=likelihood.scores, probes=likelihood.probes)


def estimator(inputs: Inputs, model: Hedonic, clusters: NDArray | None) -> tuple[LikelihoodEstimator, list[str]]:
    """Return the estimator that `[estimate]` describes, and what its user has to know."""
    settings: Estimate = inputs.config.estimate
    free, first_step = free_names(model, settings), None
    if inputs.config.params.attribute_prices == "ols":
        if "relative_rent_growth" in {*free, *settings.fixed}:
            raise InputError(
                'attribute_prices = "ols" regresses entry rents, which relative_rent_growth defines, so that cannot '
                "be in estimate.free as well. Give the prices as numbers."
            )
        names = [name for name in parameter_values(model) if family(name) == "attribute_prices"]
        skipped = int(names[0] in free)
        first_step = FirstStep(names[skipped:], _Prices(model.rent_regression, skipped))

    def review(values: NDArray, fitted: Hedonic) -> tuple[Frames, list[str]]:
        return fit_tables(fitted, settings.sampling), []

    resampling = f"resampling {'households' if clusters is None else 'clusters'}"
    resampling += ", with the prices regressed again" if first_step else ""
    observations = Observations(resampling, np.asarray(model.weights), clusters, first_step, review)
    found = _Estimator(inputs, HedonicLikelihood(model, settings.sampling), parameters(model, free), observations)
    return found, _cautions(model, settings, free)


class _Estimator(LikelihoodEstimator):
    def estimate(self, start: NDArray | None = None) -> tuple[Stage, Arrays]:
        try:
            return super().estimate(start)
        except ConvergenceError:
            # The likelihood was not finite at the start, and the model can say for whom and why.
            solution = solve(model := self.starting_model())
            causes = model.warnings(solution) if solution.converged else [model.explain_failure(solution)]
            fix = "Change them, or leave the free parameters out of [params] to start from the data."
            raise ConvergenceError(" ".join(["The starting values have no likelihood.", *causes[:1], fix])) from None

    def explain_failure(self, estimate: LikelihoodEstimate) -> str:
        if not estimate.blocking.any():
            return super().explain_failure(estimate)
        model = cast(Hedonic, self.starting_model())
        first = model.attribute_names[0]
        return (
            "The likelihood still rises at the edge of what the model admits: a little further, no admissible tastes "
            f"exist for {model.describe(estimate.blocking)}. The usual cause is that the marginal utility of {first} "
            f'reaches 0. Check those rows for outliers, or set estimate.fixed = {{ "attribute_age[{first}]" = 0 }}, '
            f"and if that is not enough fix attribute_curvature[{first}] too."
        )


class _Prices(eqx.Module):
    regression: RentRegression
    skipped: int = eqx.field(static=True)

    def __call__(self, weights: Array) -> Array:
        return self.regression(weights)[self.skipped :]


def _cautions(model: Hedonic, settings: Estimate, free: list[str]) -> list[str]:
    seen, limits, sampling, found = jax.device_get(model.households), model.numerics, settings.sampling, []
    if np.ptp(seen.moves) == 0 and sampling != "flow":
        raise InputError(
            f'`moves` is {seen.moves[0]:g} in every row, so sampling = "{sampling}" has nothing to explain.'
        )
    # A cohort's stay ends in a move, or at the edge of the window.
    cut_short = np.mean((seen.moves == 0) & (seen.tenure < limits.max_tenure) & (seen.age + 1 <= limits.max_age))
    if sampling == "flow" and cut_short > 0.5:
        found.append(
            f'{cut_short:.0%} of households stay on, as in a cross-section. Sampling "flow" takes their survival '
            'for evidence of a low hazard, and its estimates are biased. Use "stock" unless this is a cohort.'
        )
    if sampling != "flow" and cut_short < 0.05:
        found.append('Nearly every stay ends in its row, as in a cohort. If this is one, use sampling = "flow".')
    if "age_taste" in free:
        found.append(
            "age_taste trades against rent_linear and attribute_curvature along a curved ridge of the likelihood. "
            "Their standard errors, and that of the effect of a rent rule, understate the uncertainty. "
            + (
                "The intervals follow the ridge, and are closer."
                if settings.profile
                else "Set estimate.profile = true."
            )
        )
    if "discount_factor" in free:
        found.append("discount_factor is identified by functional form alone, and is best held fixed.")
    if (price := f"attribute_prices[{model.attribute_names[0]}]") in free:
        found.append(f"{price} is nearly a common factor of attribute_curvature and attribute_age: barely identified.")
    return found


@jit
def _departures(model: Hedonic, tastes: Tastes) -> Array:
    def one(household: Household, tastes: Tastes) -> Array:
        tenant = Tenant(model.primitives, household, model.numerics)
        return tenant.departures(tenant.dwelling(tastes))[0]

    return map_blocks(one, model.households, tastes)


def fit_tables(model: Hedonic, sampling: Sampling) -> Frames:
    """Compare the share that moves with the mean probability, by tenure and by five years of age.

    A cohort's row stands for every year of its stay. Any other row stands for its own year.
    """
    seen, years = jax.device_get(model.households), np.arange(model.numerics.horizon)
    observed = years <= seen.tenure[:, None] if sampling == "flow" else years == seen.tenure[:, None]
    row, tenure = np.nonzero(observed)
    weight, chance = np.asarray(model.weights)[row], np.asarray(_departures(model, solve(model).tastes))[row, tenure]
    moved = seen.moves[row] * (tenure == seen.tenure[row])
    parts = {"decisions": 1, "weight": weight, "data": weight * moved, "model": weight * chance}
    frame = pd.DataFrame(parts | {"variance": weight**2 * chance * (1 - chance)})
    found = {}
    for name, group in (("tenure", tenure), ("age", (seen.age[row] - seen.tenure[row] + tenure) // 5 * 5)):
        sums = frame.groupby(pd.Series(group, name=name)).sum()
        shares = sums[["data", "model"]].assign(std_error=np.sqrt(sums["variance"])).div(sums["weight"], axis=0)
        found[f"{name}_fit"] = pd.concat([sums["decisions"], shares], axis=1).reset_index()
    return found
