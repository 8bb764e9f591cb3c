"""How much of the inequality of wealth at each age comes from ability, birthplace and inheritance (Table 3.6)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle import equations
from jaxsearch.models.lifecycle.accounts import ratio
from jaxsearch.models.lifecycle.equations import Terms, cash_at, decide, expect_status
from jaxsearch.models.lifecycle.households import checkpointed, draw_status, expect
from jaxsearch.models.lifecycle.parameters import ByAge, ByState, Parameters
from jaxsearch.models.lifecycle.solve import LifecycleSolution


def mean_wealth(model: Parameters, terms: Terms, solution: LifecycleSolution) -> Float[Array, "age type inherited"]:
    """Return mean wealth at each age, by type and by the node that is inherited.

    Expected wealth at every later age is carried back to the age of inheritance, which costs less than following one
    cohort for each node.
    """
    first, worth, nodes = model.calendar.inheritance, terms.closing.worth, model.shape[-1]
    ages = jnp.arange(first, len(model.calendar.ages))

    def step(later: tuple[ByState, Array], age: Array) -> tuple[tuple[ByState, Array], None]:
        cash = cash_at(model, terms, age)
        value, policy = decide(model, terms, age, cash, later[0])

        def one(target: tuple[Array, ByState]) -> ByState:
            return expect(terms, cash, policy, jnp.where(target[0] == age, worth, expect_status(terms, target[1])))

        return (value, jax.lax.map(one, (ages, later[1]))), None

    last = (jnp.zeros(model.shape), jnp.zeros((len(ages), *model.shape)))
    expected = jax.lax.scan(checkpointed(model, step), last, ages, reverse=True)[0][1]
    young = solution.distribution[:first]
    joint = jnp.einsum("htsnk,ahtsnj->atkj", draw_status(terms.employed_next, young[-1]), expected)
    arrival = model.grid.dense(equations.inheritance_lottery(model, terms.opening.rate))
    before = jnp.sum(young * worth, axis=(1, 3, 4, 5))[:, :, None].repeat(nodes, axis=2)
    totals = jnp.concatenate([before, jnp.einsum("atkj,lkj->atl", joint, arrival)])
    return ratio(totals, solution.unknowns.type_shares[None, :, None])


def decompose(model: Parameters, terms: Terms, solution: LifecycleSolution) -> dict[str, ByAge]:
    """Return the variance of mean wealth given each source alone, over the sum for the first three.

    Ability, birthplace and inheritance are drawn independently, from their stationary laws.
    """
    unknowns, abilities = solution.unknowns, len(model.ability_levels)
    ability, place = unknowns.type_shares.reshape(abilities, -1).sum(axis=1), solution.period.census.parents.sum(axis=0)
    node = unknowns.type_shares @ unknowns.inheritance_law
    schooling = equations.education_law(model, equations.education_index(model, unknowns))
    law = ability[:, None, None] * place[None, :, None] * schooling
    wealth = mean_wealth(model, terms, solution).reshape(-1, abilities, model.education_levels, len(node))
    by_type = wealth @ node

    def variance(means: Float[Array, "age value"], weights: Array) -> ByAge:
        return (means - (means @ weights)[:, None]) ** 2 @ weights

    def given(axis: str) -> ByAge:
        weights = jnp.einsum(f"jne->{axis}", law)
        return variance(ratio(jnp.einsum(f"jne,aje->a{axis}", law, by_type), weights[None, :]), weights)

    bequest = variance(jnp.einsum("jne,ajel->al", law, wealth), node)
    bequest = jnp.where(jnp.arange(len(bequest)) < model.calendar.inheritance, 0.0, bequest)
    parts = {"ability": given("j"), "birth_neighbourhood": given("n"), "bequest": bequest}
    total = sum(parts.values())
    # Where no source moves wealth by more than rounding, there is nothing to share out.
    varies = total > 1e-16 * by_type.max(axis=(1, 2)) ** 2
    parts["education"] = given("e")
    return {name: jnp.where(varies, part / jnp.where(varies, total, 1.0), jnp.nan) for name, part in parts.items()}
