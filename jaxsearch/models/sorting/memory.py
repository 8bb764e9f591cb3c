"""About how much memory the simulation, the paths and the estimation take."""

from typing import Any

from jaxsearch.models.core.study import Need
from jaxsearch.models.sorting.cycle import BLOCK, Sampling
from jaxsearch.models.sorting.model import Sorting

# Anderson acceleration keeps two histories of 20 iterates, and a few more.
_ITERATES = 48


def needs(config: Any, model: Sorting, sampling: Sampling | None, periods: int) -> list[Need]:
    """List the large allocations of a config."""
    cells, count = 8 * model.start.size, len(model.locations)
    searched = count if model.cost_factor.size > 1 else 3
    # The decisions of one period: ladders in both directions, with their cuts, and the choices of location.
    rules = cells * (12 + (4 if model.smoothing is None else 9) * searched) + 8 * len(model.skills) * count**2
    found, states = [], config.numerics.shock_states
    if sampling:
        spells = 8 * max(sampling.durations, default=1) * len(model.skills) * count
        cycle = 2 * states * rules + (16 * states + 2 * BLOCK) * cells + 400 * periods + 3 * spells * count
        advice = "Lower numerics.shock_states, the numbers of types or simulate.periods, or drop the `moves` table."
        found.append(Need("Simulating the cycle", cycle, advice))
        if config.estimate:
            kept = config.estimate.simulations * periods * (2 * cells + spells / BLOCK)
            drawn = 400 * periods * max(20, config.estimate.simulations)
            found.append(Need("Differentiating the cycle", 2 * cycle + kept + drawn, advice))
    if config.simulate and (length := config.simulate.transition_periods):
        path = 4 * length * cells + 2 * rules + _ITERATES * 16 * length * count
        found.append(
            Need("A perfect-foresight path", path, "Lower simulate.transition_periods or the numbers of types.")
        )
    return found
