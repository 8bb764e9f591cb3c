"""Drawing a survey: entrants choose dwellings, stay for a while, and are interviewed."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.hedonic.model import Hedonic, HedonicSolution
from jaxsearch.models.hedonic.parameters import Household, Primitives
from jaxsearch.models.hedonic.settings import Numerics, Simulate
from jaxsearch.models.hedonic.solve import Choice, Tenant
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.programs import jit

ATTRIBUTES = ("rooms", "room_size", "two_bathrooms", "city_size", "distance")
"""What the synthetic entrants' dwellings have."""

Entrants = Callable[[np.random.Generator, int], Household]
"""Draws households at tenure 0."""

_AT_ONCE = 4096
_YOUNGEST = 18


def check_synthetic(names: Sequence[str], limits: Numerics) -> None:
    """Refuse a model for which the built-in laws of entrants say nothing."""
    if unknown := [name for name in names if name not in ATTRIBUTES]:
        raise InputError(
            f"Synthetic entrants have {listing(ATTRIBUTES)}, and no {listing(unknown)}. "
            'Set simulate.entrants = "sample".'
        )
    if limits.max_age < _YOUNGEST:
        raise InputError(f"Synthetic entrants are at least {_YOUNGEST}, which is above numerics.max_age. Raise it.")


def synthetic_entrants(names: Sequence[str], prices: NDArray, generator: np.random.Generator, count: int) -> Household:
    """Draw ages, dwellings and rents like those of French tenants, with quality that falls as attributes rise."""
    normal = partial(generator.standard_normal, count)
    age = np.minimum(_YOUNGEST + np.floor(generator.gamma(1.8, 8, count)), 64)
    rooms = np.clip(np.round(2.3 + 0.025 * (age - 32) + 1.2 * normal()), 1, 7)
    columns = {
        "rooms": rooms,
        "room_size": np.clip(2.3 * np.exp(0.25 * normal()), 1, 5),
        "two_bathrooms": generator.random(count) < 0.03 * rooms,
        "city_size": np.minimum(np.exp(0.7 * normal()), 5),
        "distance": np.minimum(generator.gamma(2, 1.5, count), 12),
    }
    attributes = np.column_stack([columns[name] for name in names]).astype(float)
    value = attributes @ prices
    return Household(age, 0 * age, 0 * age, np.maximum(value - 0.3 * (value - 5.5) + normal(), 1.5), attributes)


def sample_entrants(model: Hedonic, baseline: HedonicSolution) -> Entrants:
    """Draw the survey's own households as they were at entry.

    A cross-section holds each kind of entrant in proportion to its expected years in the window, so the draw divides
    by those.
    """
    seen = jax.device_get(model.households)
    entry = Household(
        seen.age - seen.tenure, 0 * seen.age, 0 * seen.age, np.asarray(baseline.tastes.entry_rent), seen.attributes
    )
    survival = np.asarray(_stays(baseline.primitives, baseline.primitives, entry, model.numerics)[1])
    odds = np.asarray(model.weights) / np.sum(survival * _window(entry.age, model.numerics), axis=1)

    def draw(generator: np.random.Generator, count: int) -> Household:
        rows = generator.choice(len(odds), count, p=odds / odds.sum())
        return Household(*(column[rows] for column in entry))

    return draw


@jit
def _stays(
    at_entry: Primitives, later: Primitives, entrants: Household, numerics: Numerics
) -> tuple[Array, Array, Array]:
    def one(household: Household) -> tuple[Array, Array, Array]:
        root = (choice := Choice(Tenant(at_entry, household, numerics))).solve()
        tenant = Tenant(later, household, numerics)
        leaves, log_survival = tenant.departures(tenant.dwelling(choice.tastes(root.value)))
        return leaves, jnp.exp(log_survival[:-1]), root.converged

    return map_blocks(one, entrants)


def _window(entry_age: NDArray, limits: Numerics) -> NDArray:
    years = np.arange(limits.horizon)
    return (years <= limits.max_tenure) & (entry_age[:, None] + years <= limits.max_age)


def draw_survey(
    entrants: Entrants,
    names: Sequence[str],
    at_entry: Primitives,
    later: Primitives,
    numerics: Numerics,
    settings: Simulate,
) -> pd.DataFrame:
    """Return a `households` table. Tastes follow from the choice under `at_entry`, and moves from `later`."""
    generator, rows, parts, count = np.random.default_rng(settings.seed), np.arange(_AT_ONCE), [], 0
    while count < settings.households:
        drawn = entrants(generator, _AT_ONCE)
        leaves, survival, solved = map(np.asarray, _stays(at_entry, later, drawn, numerics))
        if not (solved.all() and np.isfinite(survival).all()):
            raise ConvergenceError("No tastes were found for some simulated entrants. Check the `admissibility` table.")
        window, luck = _window(np.asarray(drawn.age), numerics), generator.random((2, _AT_ONCE))
        if settings.sampling == "stock":
            tenure = generator.integers(numerics.max_tenure + 1, size=_AT_ONCE)
            kept = window[rows, tenure] & (luck[0] < survival[rows, tenure])
            moves = luck[1] < leaves[rows, tenure]
        else:
            tenure, kept = np.sum(window & (luck[0][:, None] < survival), axis=1) - 1, window[:, 0]
            moves = luck[0] >= (survival * (1 - leaves))[rows, tenure]
        rent = drawn.rent * (1 + float(later.relative_rent_growth)) ** tenure
        columns = {"age": drawn.age + tenure, "tenure": tenure, "moves": moves.astype(int), "rent": rent}
        parts.append(pd.DataFrame(columns | dict(zip(names, drawn.attributes.T, strict=True)))[kept])
        count += kept.sum()
    survey = pd.concat(parts, ignore_index=True).head(settings.households)
    survey.insert(0, "household", [f"h{index + 1:0{len(str(len(survey)))}}" for index in range(len(survey))])
    return survey


def simulate(model: Hedonic, solution: HedonicSolution, baseline: HedonicSolution, settings: Simulate) -> Frames:
    """Survey a model's tenants. Under a counterfactual the entrants, and their tastes, are those of the baseline."""
    names, before = model.attribute_names, baseline.primitives
    if settings.entrants == "sample":
        entrants = sample_entrants(model, baseline)
    else:
        check_synthetic(names, model.numerics)
        entrants = partial(synthetic_entrants, names, np.asarray(before.attribute_prices))
    survey = draw_survey(entrants, names, before, solution.primitives, model.numerics, settings)
    means = survey[["moves", "tenure", "age", "rent"]].mean().add_prefix("mean_")
    return {"survey": survey, "survey_summary": means.rename({"mean_moves": "share_moving"}).to_frame().T}
