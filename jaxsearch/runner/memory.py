"""Refusing a job that cannot fit in memory, before it starts."""

import equinox as eqx

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Model, solve
from jaxsearch.models.core.study import Need
from jaxsearch.numerics.capacity import GB, OVERHEAD, available_bytes, shortage
from jaxsearch.numerics.memory import peak_bytes
from jaxsearch.programs import kept

# With fewer labels than this on any axis, the grids are what makes a solve large.
_MANY = 100


@kept
def _solve_bytes(model: Model) -> int:
    return peak_bytes(eqx.filter_make_jaxpr(solve)(model)[0].jaxpr)


def solve_need(model: Model, differentiated: bool) -> Need:
    """Estimate the memory of a solve from the shapes in its program, which allocates nothing."""
    axis = max(model.labels, key=lambda name: len(model.labels[name]), default=None)
    count = len(model.labels[axis]) if axis else 0
    # A derivative carries a second array beside each one.
    return Need(
        "A derivative" if differentiated else "A solve",
        (1 + differentiated) * _solve_bytes(model),
        model.size_advice(),
        (count, axis) if axis and count >= _MANY else None,
    )


def check_memory(needs: list[Need]) -> float:
    """Return the estimated peak in gigabytes, or refuse the job and name what to lower."""
    largest = max(needs, key=lambda need: need.bytes, default=Need("The run", 0, "Use a larger machine."))
    peak, available = largest.bytes + OVERHEAD, available_bytes()
    if peak > available:
        advice, room = largest.advice, max(available - OVERHEAD, 0)
        if size := next((need.size for need in needs if need.size and need.bytes > room), None):
            count, axis = size
            advice = (
                f"About {int(count * room / largest.bytes):,} of the {count:,} values of {axis} would fit. {advice}"
            )
        raise InputError(f"{largest.what} needs {shortage(peak, available, advice)}")
    return peak / GB
