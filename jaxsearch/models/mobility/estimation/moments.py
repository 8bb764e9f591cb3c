"""The moments of Table 3 in Schmutz and Sidibé (2017), with separations and local hires added.

Each is a fixed linear form in the statistics, and the same form is applied to data and model. Rates and shares are
then taken in logs, after adding half an event, so that a count of zero is still a number.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.moments import Moments
from jaxsearch.models.mobility.estimation.sample import Sample, Statistics
from jaxsearch.models.mobility.settings import Estimate, PairSubset
from jaxsearch.numerics.pointwise import stored


class _Form(NamedTuple):
    name: str
    positions: ArrayLike
    weights: ArrayLike
    exposure: float | None = None
    """For a moment in logs, the exposure that turns it into a count."""
    wide: bool = False


class Forms(eqx.Module):
    """Applies the moments to a model's statistics, on the device."""

    moment: Int[Array, " term"]
    position: Int[Array, " term"]
    weight: Float[Array, " term"]
    wide_moments: Int[Array, " wide"]
    """The few moments that read most pairs, for which a dense product is faster than a list of terms."""
    wide_weights: Float[Array, "wide statistic"]
    in_logs: Bool[Array, " moment"]
    offset: Float[Array, " moment"]

    def __init__(self, matrix: sparse.csr_array, wide: NDArray, offset: NDArray) -> None:
        narrow = np.flatnonzero(~wide)
        terms = matrix[narrow].tocoo()
        self.moment, self.position = (
            jnp.asarray(narrow[terms.row].astype(np.int32)),
            jnp.asarray(terms.col.astype(np.int32)),
        )
        self.wide_moments, self.wide_weights = jnp.asarray(np.flatnonzero(wide)), jnp.asarray(matrix[wide].toarray())
        self.weight, self.in_logs, self.offset = map(jnp.asarray, (terms.data, offset > 0, offset))

    def __call__(self, statistics: Statistics) -> Float[Array, " moment"]:
        # The compiler would otherwise compute the statistics inside the concatenation, one number at a time.
        flat = stored(jnp.concatenate([stored(part).ravel() for part in statistics]))
        terms = self.weight * flat.at[self.position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        sums = jax.ops.segment_sum(terms, self.moment, len(self.offset), indices_are_sorted=True)
        sums = sums.at[self.wide_moments].set(self.wide_weights @ flat)
        return jnp.where(self.in_logs, jnp.log(jnp.where(self.in_logs, sums + self.offset, 1.0)), sums)


class MomentDesign:
    """The moments that a sample supports."""

    def __init__(
        self,
        sample: Sample,
        settings: Estimate,
        frictions: Mapping[str, NDArray],
        costs: Mapping[str, NDArray],
        first_points: NDArray,
    ) -> None:
        """`first_points` gives the first of each city's wage points to match."""
        forms = [
            *_city_forms(sample, settings.population == "steady_state"),
            *_flow_forms(sample, "ue", sample.unemployed, frictions, settings.flow_pairs),
            *_flow_forms(sample, "ee", sample.employed, frictions, settings.flow_pairs),
            *_wage_forms(sample, first_points),
            *_accepted_wage_forms(sample, costs, settings.wage_pairs),
        ]
        self.sample, self.names = sample, tuple(form.name for form in forms)
        cells = [np.broadcast_arrays(np.ravel(form.positions), np.ravel(form.weights)) for form in forms]
        positions, weights = (np.concatenate(part) for part in zip(*cells, strict=True))
        rows = np.repeat(np.arange(len(forms)), [len(cell[0]) for cell in cells])
        self.matrix = sparse.csr_array((weights, (rows, positions)), shape=(len(forms), sample.statistics.flat().size))
        self.offset = np.array([0.5 / form.exposure if form.exposure else 0.0 for form in forms])
        self.in_logs = self.offset > 0
        self.forms = Forms(self.matrix, np.array([form.wide for form in forms]), self.offset)

    def _values(self, statistics: NDArray) -> NDArray:
        sums = self.matrix @ statistics
        return np.log(sums + self.offset, out=sums, where=self.in_logs)

    def observed(self) -> Moments:
        """Return the data's moments and their covariance."""
        statistics = self.sample.statistics.flat()
        sums = self.matrix @ statistics
        slope = 1 / np.where(self.in_logs, sums + self.offset, 1.0)
        covariance = self.sample.covariance(sparse.diags_array(slope) @ self.matrix)
        # A count of zero shows no variance of its own. The log of half an event has about this much.
        covariance[np.diag_indices_from(covariance)] += 2.0 * (self.in_logs & (sums == 0))
        # Shares sum to 1, and each status has as many arrivals as departures.
        return Moments(self.names, self._values(statistics), covariance, identities=3)

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return the moments of one bootstrap sample."""
        return self._values(self.sample.redraw(generator, scheme))


def _city_forms(sample: Sample, sizes: bool) -> Iterator[_Form]:
    at = sample.statistics.positions()
    blocks = [
        ("unemployment", at.unemployment_rate, sample.workers),
        ("separation", at.separation_rate, sample.employed),
    ]
    if sizes:
        blocks.insert(0, ("population", at.population_share, np.full(len(sample.cities), sample.workers.sum())))
    for block, positions, exposures in blocks:
        for city, position, exposure in zip(sample.cities, positions, exposures, strict=True):
            yield _Form(f"{block}[{city}]", position, 1.0, exposure)


def _flow_forms(
    sample: Sample, status: str, exposure: NDArray, covariates: Mapping[str, NDArray], subset: PairSubset | None
) -> Iterator[_Form]:
    rate, at = (getattr(s, f"{status}_rate") for s in (sample.statistics, sample.statistics.positions()))
    known = np.isfinite(rate)
    away = known & ~np.eye(len(rate), dtype=bool)
    cities = list(enumerate(sample.cities))
    yield from (_Form(f"{status}_local[{city}]", at[j, j], 1.0, exposure[j]) for j, city in cities if known[j, j])
    yield from (_Form(f"{status}_out[{city}]", at[j, away[j]], 1.0, exposure[j]) for j, city in cities if away[j].any())
    for k, city in cities:
        if total := exposure[away[:, k]].sum():
            yield _Form(f"{status}_in[{city}]", at[away[:, k], k], exposure[away[:, k]] / total, total)
    if subset:
        for j, k in _pairs(subset, sample.cities, away, "flow_pairs"):
            yield _Form(f"{status}_pairs[{sample.cities[j]} > {sample.cities[k]}]", at[j, k], 1.0, exposure[j])
    elif (moves := (rate * exposure[:, None])[away]).any():
        origin_exposure = np.broadcast_to(exposure[:, None], rate.shape)[away]
        for name, basis in _orthonormal({name: x[away] for name, x in covariates.items()}, moves):
            yield _Form(f"{status}_pairs[{name}]", at[away], basis * origin_exposure / moves.sum(), wide=True)


def _wage_forms(sample: Sample, first: NDArray) -> Iterator[_Form]:
    """Match each wage point given the one below, which leaves multinomial errors uncorrelated."""
    shares, at = sample.statistics.wage_share, sample.statistics.positions().wage_share
    for j, i in np.argwhere(np.isfinite(shares)):
        name = f"wages[{sample.cities[j]}, {shares[j, i]:.4g}]"
        if i == first[j]:
            yield _Form(name, at[j, i], 1.0)
        elif i > first[j]:
            yield _Form(name, at[j, i - 1 : i + 1], [-(1 - shares[j, i]) / (1 - shares[j, i - 1]), 1.0])


def _accepted_wage_forms(
    sample: Sample, covariates: Mapping[str, NDArray], subset: PairSubset | None
) -> Iterator[_Form]:
    at = sample.statistics.positions().ee_mean_wage
    seen = np.isfinite(sample.statistics.ee_mean_wage) & ~np.eye(len(at), dtype=bool)
    if subset:
        for j, k in _pairs(subset, sample.cities, seen, "wage_pairs"):
            yield _Form(f"accepted_wages[{sample.cities[j]} > {sample.cities[k]}]", at[j, k], 1.0)
    elif seen.any():
        moves = (sample.statistics.ee_rate * sample.employed[:, None])[seen]
        yield _Form("accepted_wages[mean]", at[seen], moves / moves.sum(), wide=True)
        for name, basis in _orthonormal({name: x[seen] for name, x in covariates.items()}, moves):
            yield _Form(f"accepted_wages[{name}]", at[seen], basis * moves / moves.sum(), wide=True)


def _orthonormal(covariates: Mapping[str, NDArray], weights: NDArray) -> Iterator[tuple[str, NDArray]]:
    """Yield each covariate less its fit on a constant and the earlier ones, with unit variance over movers."""
    shares, earlier = weights / weights.sum(), [np.ones_like(weights)]
    for name, x in covariates.items():
        left = x
        for basis in earlier:
            left = left - (shares @ (left * basis)) * basis
        if (size := np.sqrt(shares @ left**2)) > 1e-8 * np.sqrt(shares @ x**2):
            earlier.append(left / size)
            yield name, earlier[-1]


def _pairs(subset: PairSubset, cities: tuple[str, ...], usable: NDArray, key: str) -> NDArray:
    for label in (label for label in (*subset.origin, *subset.destination) if label not in cities):
        raise InputError(f"estimate.{key} names {label!r}, which is not a city. {suggest(label, cities)}")
    chosen = usable & np.outer(np.isin(cities, subset.origin), np.isin(cities, subset.destination))
    if not chosen.any():
        raise InputError(f"estimate.{key} selects no pair of different cities for which the data have a value.")
    return np.argwhere(chosen)
