"""Solving for wages and costs of living, and for each location's response to its own productivity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.core.model import Outcomes, Solution
from jaxsearch.models.regions import equations
from jaxsearch.models.regions.parameters import Numerics, Parameters, Places
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point
from jaxsearch.programs import jit

# A pass reads four matrices, so a long history costs little beside it, and a closed border needs one.
_MEMORY = 20
# The most that extrapolation may add to a step, in logs.
_REACH = 2.0


class Equilibrium(Solution):
    """The unknowns at which the markets for goods and housing clear."""

    wage: Places
    cost_of_living: Places


def accelerated(step: Callable[[Array], Array], start: Array, numerics: Numerics, margin: float = 1) -> FixedPoint:
    """Find a fixed point by Anderson's method, within the tolerance over `margin`."""
    tolerance, passes = numerics.tolerance / margin, numerics.max_iterations
    return fixed_point(step, start, tolerance=tolerance, max_iterations=passes, memory=_MEMORY, reach=_REACH)


def solve_equilibrium(model: Parameters) -> Equilibrium:
    """Clear every market. The links are formed once, and a pass multiplies four vectors by them."""
    link, start = equations.links(model), jax.lax.stop_gradient(jnp.stack(model.start))
    # Each log price is scaled by the slope of its own gap. A step is then the gap, which the tolerance is about.
    slopes = jnp.stack([model.substitution_elasticity, 1 + equations.congestion(model) * model.frechet_shape])

    def prices(state: Array) -> Array:
        return start * jnp.exp(state / slopes[:, None])

    def step(state: Array) -> Array:
        wage, living = prices(state)
        return state + jnp.stack(equations.gaps(model, equations.economy(model, link, wage, living), wage, living))

    found = accelerated(step, jnp.zeros_like(start), model.numerics)
    return Equilibrium(found.converged, found.residual, found.iterations, *prices(found.value))


@jit(title="the elasticities")
def own_elasticities(model: Parameters, solution: Equilibrium) -> Outcomes:
    """Return d log(outcome) / d log(productivity) within each location, from one factorisation for them all."""
    link, none = equations.links(model), jnp.zeros_like(solution.wage)

    def moved(*logs: Places) -> tuple[Array, Array]:
        levels = (solution.wage, solution.cost_of_living, model.productivity)
        wage, living, productivity = (level * jnp.exp(log) for level, log in zip(levels, logs, strict=True))
        found = equations.economy(model.replace(productivity=productivity), link, wage, living)
        own = jnp.stack([found.employment, found.residents, wage, found.housing_price])
        return jnp.concatenate(equations.gaps(model, found, wage, living)), jnp.log(own)

    # Taking one argument at a time skips the products of matrices that it does not enter.
    by_wage, by_living, by_productivity = (jax.jacfwd(moved, argument)(none, none, none) for argument in range(3))
    wage, living = jnp.split(jnp.linalg.solve(jnp.hstack([by_wage[0], by_living[0]]), -by_productivity[0]), 2)
    own = jnp.where(solution.converged, jnp.sum(by_wage[1] * wage.T + by_living[1] * living.T, axis=2), jnp.nan)
    return Outcomes("location", dict(zip(("employment", "residents", "wage", "housing_price"), own, strict=True)))
