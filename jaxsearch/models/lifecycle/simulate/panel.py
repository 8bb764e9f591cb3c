"""Simulated lives, in which every choice and every lottery is drawn."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.models.lifecycle import equations
from jaxsearch.models.lifecycle.equations import Policy, Terms, cash_at
from jaxsearch.models.lifecycle.households import plan_life
from jaxsearch.models.lifecycle.parameters import Parameters, Unknowns
from jaxsearch.models.lifecycle.solve import LifecycleSolution
from jaxsearch.programs import jit


@dataclass(frozen=True)
class Lives:
    """A cohort. Arrays are by age and household, except the last two.

    Death is independent of all else, so every life is followed to the last age and `alive` marks how much of it counts.
    """

    alive: NDArray
    unemployed: NDArray
    moved: NDArray
    place: NDArray
    kind: NDArray
    consumption: NDArray
    wealth: NDArray
    type: NDArray
    inheritance: NDArray


class Generations(NamedTuple):
    """Parents, and one child of each."""

    parents: Lives
    children: Lives
    birthplace: NDArray


class _Rules(NamedTuple):
    terms: Terms
    policies: Policy
    entry_status: NDArray
    child_ability: NDArray
    schooling: NDArray
    population: NDArray


@jit(title="the households' rules", calls=4)
def _rules(model: Parameters, unknowns: Unknowns) -> _Rules:
    terms = equations.stationary_terms(model, unknowns)
    schooling = equations.education_law(model, equations.education_index(model, unknowns))
    laws = (equations.entry_status(model), equations.child_ability(model), schooling, model.population)
    return _Rules(terms, plan_life(model, terms, cash_at(model, terms))[1], *laws)  # type: ignore[arg-type]


def _draw(generator: np.random.Generator, laws: NDArray | Array, rows: NDArray) -> NDArray:
    """Draw a column from each of these rows of a table of weights, without copying a row for each draw."""
    totals = np.cumsum(np.maximum(laws, 0), axis=1)
    # Adding its number to each row's distribution function lets one sorted array hold them all.
    stacked = totals / np.maximum(totals[:, -1:], 1e-300) + np.arange(len(laws))[:, None]
    found = np.searchsorted(stacked.ravel(), rows + generator.random(len(rows)), side="right")
    return np.minimum(found - rows * laws.shape[1], laws.shape[1] - 1)


def _lottery(generator: np.random.Generator, nodes: NDArray, amounts: NDArray | Array) -> NDArray:
    position = np.interp(amounts, nodes, np.arange(len(nodes)))
    return position.astype(int) + (generator.random(len(amounts)) < position % 1)


def _live(
    model: Parameters, rules: _Rules, types: NDArray, inherited: NDArray, generator: np.random.Generator
) -> Lives:
    terms, policies, nodes, count = rules.terms, rules.policies, model.grid.nodes, len(types)
    kinds, type_count, _, places, points = model.shape
    worth, liquid, value = (x[:, 0, 0] for x in (terms.opening.worth, terms.opening.liquid, terms.opening.owned_value))
    kind, place, node = np.zeros((3, count), dtype=int)
    employed, history = rules.entry_status[0, types, 0, 0, 0], []
    for age in range(len(model.calendar.ages)):
        status = (generator.random(count) >= employed).astype(int)
        if age == model.calendar.inheritance:
            node = _lottery(generator, nodes, nodes[node] + nodes[inherited] / (1 + terms.opening.rate))
        moves = (generator.random(count) >= policies.stay[age, kind, types, status, place, node]) | (age == 0)
        # Entrants hold the first node of a rented dwelling, which is worth nothing.
        sale = _lottery(generator, nodes, worth[kind, place, node])
        options = policies.dwelling[age].transpose(1, 2, 4, 0, 3).reshape(-1, kinds * places)
        dwelling = _draw(generator, options, np.ravel_multi_index((types, status, sale), (type_count, 2, points)))
        kind, place = np.where(moves, dwelling // places, kind), np.where(moves, dwelling % places, place)
        cash = np.where(moves, nodes[sale] - value[kind, place, 0], liquid[kind, place, node])
        cash += terms.income[age, 0, types, status, place, 0] + terms.flow[kind, types, 0, place, 0]
        cash_node = _lottery(generator, nodes[1:], cash)
        saving, state = policies.saving, (age, kind, types, status, place)
        pair, later = saving.pair[age, kind, cash_node], saving.node[state]
        weights = np.exp(pair + later + saving.cash[(*state, cash_node)][:, None]) if saving.in_logs else pair * later
        node = _draw(generator, weights, np.arange(count))
        history.append((status == 1, moves, place, kind, nodes[1:][cash_node] - nodes[node], worth[kind, place, node]))
        employed = terms.employed_next[0, types, status, place, 0]
    alive = generator.random(count) < (rules.population / rules.population[0])[:, None]
    unemployed, *rest = map(np.array, zip(*history, strict=True))
    unemployed &= np.array(model.calendar.working)[:, None]
    return Lives(alive, unemployed, *rest, type=types, inheritance=nodes[inherited])  # type: ignore[misc]


def simulate_generations(model: Parameters, solution: LifecycleSolution, households: int, seed: int = 0) -> Generations:
    """Draw a stationary cohort of parents, and a child of each.

    A child is born where its parent lives at a parent age drawn by population. As in the equilibrium, it inherits a
    draw from the estates of its parent's type, and not that parent's own estate.
    """
    rules: _Rules = jax.device_get(_rules(model, solution.unknowns))
    unknowns, estate_law = jax.device_get((solution.unknowns, solution.period.legacy.estate_law))
    generator, everyone = np.random.default_rng(seed), np.zeros(households, dtype=int)
    types = _draw(generator, unknowns.type_shares[None], everyone)
    parents = _live(model, rules, types, _draw(generator, unknowns.inheritance_law, types), generator)
    birth = _draw(generator, (rules.population * model.calendar.parent)[None], everyone)
    birthplace, ability = parents.place[birth, np.arange(households)], _draw(generator, rules.child_ability, types)
    schooling = rules.schooling.reshape(-1, model.education_levels)
    education = _draw(generator, schooling, ability * len(model.neighbourhoods) + birthplace)
    inherited = _draw(generator, estate_law, types)
    children = _live(model, rules, ability * model.education_levels + education, inherited, generator)
    return Generations(parents, children, birthplace)
