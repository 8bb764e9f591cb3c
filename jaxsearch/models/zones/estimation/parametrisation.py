"""The workers' likelihood as a function of the estimated parameters, which come in one block for each market."""

from collections.abc import Callable, Iterator
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.inference.parameters import Parameter, ParameterSpace
from jaxsearch.models.core.estimation.likelihood import Likelihood
from jaxsearch.models.zones.estimation.earnings import kernel_terms
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import LOCATIONS, STATUSES, shares
from jaxsearch.programs import jit

_TYPES = ("type_intercept", "type_education", "type_female")


def wage_basis(bins: int, shapes: tuple[str, ...]) -> Float[NDArray, "shape bin"]:
    """Return the terms of log offers: a spike in an end bin, or the orthonormal polynomial of some degree."""
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), sum(map(str.isdigit, shapes))))
    terms = {str(degree): term for degree, term in enumerate(np.sqrt(bins) * (q * np.sign(np.diag(r))).T)}
    terms |= {"lowest": np.arange(bins) == 0, "highest": np.arange(bins) == bins - 1}
    return np.array([terms[shape] for shape in shapes], dtype=float)


def block_scores(
    contributions: Callable[[Array], Array],
    parameters: Array,
    market: Int[Array, " observation"],
    shape: tuple[int, int],
) -> Float[Array, "observation parameter"]:
    """Return the Jacobian in the leading blocks, by market, with one forward pass for each place in a block."""
    (markets, width), rest = shape, parameters.size - shape[0] * shape[1]
    _, slope = jax.linearize(contributions, parameters)
    own = jax.lax.map(slope, jnp.pad(jnp.tile(jnp.eye(width), markets), ((0, 0), (0, rest)))).T
    spread = jnp.where((market[:, None] == np.arange(markets))[..., None], own[:, None, :], 0.0)
    return jnp.pad(spread.reshape(len(own), -1), ((0, 0), (0, rest)))


class WorkerLikelihood(Likelihood):
    """For each market and skill: 8 local offer rates, delta, 3 type coefficients and the shapes of the offers.

    Under `from_earnings` the kernel estimate of earnings follows all the blocks.
    """

    template: Zones
    shapes: tuple[str, ...] = eqx.field(static=True, default=())
    """The terms of fitted offers. None leaves the offers to the template's closure."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of blocks and their width."""
        return len(self.template.markets), len(self.template.skills) * (12 + 2 * len(self.shapes))

    def parameters(self) -> list[Parameter]:
        """Return the blocks, starting from the template. What the sample cannot inform is not free."""
        model = jax.device_get(self.template)
        return [p for m in range(len(model.markets)) for k in range(len(model.skills)) for p in self._cell(model, m, k)]

    def _cell(self, model: Zones, m: int, k: int) -> Iterator[Parameter]:
        cell, traits = f"{model.markets[m]},{model.skills[k]}", np.zeros((2, 0))
        if model.spells is not None:
            groups = model.spells.groups
            traits = np.array([groups.education, groups.female])[:, (groups.market == m) & (groups.skill < 0)]
        for s, j, i in product(range(2), repeat=3):
            rate, pair = float(model.offer_rate[m, k, s, j, i]), LOCATIONS[j] + LOCATIONS[i]
            yield Parameter(f"offer_rate_{STATUSES[s]}[{cell},{pair}]", rate, NON_NEGATIVE, free=rate > 0)
        yield Parameter(f"job_destruction[{cell}]", float(model.job_destruction[m, k]), POSITIVE)
        coefficients = np.array([getattr(model, name)[m] for name in _TYPES])
        reference = int(np.argmin(coefficients.any(axis=0)))
        varies = [traits.size > 0, *(np.unique(x).size > 1 for x in traits)]
        for name, value, free in zip(_TYPES, coefficients[:, k], varies, strict=True):
            yield Parameter(f"{name}[{cell}]", float(value), free=bool(free) and k != reference)
        for place, shape in product(LOCATIONS, self.shapes):
            yield Parameter(f"offer_shape[{cell},{place},{shape}]", 0.0)

    def named_values(self) -> dict[str, float]:
        """Return the template's value of each parameter, to set beside its estimate."""
        return {p.name: p.start for p in self.parameters()}

    def earnings_names(self) -> list[str]:
        """Return the names of the entries of the kernel estimate."""
        labels = self.template.labels
        cells = product(*(labels[axis] for axis in ("market", "skill", "location", "bin")))
        return [f"kernel_earnings[{','.join(cell)}]" for cell in cells]

    @jit
    def build(self, parameters: Float[Array, " parameter"]) -> Zones:
        model, size = self.template, self.shape[0] * self.shape[1]
        cells = parameters[:size].reshape(*(lead := model.job_destruction.shape), -1)
        fields = dict(zip(("job_destruction", *_TYPES), jnp.moveaxis(cells[..., 8:12], -1, 0), strict=True))
        fields["offer_rate"] = model.offer_rate.at[..., :2, :2].set(cells[..., :8].reshape(*lead, 2, 2, 2))
        if self.shapes:
            basis = wage_basis(model.numerics.wage_bins, self.shapes)
            fields["offer_share"] = jax.nn.softmax(cells[..., 12:].reshape(*lead, 2, -1) @ basis)
        if model.offer_source == "from_earnings":
            fields["held_earnings"] = shares(jnp.abs(parameters[size:].reshape(model.offer_share.shape)))
        return model.replace(**fields)

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " person"]:
        model = self.build(parameters)
        solution = model.solve()
        return jnp.where(model.solved_markets(solution)[self.market], model.contributions(solution), jnp.nan)

    @property
    def market(self) -> Int[Array, " person"]:
        """Each person's market."""
        assert self.template.spells is not None
        return self.template.spells.market

    def scores(self, parameters: Float[Array, " parameter"]) -> Float[Array, "person parameter"]:
        """Return the Jacobian of the contributions in the blocks."""
        return block_scores(self, parameters, self.market, self.shape)


class KernelStep(eqx.Module):
    """The kernel estimate as a function of each person's sampling weight."""

    template: Zones
    type_weights: Float[Array, "person skill"]

    @jit
    def __call__(self, weights: Float[Array, " person"]) -> Float[Array, " entry"]:
        model, spells = self.template, self.template.spells
        assert spells is not None
        first, terms = spells.earners, kernel_terms(model, spells, self.type_weights)
        here = (first.market[:, None, None] == np.arange(len(model.markets))[:, None]) & (
            first.workplace[:, None, None] == np.arange(2)
        )
        # As one matrix product, its Jacobian in the weights takes no more memory than the matrix.
        design = (here[:, :, None, :, None] * terms[:, None, :, None, :]).reshape(len(terms), -1)
        return shares((weights[first.person] @ design).reshape(model.offer_share.shape)).ravel()


class ByMarket(eqx.Module):
    """Each market's log likelihood, from a row of unbounded coordinates for each."""

    likelihood: WorkerLikelihood
    space: ParameterSpace
    rows: Int[Array, " free"]
    columns: Int[Array, " free"]

    def __init__(self, likelihood: WorkerLikelihood, space: ParameterSpace) -> None:
        rows, places = np.divmod(np.asarray(space.free), likelihood.shape[1])
        self.likelihood, self.space = likelihood, space
        self.rows, self.columns = jnp.asarray(rows), jnp.asarray(np.unique(places, return_inverse=True)[1])

    def positions(self, raw: NDArray) -> Float[NDArray, "market coordinate"]:
        """Arrange the free coordinates by market. One that is fixed in a market takes the others' mean, unread."""
        table = np.full((self.likelihood.shape[0], int(np.max(self.columns)) + 1), np.nan)
        table[np.asarray(self.rows), np.asarray(self.columns)] = raw
        return np.where(np.isnan(table), np.nanmean(table, axis=0), table)

    def raw(self, positions: NDArray) -> NDArray:
        """Undo `positions` on the last two axes."""
        return positions[..., np.asarray(self.rows), np.asarray(self.columns)]

    def __call__(self, positions: Float[Array, "market coordinate"]) -> Float[Array, " market"]:
        each = self.likelihood(self.space.constrain(positions[self.rows, self.columns]))
        return jax.ops.segment_sum(each, self.likelihood.market, len(positions), indices_are_sorted=True)
