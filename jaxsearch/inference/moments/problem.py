"""Stating an estimation by moments: from the data's moments, or from conditions on each observation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike, NDArray
from pydantic import NonNegativeFloat, PositiveFloat

from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.moments.objective import MeanConditions, MomentObjective
from jaxsearch.inference.moments.weights import Weights
from jaxsearch.inference.parameters import Parameter, ParameterSpace, SearchSettings, configure, family
from jaxsearch.inference.sampling import Design
from jaxsearch.inference.search.tracing import as_it_is_now, forward_only

Optimizer = Literal["lbfgs", "levenberg-marquardt", "jaxopt-lbfgsb"]
Errors = Literal["sandwich", "misspecification"]

# Up to this many parameters, taking gradients from Jacobians costs less than compiling a reverse pass.
_FEW = 12


class MomentSettings(SearchSettings):
    """The `[estimate]` keys that every model estimated by moments shares."""

    method: Literal["smm", "gmm"] = "smm"
    """Two names for one estimator."""
    optimizer: Optimizer = "lbfgs"
    """What moves the parameters between two Jacobians."""
    weights: Literal["diagonal", "two-step", "user"] = "diagonal"
    """Inverse variances; the inverse covariance, after a step with those or with the `weights` table; or that table."""
    block_weights: dict[str, NonNegativeFloat] = {}
    """A factor on the weights of each block of moments. 0 leaves the block out of the fit."""
    errors: Errors = "sandwich"
    """Which standard errors go into `estimates` and into the delta method. The second kind allows a wrong model."""
    derivatives: Literal["auto", "exact", "secant"] = "auto"
    """Exact slopes miss the jumps of simulated moments. "auto" checks for that, and then takes secants."""
    simulation_ratio: PositiveFloat | None = None
    """Simulated observations for each one in the data. The covariance then grows by the factor 1 + 1 / this."""

    @property
    def inflation(self) -> float:
        """The factor by which simulation noise raises the covariance of the moments (McFadden, 1989)."""
        return 1 + 1 / self.simulation_ratio if self.simulation_ratio else 1.0


@dataclass(frozen=True)
class Moments:
    """The data's moments. Those of one block are named like `unemployment[Lyon]`."""

    names: tuple[str, ...]
    values: NDArray
    """For moment conditions, zeros."""
    covariance: NDArray | Callable[[NDArray], NDArray]
    """The sampling covariance of model less data, or a function of the parameters that returns it."""
    identities: int = 0
    """How many exact identities tie the moments, such as shares that sum to 1. A covariance that is singular in more
    directions than these gets a warning."""

    @property
    def blocks(self) -> NDArray:
        """The block of each moment."""
        return np.array([family(name) for name in self.names])

    def covariance_at(self, parameters: NDArray) -> NDArray:
        """Return the sampling covariance at some parameters."""
        covariance = np.array(
            self.covariance(parameters) if callable(self.covariance) else self.covariance, float, ndmin=2
        )
        if covariance.shape != (count := len(self.names), count):
            raise InputError(f"The covariance has shape {covariance.shape}; {count} moments need {(count, count)}.")
        return covariance

    def emphasis(self, block_weights: Mapping[str, float]) -> NDArray:
        """Return the factor on each moment's weight."""
        known = dict.fromkeys(self.blocks.tolist())
        for block in (block for block in block_weights if block not in known):
            raise InputError(f"estimate.block_weights names {block!r}, which is no block. {suggest(block, known)}")
        return np.array([block_weights.get(block, 1.0) for block in self.blocks])


@dataclass(frozen=True)
class MomentProblem:
    """What to estimate from what."""

    predict: Callable[[Array], Array]
    """The model's moments at a vector of all parameters: traceable, and NaN where the model has no solution."""
    parameters: Sequence[Parameter]
    moments: Moments
    user_weights: NDArray | None = None
    """The weight matrix for `weights = "user"`, or that of the first step for `"two-step"`."""

    def space(self, settings: MomentSettings) -> ParameterSpace:
        """Return the parameters as the settings fix, bound and start them."""
        return ParameterSpace(configure(self.parameters, settings.fixed, settings.start, settings.bounds))

    def as_it_is_now(self) -> "MomentProblem":
        """Return the problem with its function traced and its arrays copied, so that later changes cannot reach it."""
        predict = as_it_is_now(self.predict, len(self.parameters), "the function that predicts the moments")
        moments = replace(self.moments, names=tuple(self.moments.names), values=np.array(self.moments.values, float))
        count, shapes = len(moments.names), [("values", moments.values.shape)]
        if predict is not self.predict:
            shapes.append(("predictions", eqx.filter_eval_shape(predict, jnp.zeros(len(self.parameters))).shape))
        for what, shape in shapes:
            if shape != (count,):
                raise InputError(f"There are {count} names of moments, but their {what} have shape {shape}.")
        return replace(self, predict=predict, moments=moments)

    def check_weights(self, settings: MomentSettings) -> None:
        """Refuse weights that cannot be used. A covariance that depends on the parameters is not computed for this."""
        if not callable(self.moments.covariance):
            self.first_weights(settings, np.array(self.moments.covariance, float, ndmin=2))
            return
        self._emphasis(settings)
        if self.user_weights is not None:
            Weights.from_matrix(self.user_weights)

    def _emphasis(self, settings: MomentSettings) -> NDArray:
        if settings.weights == ("user" if self.user_weights is None else "diagonal"):
            raise InputError(
                'estimate.weights = "user" needs a `weights` table, and that table needs "user" or "two-step".'
            )
        if not (emphasis := self.moments.emphasis(settings.block_weights)).any():
            raise InputError("estimate.block_weights leaves no moment to fit.")
        return emphasis

    def first_weights(self, settings: MomentSettings, covariance: NDArray) -> Weights:
        """Return the weights of the first or only step."""
        emphasis, variance = self._emphasis(settings), np.diag(covariance)
        if not (usable := np.isfinite(self.moments.values) & np.isfinite(variance) & (variance > 0)).all():
            raise InputError(f"The moment {self.moments.names[usable.argmin()]} has no finite value and variance.")
        if self.user_weights is None:
            return Weights.from_matrix(np.diag(variance), invert=True, emphasis=emphasis)
        if (matrix := np.asarray(self.user_weights, float)).shape != covariance.shape or not np.isfinite(matrix).all():
            raise InputError(f"The weight matrix must hold finite numbers, in the shape {covariance.shape}.")
        # The scale of W does not move the estimate. This one keeps the tolerance in standard errors.
        scale = np.count_nonzero(np.diag(matrix)) / np.sum(matrix * covariance)
        return Weights.from_matrix(scale * (matrix + matrix.T) / 2, emphasis=emphasis)

    def objective(self, settings: MomentSettings, weights: Weights, covariance: NDArray | None) -> MomentObjective:
        """Return the function to minimise. `covariance` is that of the moments, if the weights do not reflect it."""
        space, data = self.space(settings), jnp.asarray(self.moments.values)
        forward = settings.optimizer == "levenberg-marquardt" and space.free.size <= _FEW
        user = self.predict.conditions if isinstance(self.predict, MeanConditions) else self.predict
        only = forward_only(user, len(self.parameters))
        sampling = None if covariance is None else jnp.asarray(covariance)
        return MomentObjective(space, self.predict, weights, data, sampling, forward=forward or only, forward_only=only)


@dataclass(frozen=True)
class MomentConditions:
    """Conditions whose mean over the observations is zero at the true parameters. Their covariance is computed."""

    conditions: Callable[[Array], Array]
    """Returns a row for each observation and a column for each condition, at a vector of all parameters."""
    parameters: Sequence[Parameter]
    names: Sequence[str] | None = None
    """A name for each condition."""
    weights: ArrayLike | None = None
    """Sampling weights. Their scale does not matter."""
    clusters: ArrayLike | None = None
    """A label for each observation. Errors, weights and the bootstrap allow any dependence within a label."""
    user_weights: NDArray | None = None
    """The weight matrix for `weights = "user"`, or that of the first step for `"two-step"`."""

    def averaged(self) -> tuple[MomentProblem, Design]:
        """Return the problem in the means of the conditions, as the data are now, and the design of the sample."""
        each = as_it_is_now(self.conditions, len(self.parameters), "the moment conditions")
        shape = eqx.filter_eval_shape(each, jnp.zeros(len(self.parameters))).shape
        if len(shape) != 2 or shape[0] < max(2, shape[1]):
            raise InputError(
                f"The moment conditions have shape {shape}. Return a row for each observation and a column for each "
                "condition, unsummed."
            )
        names = tuple(self.names or (f"condition[{index}]" for index in range(1, shape[1] + 1)))
        if len(names) != shape[1]:
            raise InputError(f"There are {len(names)} names for {shape[1]} moment conditions.")
        design = Design.of(shape[0], self.weights, self.clusters)
        means = MeanConditions(each, jnp.asarray(design.weights))

        def covariance(values: NDArray) -> NDArray:
            totals = design.totals(np.asarray(means.each(values))) / design.weights.sum()
            return totals.T @ totals

        moments = Moments(names, np.zeros(len(names)), covariance)
        return MomentProblem(means, self.parameters, moments, self.user_weights), design
