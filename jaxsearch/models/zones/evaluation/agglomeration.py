"""Step 2: the agglomeration effects, from the locations, wages and claims of a panel of firms.

Firm sizes are held at the workers' steady state, so no equilibrium is solved here.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import log_sigmoid, logsumexp
from jaxtyping import Array, Float

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.errors import listing
from jaxsearch.inference.likelihood import LikelihoodProblem, estimate_likelihood
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.estimator import ModelFit
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.zones.equations import Firms, implied_productivity
from jaxsearch.models.zones.estimation.likelihood import safe_log
from jaxsearch.models.zones.estimation.parametrisation import block_scores
from jaxsearch.models.zones.evaluation.firm_panel import UNSEEN_REGIME, FirmPanel, Years
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import LOCATIONS
from jaxsearch.models.zones.settings import Agglomeration
from jaxsearch.models.zones.solve.firms import choose_by_type
from jaxsearch.models.zones.solve.flows import each_cell

# A standard error in logs beyond which the response to the workers' rates is far from linear.
_LINEAR = 0.5


class FirmLikelihood(eqx.Module):
    """Each firm's log likelihood. A market's block has mu by sector, then any free productivities and masses."""

    model: Zones
    size: Float[Array, "market skill location bin"]
    years: Years
    starts: Array
    firm_market: Array
    sectors: int = eqx.field(static=True)
    kind: str = eqx.field(static=True)

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " firm"]:
        model, blocks = self.model, parameters.reshape(len(self.size), -1)
        mu = blocks[:, : 2 * self.sectors].reshape(-1, self.sectors, 2)
        mu = jnp.repeat(mu, len(model.skills), axis=1)
        if self.kind == "from_wages":
            return self._from_wages(mu)
        productivity, mass = model.productivity, model.mass
        if self.kind == "free_types":
            productivity, mass = jnp.moveaxis(blocks[:, 2 * self.sectors :].reshape(*mass.shape, 2), -1, 0)
        return self._over_types(self._choices(self._by_sector(productivity), mu), self._by_sector(mass))

    def scores(self, parameters: Float[Array, " parameter"]) -> Float[Array, "firm parameter"]:
        """Return the Jacobian of the contributions."""
        return block_scores(self, parameters, self.firm_market, (len(self.size), parameters.size // len(self.size)))

    def _by_sector(self, values: Array) -> Array:
        return jnp.concatenate([values] * self.sectors, axis=1)

    def _choices(self, productivity: Array, mu: Array) -> Firms:
        """Return the behaviour by cell, then by type."""
        found = each_cell(partial(choose_by_type, self.model), productivity, mu, self._by_sector(self.size))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)

    def _tables(self, choices: Firms) -> tuple[Array, Array]:
        """Return the log chances of a regime with a bin, and of an action. Each last entry stands for any."""
        posting = choices.log_posting
        any_regime = logsumexp(posting, axis=-2, keepdims=True)
        # Where there is no relief the regimes are all alike, and firms report no claim.
        relieved = jnp.pad(self.model.relief_scale * self.model.relief_schedule, 1) > 0
        posting = jnp.concatenate([jnp.where(relieved[:, None, None], posting, any_regime), any_regime], axis=-2)
        posting = jnp.concatenate([posting, logsumexp(posting, axis=-1, keepdims=True)], axis=-1)
        odds = choices.go_odds
        return posting, jnp.stack([log_sigmoid(-odds), log_sigmoid(odds), jnp.zeros_like(odds)], axis=-1)

    def _over_types(self, choices: Firms, mass: Array) -> Array:
        """Sum over the firm's type and its unseen tenure, given its first location."""
        years, (posting, action), firms = self.years, self._tables(choices), len(self.firm_market)
        terms = posting[years.cell, :, years.state, years.regime, years.bin]
        terms += action[years.cell, :, years.state, years.action]
        stock = safe_log(mass).reshape(len(posting), -1, 1) + choices.log_law
        in_zone = np.arange(stock.shape[-1]) > 0
        zone, centre = (logsumexp(x, axis=(1, 2), keepdims=True) for x in (stock[..., 1:], stock[..., :1]))
        stock -= jnp.where(in_zone, zone, centre)
        cell, state, firm = (x[self.starts] for x in (years.cell, years.state, years.firm))
        paths = logsumexp(stock[cell, :, state].at[years.path].add(terms, indices_are_sorted=True), axis=1)
        top = jax.ops.segment_max(jax.lax.stop_gradient(paths), firm, firms)
        return top + jnp.log(jax.ops.segment_sum(jnp.exp(paths - top[firm]), firm, firms))

    def _from_wages(self, mu: Array) -> Array:
        """Take p = q(w) - mu, as the thesis does, in the years whose state and q are known."""
        years, n = self.years, self.size.shape[-1]
        output = self._by_sector(implied_productivity(self.model, self.size))
        own = (output - mu[..., None]).reshape(*mu.shape[:2], -1)
        posting, action = self._tables(self._choices(jnp.where(own > 0, own, 1.0), mu))
        kind = jnp.minimum(years.state, 1) * n + jnp.minimum(years.bin, n - 1)
        place, own = (years.cell, kind, years.state), own.reshape(-1, 2 * n)[years.cell, kind]
        terms = posting[*place, years.regime, years.bin] - posting[*place, UNSEEN_REGIME, years.bin]
        terms = jnp.where(own > 0, terms + action[*place, years.action], jnp.nan)
        first_path = jax.ops.segment_min(years.path, years.firm, len(self.firm_market))[years.firm]
        used = years.certain & (years.bin < n) & ~jnp.isnan(own) & (years.path == first_path)
        return jax.ops.segment_sum(jnp.where(used, terms, 0.0), years.firm, len(self.firm_market))


def firm_parameters(model: Zones, panel: FirmPanel, settings: Agglomeration) -> list[Parameter]:
    """Return the blocks, starting from the tables. The largest type of each skill keeps its mass."""
    mu, productivity, mass = map(np.asarray, (model.agglomeration, model.productivity, model.mass))
    seen = np.unique(np.asarray(panel.years.cell))
    sampled = set(zip(seen // (len(model.skills) * len(panel.sectors)), seen % len(model.skills), strict=True))

    def block(m: int, market: str) -> Iterator[Parameter]:
        for (s, sector), (j, place) in product(enumerate(panel.sectors), enumerate(LOCATIONS)):
            name = f"{market},{sector},{place}" if len(panel.sectors) > 1 else f"{market},{place}"
            yield Parameter(f"agglomeration[{name}]", mu[m, j], POSITIVE, free=panel.counts[m, s] > 0)
        if settings.productivity == "free_types":
            for (k, skill), (t, kind) in product(enumerate(model.skills), enumerate(model.firm_types)):
                name, free = f"{market},{skill},{kind}", mass[m, k, t] > 0 and (m, k) in sampled
                yield Parameter(f"productivity[{name}]", productivity[m, k, t], POSITIVE, free=free)
                yield Parameter(f"mass[{name}]", mass[m, k, t], NON_NEGATIVE, free=free and t != mass[m, k].argmax())

    return [p for m, market in enumerate(model.markets) for p in block(m, market)]


def estimate_agglomeration(
    model: Zones, panel: FirmPanel, settings: Agglomeration, level: float, workers: ModelFit | None = None
) -> Stage:
    """Estimate by maximum likelihood.

    If the sizes of firms come from an estimate of the `workers`' rates, the robust errors include its noise.
    """
    size, sectors = solved(model).firm_size, len(panel.sectors)
    arrays = (panel.years, panel.starts, panel.firm_market)
    likelihood = FirmLikelihood(model.replace(spells=None), size, *arrays, sectors, settings.productivity)
    problem = LikelihoodProblem(likelihood, firm_parameters(model, panel, settings), scores=likelihood.scores)
    estimate = estimate_likelihood(problem, settings)
    if workers and estimate.converged:
        sizes = ((solve(cast(Zones, workers.model(values))).firm_size, x) for values, x in workers.delta_points() or ())
        estimate = estimate.murphy_topel((replace(likelihood, size=size), weight) for size, weight in sizes)
    stage = Stage({"agglomeration": estimate.parameters(level)}, estimate.summary(), estimate.warnings(level))
    if (loose := np.diag(np.atleast_2d(estimate.inherited)) > _LINEAR**2).any():
        stage.warnings.append(
            f"The noise in the workers' estimate moves {listing(np.array(estimate.space.free_names)[loose], 4)} by "
            f"over {_LINEAR:.0%}. Their intervals are linear in that noise, and can miss by far, above all near 0."
        )
    if not estimate.converged:
        stage.failure = (
            f"The firms' likelihood has no maximum within reach ({estimate.point.distance:.3g} standard errors away). "
            "Raise agglomeration.starts or agglomeration.max_rounds, or hold a value with agglomeration.fixed."
        )
    if settings.productivity == "from_wages":
        stage.warnings.append(
            "Productivity is read from each wage as if firms had no taste shocks. They do, so these estimates are "
            'inconsistent, and mu can run to its limit. agglomeration.productivity = "types" is sound.'
        )
    if workers and workers.unreliable:
        stage.warnings.append(
            f"These standard errors leave out {workers.unreliable} of the workers' parameters, which are "
            "unidentified or at a bound, and so are too small."
        )
    return stage


def at_estimate(model: Zones, panel: FirmPanel, estimates: pd.DataFrame) -> Zones:
    """Return the model at the table `agglomeration`. Over sectors, a market's mu is the mean by number of firms."""
    blocks, counts = estimates["estimate"].to_numpy().reshape(len(model.markets), -1), panel.counts
    mu, rest = np.split(blocks, [2 * counts.shape[1]], axis=1)
    weights = np.where(counts.any(1, keepdims=True), counts, 1.0)
    fields = {"agglomeration": np.einsum("ms,msj->mj", weights / weights.sum(1)[:, None], mu.reshape(len(mu), -1, 2))}
    if rest.size:
        productivity, mass = np.moveaxis(rest.reshape(*model.mass.shape, 2), -1, 0)
        total = np.asarray(model.mass).sum(-1, keepdims=True)
        fields |= {"productivity": productivity, "mass": total * mass / mass.sum(-1, keepdims=True)}
    return model.replace(**{name: jnp.asarray(values) for name, values in fields.items()})
