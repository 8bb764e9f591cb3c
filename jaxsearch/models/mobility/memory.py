"""The memory of a solve and of an estimation, from counts that are known before any large array exists."""

from jaxsearch.models.core.study import Need
from jaxsearch.numerics.capacity import GB, check_size

_BYTES_A_PAIR = 300
# The covariance of the moments, their Jacobian and the information each exist about this often while they are factored.
_COPIES = 7
_COMPILING = 0.5 * GB
# Beside its wages, a city has three totals and six flows as moments, and three rates and four effects as parameters.
_MOMENTS_A_CITY, _PARAMETERS_A_CITY, _BETA_SHAPES = 9, 7, 2
_SLOPES = 20
_FEWER = "Use fewer cities or wage quantiles, or fewer pairs in estimate.flow_pairs and estimate.wage_pairs."


def _estimation_bytes(cities: int, moments: float, parameters: float) -> float:
    return _COMPILING + _BYTES_A_PAIR * cities**2 + 8 * _COPIES * (moments**2 + moments * parameters + parameters**2)


def check_cities_fit(origin: str, count: int, quantiles: float | None, advice: str, spline: bool = True) -> None:
    """Refuse too many cities for a solve, or for an estimation on so many wage quantiles each."""

    def needed(cities: int) -> float:
        if quantiles is None:
            return _BYTES_A_PAIR * cities**2
        each = _MOMENTS_A_CITY + quantiles, _PARAMETERS_A_CITY + (quantiles + 1 if spline else _BETA_SHAPES)
        return _estimation_bytes(cities, *(cities * number + _SLOPES for number in each))

    check_size(origin, count, "cities", needed, advice)


def estimation_need(cities: int, moments: int, parameters: int) -> Need:
    """Return what an estimation needs, or refuse it before the covariance of its moments is formed."""
    check_size("The estimation", moments, "moments", lambda count: _estimation_bytes(cities, count, parameters), _FEWER)
    return Need("The estimation", _estimation_bytes(cities, moments, parameters), _FEWER)
