"""Estimating a user's model: by moments, by simulated moments, by maximum likelihood, or from its posterior."""

from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from pydantic import Field

from jaxsearch.errors import ConvergenceError, InputError, suggest
from jaxsearch.inference.likelihood import LikelihoodSettings
from jaxsearch.inference.moments import MomentEstimate, MomentProblem
from jaxsearch.models.core.estimation.fields import FieldSettings, field_parameters, with_fields
from jaxsearch.models.core.estimation.likelihood import Likelihood, LikelihoodEstimator, Observations
from jaxsearch.models.core.estimation.moments import MomentEstimator
from jaxsearch.models.core.estimation.posterior import PosteriorEstimator, PosteriorSettings
from jaxsearch.models.core.estimation.targets import field_estimator
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.own.fields import declared
from jaxsearch.models.core.own.model import FixedPointModel
from jaxsearch.models.core.study import Inputs
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

MOMENT_TABLES = ("targets", "correlations", "weights")
# A variance from this many sets of draws is within about a tenth of the truth.
_SETS_OF_DRAWS = 200


class OwnMoments(FieldSettings):
    """Matching the `targets` table."""

    method: Literal["smm", "gmm", "ml", "mcmc"] = "smm"  # type: ignore[assignment]
    """The first two match moments. The others use the model's `log_likelihood`, and take the keys below."""


class OwnLikelihood(LikelihoodSettings):
    """Maximising the model's `log_likelihood`."""

    free: list[str] = Field(min_length=1)
    """The parameters to estimate: whole, as `offer_rate`, or one entry, as `offer_rate[Lyon]`."""
    cluster: str | None = None
    """A column of the model's tables, as `buses.bus`. Observations that share its value may be dependent."""
    weight: str | None = None
    """A column of sampling weights, named in the same way."""


class OwnPosterior(PosteriorSettings):
    """Sampling the posterior of the model's `log_likelihood`."""

    free: list[str] = Field(min_length=1)
    """The parameters to estimate: whole, as `offer_rate`, or one entry, as `offer_rate[Lyon]`."""


def estimate_settings(method: Any) -> type[Settings]:
    """Return the keys of `[estimate]` under a method."""
    return OwnLikelihood if method == "ml" else OwnPosterior if method == "mcmc" else OwnMoments


class FieldLikelihood(Likelihood):
    """Some fields of a user's model as the parameters of its `log_likelihood`."""

    fields: tuple[str, ...] = eqx.field(static=True)

    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        return with_fields(self.template, self.fields, parameters)

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " observation"]:
        model: Any = self.build(parameters)
        solution = model.solve()
        return jnp.where(solution.converged, model.log_likelihood(solution.value), jnp.nan)


@jit
def _with_other_draws(predict: Any, values: Array) -> Float[Array, "set moment"]:
    def one(number: Array) -> Array:
        model = predict.template
        keys = {name: jax.random.fold_in(getattr(model, name), number) for name in declared(type(model), "random_key")}
        return replace(predict, template=model.replace(**keys))(values)

    # The numbers are far from those that a user would fold in.
    return jax.lax.map(one, 2**30 + jnp.arange(_SETS_OF_DRAWS))


class SimulatedMoments(MomentEstimator):
    """Adds to the covariance of the targets that of the model's moments over other random draws (McFadden, 1989)."""

    def _covariance(self, values: NDArray) -> NDArray:
        moments = np.asarray(_with_other_draws(self.parametrisation(0), jnp.asarray(values)))
        if lost := int(np.sum(~np.isfinite(moments).all(axis=1))):
            raise ConvergenceError(
                f"The model has no solution, or an undefined moment, with {lost} of {_SETS_OF_DRAWS} other sets of "
                "random draws, so their noise cannot be measured. Simulate more, or set estimate.simulation_ratio."
            )
        return self.targets.moments.covariance_at(values) + np.cov(moments, rowvar=False)

    def problem(self, grid_steps: int) -> MomentProblem:
        return replace(super().problem(grid_steps), moments=replace(self.targets.moments, covariance=self._covariance))

    def arrays(self, estimate: MomentEstimate) -> dict[str, Any]:
        return super().arrays(estimate) | {"moment_covariance": estimate.moment_covariance}


def _column(model: FixedPointModel, key: str, name: str | None) -> NDArray | None:
    tables = {table: getattr(model, table) or {} for table in declared(type(model), "table")}
    known = {f"{table}.{column}": values for table, rows in tables.items() for column, values in rows.items()}
    if name is not None and name not in known:
        raise InputError(f"estimate.{key} names {name!r}, which is no column of the model's. {suggest(name, known)}")
    return None if name is None else np.asarray(known[name])


def own_estimator(inputs: Inputs, model: FixedPointModel) -> MomentEstimator | LikelihoodEstimator | PosteriorEstimator:
    """Return the estimator that `[estimate]` asks for."""
    settings = inputs.config.estimate
    if isinstance(settings, OwnMoments):
        if "targets" not in inputs.sources and hasattr(model, "log_likelihood"):
            raise InputError('[data] lacks the table \'targets\'. Add it, or set estimate.method = "ml" or "mcmc".')
        simulated = declared(type(model), "random_key") and not settings.simulation_ratio
        return field_estimator(inputs, model, SimulatedMoments if simulated else MomentEstimator)
    for name in (name for name in MOMENT_TABLES if name in inputs.sources):
        raise InputError(
            f'[data] names {name!r}, which estimate.method = "{settings.method}" does not read. Remove it.'
        )
    fields, parameters = field_parameters(model, settings.free)
    likelihood = FieldLikelihood(model, fields)
    if isinstance(settings, OwnPosterior):
        return PosteriorEstimator(inputs, likelihood, parameters)
    weights, clusters = (_column(model, key, getattr(settings, key)) for key in ("weight", "cluster"))
    units = f"the values of {settings.cluster}" if settings.cluster else "observations"
    estimator = LikelihoodEstimator(
        inputs, likelihood, parameters, Observations(f"resampling {units}", weights, clusters)
    )
    estimator.problem(0).design()
    return estimator
