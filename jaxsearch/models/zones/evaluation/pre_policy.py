"""Step 4: the offer rates before the policy, from earlier counts of firms and earlier moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.tables import Column
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import key_columns, solve
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.zones.evaluation.determinants import Determinants, pair_frame, pair_terms
from jaxsearch.models.zones.inputs import as_array, read_keyed, read_moves, read_parameter
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution
from jaxsearch.models.zones.parameters import LOCATIONS
from jaxsearch.models.zones.settings import Evaluation
from jaxsearch.programs import jit

EARLIER_TABLES = ("earlier_firm_counts", "earlier_firm_moves", "earlier_moves")
# The search for the zone's earlier mu, in logs and relative to the centre's.
_GRID, _DIFFERENCE, _LONGEST_STEP = np.linspace(-7.0, 2.0, 37), 1e-3, 0.25
# Half the 95% point of a chi-square with one degree of freedom.
_RIVAL = 1.92


class Earlier(NamedTuple):
    """What is seen before the policy."""

    firms: Float[NDArray, "market skill location"]
    firm_moves: Float[NDArray, "market origin destination"]
    """Firms by their location in one year and in the next."""
    moves: NDArray


def read_earlier(inputs: Inputs, model: Zones) -> Earlier:
    """Read the three tables."""
    axes, labels = ("market", "origin", "destination"), {**model.labels, "origin": LOCATIONS, "destination": LOCATIONS}
    table = read_keyed(inputs, "earlier_firm_moves", axes, Column("count", bounds=NON_NEGATIVE))
    firm_moves, moves = as_array(table, "count", axes, labels), read_moves(inputs, "earlier_moves", model.labels)
    if (empty := ~firm_moves.any((1, 2))).any():
        raise InputError(f"{table.origin} counts no firm in {model.markets[empty.argmax()]!r}. List stayers too.")
    try:
        model.replace(count=moves, from_moves=True, offer_source="given").validate()
    except InputError as error:
        raise InputError(f"earlier_moves: {error}") from None
    return Earlier(read_parameter(inputs, "earlier_firm_counts", "firms", model.labels), firm_moves, moves)


@jit
def firm_flows(model: Zones, size: Array, zone_effect: NDArray) -> Float[Array, "market origin destination"]:
    """Return the yearly numbers of firms that stay and go, if the zone's agglomeration effect were this one."""
    choices = model.replace(agglomeration=model.agglomeration.at[:, 1].set(zone_effect)).firm_choices(size)
    number = model.mass[..., None] * jnp.exp(choices.log_law)
    stays, goes = ((number * jax.nn.sigmoid(sign * choices.go_odds)).sum((1, 2)) for sign in (-1, 1))
    return jnp.stack([stays[:, 0], goes[:, 0], goes[:, 1:].sum(1), stays[:, 1:].sum(1)], axis=1).reshape(-1, 2, 2)


def before_and_after(
    model: Zones, after: ZonesSolution, determinants: Determinants, earlier: Earlier, settings: Evaluation
) -> Stage:
    """Alternate between the earlier steady state, its mu and xi, and the offer rates that they predict.

    `model` has given offers. The centre's mu is held, since moves tell only how the two locations differ.
    """
    centre, rates = np.asarray(model.agglomeration)[:, 0], np.asarray(model.offer_rate)
    old = {"relief_scale": np.float64(0), "firms": earlier.firms, "count": earlier.moves}
    then = model.replace(from_moves=True, **{name: jnp.asarray(x) for name, x in old.items()})
    moving = [name for name in determinants.terms if settings.unemployment_feedback or name != "unemployment_rate"]
    now = determinants.fit.predict({name: determinants.terms[name] for name in moving} or {"": determinants.rates})

    def log_likelihood(solution: ZonesSolution, log_ratio: NDArray | float) -> NDArray:
        flows = np.asarray(firm_flows(then, solution.firm_size, centre * np.exp(log_ratio))) + 1e-300
        return np.sum(earlier.firm_moves * np.log(flows / flows.sum(-1, keepdims=True)), axis=(1, 2))

    shift, log_ratio = np.zeros_like(now), np.zeros(0)
    for passes in range(1, settings.max_iterations + 1):  # noqa: B007
        shifted = rates.copy()
        shifted[..., :2, :2] *= np.exp(shift)[:, None, None]
        solution = solve(then := then.replace(offer_rate=jnp.asarray(shifted)))
        if not log_ratio.size:
            log_ratio = _GRID[np.argmax([log_likelihood(solution, x) for x in _GRID], axis=0)]
        low, middle, high = (log_likelihood(solution, log_ratio + step * _DIFFERENCE) for step in (-1, 0, 1))
        slope, curvature = (high - low) / (2 * _DIFFERENCE), (2 * middle - high - low) / _DIFFERENCE**2
        step = np.clip(slope / np.maximum(curvature, 1e-12), -_LONGEST_STEP, _LONGEST_STEP)
        step = np.clip(log_ratio + step, _GRID[0], _GRID[-1]) - log_ratio
        log_ratio = log_ratio + step
        then = then.replace(agglomeration=jnp.asarray(np.column_stack([centre, centre * np.exp(log_ratio)])))
        terms = pair_terms(then, solution)
        # A market that explodes is kept finite, and fails the test below.
        target = determinants.fit.predict({name: terms[name] for name in moving} or {"": now}) - now
        residual = np.maximum(np.abs(target - shift).max((1, 2)), np.abs(step))
        if not (residual > settings.tolerance).any():
            break
        shift = np.clip(np.nan_to_num(target), -10, 10)

    profile = np.array([log_likelihood(solution, x) for x in _GRID])
    padded = np.pad(profile, ((1, 1), (0, 0)), constant_values=-np.inf)
    peaks = (profile >= padded[:-2]) & (profile >= padded[2:]) & (np.abs(_GRID[:, None] - log_ratio) > 0.5)
    settled = (residual <= settings.tolerance) & np.asarray(then.solved_markets(solution))
    doubts = [~settled, np.isin(log_ratio, _GRID[[0, -1]]), (peaks & (profile > middle - _RIVAL)).any(0)]
    status = np.select(doubts, ["not settled", "mu at the end of its range", "another mu fits as well"], "settled")
    error = np.where(status == "settled", np.maximum(curvature, 1e-300) ** -0.5, np.nan)
    tables = _tables(model, determinants.rates, shift, (terms, pair_terms(model, after)), status, error)
    stage = Stage(tables, {"residual": float(np.nan_to_num(residual, nan=1e300).max()), "iterations": passes})
    names = np.array(model.markets, dtype=object)
    for doubt in sorted(set(status) - {"settled", "not settled"}):
        stage.warnings.append(
            f"The earlier firm moves of {listing(names[status == doubt])} are weak evidence: {doubt}."
        )
    if not settled.all():
        stage.failure = (
            f"The earlier offer rates of {listing(names[~settled])} did not settle in {passes} passes. Raise "
            "evaluation.max_iterations, or set evaluation.unemployment_feedback = false: unemployment is itself a "
            "function of the offer rates, so that loop can explode."
        )
    return stage


def _tables(
    model: Zones, rates: NDArray, shift: NDArray, terms: tuple[dict, dict], status: NDArray, error: NDArray
) -> dict[str, pd.DataFrame]:
    blank = np.where(status == "not settled", np.nan, 0.0)[:, None, None]
    pairs = pair_frame(model, before=rates * np.exp(shift + blank), after=rates, log_change=blank - shift)
    places = pd.DataFrame(key_columns(("market", "location"), model.labels))
    for name in ("firm_share", "agglomeration", "neighbourhood_effect", "unemployment_rate"):
        for when, values in (("before", terms[0][name] + blank), ("after", terms[1][name])):
            places[f"{name}_{when}"] = np.diagonal(values, axis1=1, axis2=2).ravel()
    places["log_agglomeration_before_std_error"] = np.column_stack([np.nan * error, error]).ravel()
    return {"before_after": pairs.assign(status=status.repeat(4)), "earlier_locations": places}
