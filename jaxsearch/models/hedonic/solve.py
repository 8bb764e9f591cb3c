"""Solving one tenant's problem: backward induction on when to leave, and Newton's method on its tastes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsearch.models.hedonic import equations
from jaxsearch.models.hedonic.equations import Dwelling
from jaxsearch.models.hedonic.parameters import Household, Primitives, Scalar, Tastes
from jaxsearch.models.hedonic.settings import Numerics, Sampling
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.numerics.logistic import softplus_and_sigmoid
from jaxsearch.numerics.solvers.fixed_point import FixedPoint
from jaxsearch.numerics.solvers.newton import Linearisation, find_root
from jaxsearch.programs import jit

_DECADE = 10.0
_COST, _TENURE, _LEVEL = range(3)


class Year(NamedTuple):
    """One year of a stay."""

    tenure: Scalar
    growth: Scalar
    """The rent over the entry rent."""
    age_factor: Scalar
    advantage: Scalar
    """The value of staying less that of leaving, which is the log odds of staying."""
    surplus: Scalar
    """The expected value less that of leaving, which is minus the log probability of leaving."""
    stays: Scalar


class Lifetime(NamedTuple):
    """A stay as it looks at entry."""

    advantage: Scalar
    sums: tuple[Scalar, ...]
    """The expected discounted sum of each of some terms, if the first year is stayed."""
    responses: tuple[Scalar, ...]
    """For pairs of terms, the derivative of one's sum as the other is added to the flow. Their order is immaterial."""


class Tenant(eqx.Module):
    """A household from the year in which it moved in."""

    shared: Primitives
    household: Household
    numerics: Numerics = eqx.field(static=True)
    growth: Float[Array, " year"]
    log_age: Float[Array, " year"]
    last_log_age: Scalar
    """The log of age at the horizon."""

    def __init__(self, shared: Primitives, household: Household, numerics: Numerics) -> None:
        self.shared, self.household, self.numerics = shared, household, numerics
        years = jnp.arange(float(numerics.horizon))
        self.growth = (1 + shared.relative_rent_growth) ** years
        # Under vmap, a scan lays its results out with the year first, as the sweeps read them.
        self.log_age = jax.lax.map(lambda year: jnp.log(household.age - household.tenure + year), years)
        self.last_log_age = jnp.log(household.age - household.tenure + numerics.horizon)

    def scaled_age(self, tenure: Array | float) -> Scalar:
        """Return x at some tenure."""
        return (self.household.age - self.household.tenure + tenure) * (1 / self.shared.age_scale)

    def sweep(self, dwelling: Dwelling, add: Callable[[Any, Year], Any], totals: Any) -> tuple[Any, Year]:
        """Go back from the horizon to entry, passing each year to `add`. Return the totals and every year."""
        p = self.shared

        def earlier(carried: tuple[Array, Array, Any], now: tuple[Array, ...]) -> tuple[Any, Year]:
            (surplus, next_log_age, totals), (tenure, growth, log_age) = carried, now
            x = self.scaled_age(tenure)
            flow = equations.flow_utility(p, dwelling, x, growth)
            advantage = equations.log_odds_of_staying(p, flow, log_age, next_log_age, surplus)
            year = Year(tenure, growth, equations.age_factor(p, x), advantage, *softplus_and_sigmoid(advantage))
            return (year.surplus, log_age, add(totals, year)), year

        years = (jnp.arange(float(self.numerics.horizon)), self.growth, self.log_age)
        (_, _, totals), every = jax.lax.scan(earlier, (jnp.zeros(()), self.last_log_age, totals), years, reverse=True)
        return totals, every

    def lifetime(
        self, dwelling: Dwelling, terms: Callable[[Year], tuple[Array, ...]], pairs: Sequence[tuple[int, int]] = ()
    ) -> Lifetime:
        """Sum `terms` over the stay. `pairs` holds the positions of those whose responses are wanted too."""

        def add(later: tuple[Array, Lifetime], year: Year) -> tuple[Array, Lifetime]:
            stays, (_, sums, responses) = later
            weight = self.shared.discount_factor * stays
            # A term that is added to the flow raises next year's log odds of staying by its sum from that year on.
            responses = tuple(
                weight * (rest + (1 - stays) * sums[a] * sums[b]) for rest, (a, b) in zip(responses, pairs, strict=True)
            )
            sums = tuple(term + weight * rest for term, rest in zip(terms(year), sums, strict=True))
            return year.stays, Lifetime(year.advantage, sums, responses)

        zero = jnp.zeros(())
        count = len(terms(Year(*[zero] * len(Year._fields))))
        return self.sweep(dwelling, add, (zero, Lifetime(zero, (zero,) * count, (zero,) * len(pairs))))[0][1]

    def entry_advantage(self, dwelling: Dwelling) -> Scalar:
        """Return the advantage of staying at entry. It ranks dwellings as their value does, and is never flat."""
        return self.lifetime(dwelling, lambda year: ()).advantage

    def margins(self, dwelling: Dwelling, pairs: Sequence[tuple[int, int]] = ()) -> Lifetime:
        """Sum the three terms whose ratios give m and xbar. They stand at `_COST`, `_TENURE` and `_LEVEL`."""

        def terms(year: Year) -> tuple[Array, ...]:
            cost = equations.marginal_cost(self.shared, dwelling.rent * year.growth) * year.growth
            return cost, year.age_factor * year.tenure, year.age_factor

        return self.lifetime(dwelling, terms, pairs)

    def departures(self, dwelling: Dwelling) -> tuple[Float[Array, " year"], Float[Array, " year+1"]]:
        """Return the probability of leaving at each tenure, and the log probability of reaching it."""
        years, zero = self.sweep(dwelling, lambda totals, year: totals, ())[1], jnp.zeros(())
        log_stays = jnp.append(years.advantage - years.surplus, 0.0)
        return jnp.exp(-years.surplus), jax.lax.scan(lambda total, x: (total + x, total), zero, log_stays)[1]

    def log_likelihoods(self, dwelling: Dwelling) -> dict[Sampling, Scalar]:
        """Return the household's contribution under each way of sampling."""
        seen, limits = self.household, self.numerics

        def add(totals: tuple[Array, ...], year: Year) -> tuple[Array, ...]:
            decision, survival, exposure = totals
            log_stays = year.advantage - year.surplus
            admitted = (year.tenure <= limits.max_tenure) & (year.tenure - seen.tenure <= limits.max_age - seen.age)
            return (
                jnp.where(
                    year.tenure == seen.tenure, seen.moves * -year.surplus + (1 - seen.moves) * log_stays, decision
                ),
                survival + jnp.where(year.tenure < seen.tenure, log_stays, 0.0),
                jnp.where(admitted, 1 + year.stays * exposure, 0.0),
            )

        decision, survival, exposure = self.sweep(dwelling, add, (jnp.zeros(()),) * 3)[0]
        found = (decision, decision + survival - jnp.log(exposure), decision + survival)
        return dict(zip(get_args(Sampling), found, strict=True))

    def dwelling(self, tastes: Tastes) -> Dwelling:
        """Return the household's dwelling under some tastes."""
        return equations.dwelling_utility(self.shared, self.household.attributes, tastes)

    def signs(self, tastes: Tastes) -> dict[str, Bool[Array, ""]]:
        """Return whether each of the three quantities that must be positive is so in every year."""
        p, ends = self.shared, (0, self.numerics.horizon - 1)
        factor = jnp.minimum(*(equations.age_factor(p, self.scaled_age(year)) for year in ends))
        cost = jnp.minimum(*(equations.marginal_cost(p, tastes.entry_rent * self.growth[year]) for year in ends))
        return {"age_factor": factor > 0, "rent_cost": cost > 0, "unobserved_taste": tastes.taste_unobserved > 0}

    def at_maximum(self, tastes: Tastes) -> Bool[Array, ""]:
        """Return whether the value of entering has a negative definite Hessian in the attributes and v.

        With the rent in place of v, attributes move the value in two ways only: through their own curvature, and
        together through the slope of the flow in age. The Hessian is then a diagonal plus a matrix of rank one.
        """
        p, chosen = self.shared, self.dwelling(tastes)
        cost, tenure, weight = self.margins(chosen).sums
        m, tenure = cost / weight, tenure / weight

        def value(change: Array) -> Scalar:
            level = chosen.level + m * change[0] - self.scaled_age(tenure) * change[1]
            return self.entry_advantage(Dwelling(chosen.rent + change[0], level, chosen.slope + change[1]))

        (rent, cross), (_, slope) = jax.jacfwd(jax.jacfwd(value))(jnp.zeros(2))
        own = weight * tastes.taste_scale * p.attribute_curvature
        rank_one = (slope - cross**2 / rent) * jnp.sum((tastes.taste_scale * p.attribute_age) ** 2 / -own)
        return (rent < 0) & jnp.all(own < 0) & (rank_one < 1)

    def willingness_to_pay(self, tastes: Tastes) -> tuple[Float[Array, " attribute"], Float[Array, " attribute"]]:
        """Return this year's rent for a marginal unit, and the entry rent for one more unit for the whole stay."""
        p, z, chosen = self.shared, self.household.attributes, self.dwelling(tastes)
        tenure = self.household.tenure
        rent = chosen.rent * (1 + p.relative_rent_growth) ** tenure
        marginal = equations.marginal_willingness_to_pay(p, z, tastes, self.scaled_age(tenure), rent)
        levels, slopes = equations.marginal_utility(p, z, tastes)
        (target, (cost, tenures, weight), _), limits = self.margins(chosen), self.numerics

        def one_more(unit: tuple[Array, Array, Array]) -> Scalar:
            better = Dwelling(chosen.rent, chosen.level + unit[0], chosen.slope + unit[1])
            found = find_root(
                _indifference,
                (self, better, target),
                unit[2] / chosen.rent,
                tolerance=limits.tolerance,
                max_iterations=limits.max_iterations,
            )
            return jnp.where(found.converged, found.value * chosen.rent, jnp.nan)

        gains = levels + tastes.taste_scale * p.attribute_curvature / 2
        # The rent that offsets the unit if the pattern of moves stays as it is.
        guess = (gains + slopes * self.scaled_age(tenures / weight)) * weight / cost
        return marginal, jax.lax.map(one_more, (gains, slopes, guess))


def _indifference(problem: tuple[Tenant, Dwelling, Array], rise: Array) -> Linearisation:
    tenant, better, target = problem
    advantage, (cost, _, _), _ = tenant.margins(better._replace(rent=better.rent * (1 + rise)))
    size = 1 + jnp.abs(target)
    return (advantage - target) / size, lambda gap: -gap * size / (cost * better.rent)


class Choice(eqx.Module):
    """The first-order conditions of the choice of a dwelling, as a fixed point in two numbers.

    They are m over its rough size, and the mean tenure in decades, so that neither depends on a unit of the data.
    """

    tenant: Tenant
    entry_rent: Scalar
    size: Scalar

    def __init__(self, tenant: Tenant) -> None:
        p = tenant.shared
        self.tenant, self.entry_rent = tenant, tenant.household.entry_rent(p.relative_rent_growth)
        size = jnp.abs(p.rent_linear) + jnp.abs(p.rent_quadratic) * self.entry_rent
        self.size = jax.lax.stop_gradient(size / jnp.abs(equations.age_factor(p, tenant.scaled_age(0.0))))

    def _revealing(self, point: Array) -> tuple[Primitives, Array, Scalar, Scalar, Scalar]:
        tenant = self.tenant
        money_utility, mean_age = self.size * point[0], tenant.scaled_age(_DECADE * point[1])
        return tenant.shared, tenant.household.attributes, self.entry_rent, money_utility, mean_age

    def dwelling(self, point: Array) -> Dwelling:
        """Return the dwelling under the tastes that a point implies."""
        return equations.revealed_dwelling(*self._revealing(point))

    def tastes(self, point: Array) -> Tastes:
        """Return the tastes that a point implies."""
        return equations.revealed_tastes(*self._revealing(point))

    def gap(self, point: Array) -> Array:
        """Return the point less the one that the resulting pattern of moves implies."""
        return point - self._implied(self.tenant.margins(self.dwelling(point)).sums)

    def _implied(self, sums: Sequence[Array]) -> Array:
        return jnp.stack([sums[_COST] / self.size, sums[_TENURE] / _DECADE]) / sums[_LEVEL]

    def linearise(self, point: Array) -> Linearisation:
        """Return `gap` and the inverse of its Jacobian, from one sweep."""
        dwelling, moved = jax.linearize(self.dwelling, point)
        pairs = [(_COST, _TENURE), (_COST, _LEVEL), (_TENURE, _TENURE), (_TENURE, _LEVEL), (_LEVEL, _LEVEL)]
        _, sums, found = self.tenant.margins(dwelling, pairs)
        response = {order: x for pair, x in zip(pairs, found, strict=True) for order in (pair, pair[::-1])}

        def column(direction: Array) -> Array:
            change = moved(direction)
            level = change.level + change.slope * self.tenant.scaled_age(0.0)
            slope = change.slope / self.tenant.shared.age_scale
            changes = tuple(level * response[k, _LEVEL] + slope * response[k, _TENURE] for k in range(len(sums)))
            return direction - jax.jvp(self._implied, (sums,), (changes,))[1]

        (a, c), (b, d) = map(column, jnp.eye(2))
        gap = point - self._implied(sums)
        return gap, lambda y: jnp.stack([d * y[0] - b * y[1], a * y[1] - c * y[0]]) / (a * d - b * c)

    def solve(self, near: Array | None = None) -> FixedPoint:
        """Find the fixed point by Newton's method. Plain iteration overshoots it for many households.

        `near` is the fixed point at other parameters, or NaN.
        """
        limits = self.tenant.numerics
        sign = jnp.sign(equations.marginal_cost(self.tenant.shared, self.entry_rent))
        start = jnp.stack([0.95 * sign, jnp.full_like(self.size, 0.3)])
        # Two damped steps cost about as much as one of Newton's, and save the slowest households two.
        gap, damped = jax.lax.stop_gradient(self).gap, jnp.array(2)
        if near is not None:
            start, damped = jnp.where(jnp.isnan(near), start, near), jnp.where(jnp.isnan(near[0]), 2, 0)
        start = jax.lax.fori_loop(0, damped, lambda _, point: point - gap(point) / 2, jax.lax.stop_gradient(start))
        return find_root(
            Choice.linearise, self, start, tolerance=limits.tolerance, max_iterations=limits.max_iterations
        )


@jit
def recover_tastes(shared: Primitives, households: Household, numerics: Numerics) -> tuple[Tastes, Array, Array, Array]:
    """Return each household's tastes (NaN if unsolved), whether they were found, the residual and the iterations."""

    def one(household: Household) -> tuple[Tastes, Array, Array, Array]:
        root = (choice := Choice(Tenant(shared, household, numerics))).solve()
        tastes = choice.tastes(root.value * jnp.where(root.converged, 1.0, jnp.nan))
        return tastes, root.converged & jnp.isfinite(tastes.taste_scale), root.residual, root.iterations

    return map_blocks(one, households)
