"""Minus a weighted log-likelihood, and its quadratic model from the scores (Berndt, Hall, Hall and Hausman, 1974)."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.inference.search.objective import Objective, Point, defined
from jaxsearch.numerics.batches import on_cpu
from jaxsearch.programs import ahead, jit


class WarmStarted(eqx.Module):
    """Contributions whose solver can start from the solution at other parameters. That changes only its work."""

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " observation"]:
        """Return each observation's log-likelihood."""

    @abc.abstractmethod
    def scores(self, parameters: Float[Array, " parameter"]) -> Float[Array, "observation parameter"]:
        """Return each observation's gradient."""

    @abc.abstractmethod
    def solved_at(self, parameters: NDArray) -> Self:
        """Return these contributions, set to start from the solution at some parameters."""


@dataclass(frozen=True, kw_only=True)
class Scored(Point):
    """A log-likelihood around a point. Its `unit` is the root of the dispersion."""

    scores: Float[NDArray, "observation free"]
    solved: WarmStarted | None = None
    """The contributions, if they can start from their solution at this point."""

    @property
    def value(self) -> float:
        """The weighted log-likelihood."""
        return -self.loss

    def describe(self) -> str:
        return f"log-likelihood {self.value:,.4f}, {self.distance:.2g} from the maximum"


class LikelihoodObjective(Objective):
    """Minus the weighted log-likelihood."""

    contributions: Callable[[Array], Array]
    scores: Callable[[Array], Array] | None
    weights: Float[Array, " observation"]
    first_step: Callable[[Array], Array] | None
    first_places: Int[Array, " first"]
    """Where the first step's results go among the parameters."""
    by_scores: bool = eqx.field(static=True, default=False)
    """Whether gradients are sums of the model's own scores, so that no reverse pass is compiled."""

    def __call__(self, values: Float[Array, " parameter"]) -> Float[Array, ""]:
        return -self.weights @ self._present(self.contributions(values))

    def _present(self, rows: Array) -> Array:
        """Zero the rows of observations without weight, whose contributions may be undefined."""
        return jnp.where(self.weights.reshape(-1, *[1] * (rows.ndim - 1)) > 0, rows, 0.0)

    def resampled(self, draw: Float[Array, " observation"] | float) -> "LikelihoodObjective":
        """Multiply the weights by `draw`, and take the first step with the new ones."""
        weights, start = self.weights * draw, self.space.start
        if self.first_step is not None:
            start = start.at[self.first_places].set(self.first_step(weights))
        return eqx.tree_at(lambda old: (old.weights, old.space.start), self, (weights, start))

    @jit
    def each(self, values: Float[Array, " parameter"] | NDArray) -> Float[Array, " observation"]:
        """Return the contributions at a vector of all parameters."""
        return self._present(self.contributions(jnp.asarray(values)))

    @jit
    def _scores(self, values: NDArray) -> Float[Array, "observation column"]:
        """Return the scores of all parameters if the model computes them, and otherwise of the free ones."""
        if self.scores is not None:
            return self._present(self.scores(jnp.asarray(values)))
        _, slope = jax.linearize(self.contributions, jnp.asarray(values))
        directions = jnp.eye(values.size)[self.space.free]
        # A CPU core is fastest on one column, which fits its cache.
        return self._present((jax.lax.map(slope, directions) if on_cpu() else jax.vmap(slope)(directions)).T)

    def loss(self, x: NDArray) -> float:
        return self._total(np.asarray(self.each(self.space.whole(x))))

    def _total(self, each: NDArray) -> float:
        return -float(np.asarray(self.weights) @ each) if np.isfinite(each).all() else np.nan

    def compile_ahead(self, x: NDArray, gradients: bool) -> None:
        ahead(lambda: LikelihoodObjective._scores.prepare(self, self.space.whole(x)))
        super().compile_ahead(x, gradients and not self.by_scores)

    def loss_and_gradient(self, values: NDArray) -> tuple[float, NDArray]:
        if not self.by_scores:
            return super().loss_and_gradient(values)
        return self._total(np.asarray(self.each(values))), -np.asarray(self.weights) @ np.asarray(self._scores(values))

    def starting_from(self, point: Point | None) -> "LikelihoodObjective":
        return self._with(point.solved) if isinstance(point, Scored) and point.solved else self

    def _with(self, solved: WarmStarted) -> "LikelihoodObjective":
        return replace(self, contributions=solved, scores=None if self.scores is None else solved.scores)

    def at(self, x: NDArray, near: Point | None = None) -> Point | None:
        if not isinstance(contributions := self.starting_from(near).contributions, WarmStarted):
            return self._linearised(x, near)
        solved = contributions.solved_at(self.space.whole(x))
        point = self._with(solved)._linearised(x, near)
        return point and replace(point, solved=solved)

    def _linearised(self, x: NDArray, near: Point | None) -> Scored | None:
        each, weights = np.asarray(self.each(values := self.space.whole(x))), np.asarray(self.weights)
        if not np.isfinite(loss := self._total(each)):
            return None
        scores = np.asarray(self._scores(values))
        scores = scores if self.scores is None else self.space.part(scores)
        shared = {"space": self.space, "x": x, "loss": loss, "gradient": -weights @ scores, "scores": scores}
        point = Scored(**shared, root=scores * np.sqrt(weights)[:, None], unit=1.0, noise=1.0)
        if not defined(point):
            return None
        guess = min(near.unit**2 if near else np.inf, float(np.std(each)) or 1.0)
        dispersion = self._dispersion(point, guess, near.unit**2 if near and near.distance < 5 else 0.0)
        # Where the likelihood is straight, the measurement has no limit and would make any distance look short.
        unit = min(dispersion, float(weights @ np.abs(each)) or np.inf) ** 0.5
        return replace(point, root=point.root / unit, unit=unit, noise=unit)

    def _dispersion(self, point: Scored, guess: float, confirmed: float) -> float:
        """Measure the ratio of the scores' outer products to the curvature, along one direction.

        It is 1 at the truth of a correct likelihood. In a pseudo-likelihood it has the unit of the observations, and
        dividing by it frees steps and verdicts of that unit. `confirmed` is its value at a point nearby, or 0.
        """
        elasticity = point.size * np.minimum(point.reach, np.abs(point.x)) * point.moving
        firm = point.moving & (elasticity >= np.median(elasticity))
        inward = np.where(point.space.bounded, np.sign(point.room[0] + point.room[1]), -np.sign(point.gradient))
        direction = np.where(firm, np.where(inward == 0, 1.0, inward) * point.own_error, 0.0)
        if not (length := float(np.linalg.norm(point.root @ direction))) > 1e-3:
            direction, length = direction * (np.arange(firm.size) == np.argmax(firm * (1 + elasticity))), 1.0
        direction, reach, before = direction / length, 0.3 * guess, None
        rounding = 1e-12 * (abs(point.loss) + np.abs(point.gradient) @ np.abs(point.x))
        for _ in range(60 * firm.any()):
            # No further than half the way to any bound, with the direction kept.
            ahead = np.where(direction > 0, point.room[1], point.room[0])[direction != 0] / direction[direction != 0]
            cramped, reach = reach >= ahead.min() / 2, min(reach, ahead.min() / 2)
            bend = abs(self.loss(point.x + reach * direction) - point.loss - reach * point.gradient @ direction)
            if not np.isfinite(bend):
                reach, direction, before = reach / 10, -direction, None
            elif bend <= rounding:
                if before or cramped:
                    break
                reach *= 100
            else:
                found = reach**2 / (2 * bend)
                # A long step also sees the loss flatten, so a measurement counts once a shorter one repeats it.
                if 0.7 < found / (before or confirmed or np.inf) < 1.4:
                    return found
                reach, before, confirmed = min(reach / 10, 0.3 * found), found, 0.0
        return before or guess
