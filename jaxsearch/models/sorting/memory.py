"""About how much memory the simulation, the paths and the estimation take."""

from typing import Any

from jaxsearch.models.core.study import Need
from jaxsearch.models.sorting.dynamics.cycle import BLOCK, Sampling

# Anderson acceleration keeps two histories of 20 iterates, and a few more.
_ITERATES = 48


def peak_bytes(config: Any, by_pair: bool, count: int) -> float:
    """Return about the most that a config takes with `count` locations, before there is a model to measure."""
    workers, firms = config.numerics.worker_types, config.numerics.firm_types
    solve = 8 * workers * count * (count * (4 + 12 * firms * by_pair) + 50 * firms)
    solve *= 1 + bool(config.estimate or config.derivative or config.optimize)
    return max([solve, *(need.bytes for need in needs(config, count, by_pair, None, 0))])


def needs(config: Any, count: int, by_pair: bool, sampling: Sampling | None, periods: int) -> list[Need]:
    """List the large allocations of a config with `count` locations, whose costs of moving may vary `by_pair`."""
    workers, smooth = config.numerics.worker_types, config.numerics.smoothing is not None
    cells, searched = 8 * count * workers * (1 + config.numerics.firm_types), count if by_pair else 3
    # The decisions of one period: ladders in both directions, with their cuts, and the choices of location.
    rules = cells * (12 + (9 if smooth else 4) * searched) + 8 * workers * count**2
    found, states = [], config.numerics.shock_states
    if sampling:
        spells = 8 * max(sampling.durations, default=1) * workers * count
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
