"""The estimate of a config, and its bootstrap."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, resampling_weights, summarise_draws
from jaxsearch.models.commuting.estimation.shape import Gmm, ShapeEstimate, equal_shape_test, ppml_by_zone
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.outcomes import recovered_tables
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.settings import Estimate
from jaxsearch.models.commuting.sweep import SweepPlan
from jaxsearch.models.core.study import NUDGE, Arrays, Estimator, Fit, Frames, Resampler, Stage

Estimates = dict[str, list[ShapeEstimate]]
"""By method, then by zone."""

_KEYS = ("zone", "method", "area", "rise", "skill", "location")
# The usual rule of thumb for a first stage.
_WEAK = 10
_PILOTS = 48


class ShapeEstimator(Estimator):
    """Estimates each zone's Fréchet shape. Without `settings` it keeps the given shapes, for a bootstrap."""

    def __init__(self, region: Region, settings: Estimate | None, sweep: SweepPlan | None) -> None:
        self.region, self.sweep = region, sweep
        self.methods: Sequence[str] = settings.methods if settings else ()
        self.gmm = self._prepare_gmm(settings.minimum_wage_skill) if settings and "gmm" in self.methods else []
        for zone in (zone for zone in region.zones if self.methods and len(zone.locations) < 3):
            raise InputError(
                f"There are under 3 locations{zone.place}, too few to estimate the Fréchet shape with an error. Use "
                "smaller locations, drop the zone, or give params.frechet_shape with no [estimate]."
            )

    def _prepare_gmm(self, skill: str) -> list[Gmm]:
        region, index = self.region, self.region.skill_index(skill, "estimate.minimum_wage_skill")
        if len(region.years) < 2:
            raise InputError(
                "GMM uses changes from year to year, but flows and markets hold one year. Add years, in a year column, "
                'or set estimate.methods = ["ppml"].'
            )
        zones = [
            Gmm(region.panel_of(z), len(zone.locations), index, region.params.housing_share)
            for z, zone in enumerate(region.zones)
        ]
        flat = [zone for zone, gmm in zip(region.zones, zones, strict=True) if not gmm.varies]
        if flat and (self.methods[0] == "gmm" or len(flat) == len(zones)):
            raise InputError(
                f"GMM needs variation in the minimum wage, but in markets the wage of skill {skill!r} changes by the "
                f"same proportion in every location{flat[0].place}, in every year. Add years in which some location's "
                'moves differently, or set estimate.methods = ["ppml"].'
            )
        return zones

    def run(self, generator: np.random.Generator | None = None, methods: Sequence[str] = ()) -> Estimates:
        """Estimate by each method, or by some. With a generator, the clusters get random weights."""

        def weights(count: int) -> NDArray:
            return np.ones(count) if generator is None else resampling_weights(generator, count, "exponential")

        found, size = Estimates(), self.region.size
        for method in methods or self.methods:
            if method == "ppml":
                by_pair = np.array([weights(size**2).reshape(size, size) for _ in self.region.zones])
                found[method] = ppml_by_zone(self.region.panel, by_pair)
            else:
                flat = ShapeEstimate(failure="The minimum wage moves alike in all of its locations.")
                found[method] = [g.estimate(weights(g.instrument.size)) if g.varies else flat for g in self.gmm]
        return found

    @cached_property
    def found(self) -> Estimates:
        """The estimates on the data as they are."""
        return self.run()

    def shapes(self, found: Estimates) -> NDArray:
        """Return the shape of each zone that later stages use."""
        return np.array([x.estimate for x in found[self.methods[0]]]) if self.methods else self.region.given_shapes()

    def table(self, found: Estimates) -> pd.DataFrame:
        """Return the table `estimates`."""
        rows = [[{"method": m} | found[m][z]._asdict() for m in self.methods] for z in range(len(self.region.zones))]
        return self.region.gather([pd.DataFrame(zone).drop(columns="failure") for zone in rows])

    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, test that zones share their shape, and say what is missing."""
        if not self.methods:
            return Stage(), {}
        stage, tests = Stage({"estimates": self.table(self.found)}), []
        for method, estimates in self.found.items():
            for zone, found in zip(self.region.zones, estimates, strict=True):
                if found.failure and method != self.methods[0]:
                    stage.warnings.append(f"{method.upper()} gives no estimate{zone.place}. {found.failure}")
                elif method == self.methods[0] and not found.estimate > 1:
                    cause = found.failure or f"It finds {found.estimate:.4g}, and the model needs more than 1."
                    advice = "Check the data, choose another method, or give params.frechet_shape with no [estimate]."
                    stage.failure = f"{method.upper()} gives no usable Fréchet shape{zone.place}. {cause} {advice}"
            usable = [(found.estimate, found.cautious_error) for found in estimates if found.cautious_error > 0]
            if len(usable) > 1:
                tests.append({"method": method} | equal_shape_test(*zip(*usable, strict=True)))
        if tests:
            stage.tables["equal_shape"] = pd.DataFrame(tests)
        stage.warnings += self._gmm_warnings()
        return stage, {method: np.array([x[:-1] for x in found]) for method, found in self.found.items()}

    def _gmm_warnings(self) -> Iterator[str]:
        weak = [
            f"{strength:.2g}{zone.place}"
            for zone, gmm, found in zip(self.region.zones, self.gmm, self.found.get("gmm", ()), strict=False)
            if not found.failure and (strength := gmm.strength(found.estimate)) < _WEAK
        ]
        if weak:
            yield (
                f"GMM is weakly identified: changes in the minimum wage hardly predict those in expected income (F is "
                f"{listing(weak)}, below {_WEAK}). Its estimate may be biased, and its standard error too small."
            )
        if self.gmm and self.region.params.unemployment_shrinkage:
            yield (
                "params.unemployment_shrinkage damps the changes in employment probabilities on which GMM rests, and "
                "can bias it far towards 0. Prefer PPML, or set the shrinkage to 0."
            )

    def restore(self, arrays: Arrays) -> "ShapeFit":
        """Take up stored estimates."""
        self.found = {method: [ShapeEstimate(*row) for row in arrays[method]] for method in self.methods}
        return ShapeFit(self)


def _widened(draw: ShapeEstimate, original: ShapeEstimate, shift: float = 0.0) -> ShapeEstimate:
    """Stretch a PPML draw about the estimate. Reweighting mimics the sandwich, and so shares its downward bias."""
    stretch = original.jackknife_std_error / original.std_error if original.std_error > 0 else 1.0
    return draw._replace(estimate=original.estimate + stretch * (draw.estimate - original.estimate) - shift)


def _numbers(tables: Frames) -> NDArray:
    return np.concatenate(
        [table.drop(columns=list(_KEYS), errors="ignore").to_numpy().T.ravel() for table in tables.values()]
    )


class ShapeFit(Fit):
    """The estimates, and what follows from them outside the equilibrium tables: fundamentals and the sweep.

    Past the named entries, `values` holds each zone's shape and then the seed of the workers' weights, or NaN for the
    data as they are. That lets `model` invert again without a copy of the flows in every replication.
    """

    def __init__(self, estimator: ShapeEstimator) -> None:
        self.estimator, self.region = estimator, estimator.region
        shapes = estimator.shapes(estimator.found)
        tables = self._tables(estimator.found, self.region.checked_models(shapes))
        self.rows = {
            name: table.melt([key for key in _KEYS if key in table], var_name="outcome", value_name="estimate")
            for name, table in tables.items()
        }
        self.names = [
            f"{name}.{outcome}[{', '.join(map(str, keys))}]"
            for name, rows in self.rows.items()
            for *keys, outcome, _ in rows.itertuples(index=False)
        ]
        self.values = np.concatenate([_numbers(tables), shapes, [np.nan]])
        self.reliable = np.isfinite(self.values[: len(self.names)])

    def _tables(self, found: Estimates, models: Sequence[Commuting]) -> Frames:
        tables = recovered_tables(self.region, models)
        if found:
            estimates = self.estimator.table(found).filter([*_KEYS, "estimate"])
            tables = {"estimates": estimates.rename(columns={"estimate": "frechet_shape"})} | tables
        return tables | (self.estimator.sweep.run(models).tables if self.estimator.sweep else {})

    def _models(self, shapes: NDArray, seed: float) -> list[Commuting]:
        return self.region.models(shapes, None if np.isnan(seed) else np.random.default_rng([int(seed), 0]))

    def model(self, values: NDArray) -> Commuting | None:
        """Return the inverted model of the zone in focus."""
        if self.region.focus is None:
            return None
        return jax.device_put(self._models(values[len(self.names) : -1], values[-1])[self.region.focus])

    @cached_property
    def _shifts(self) -> NDArray:
        """How far each zone's PPML draws lie to one side of its estimate, where that is over half a standard error.

        A few large cells that the model misses make the estimate a curved function of the weights. The draws then
        drift, and the stretch magnifies that. Pilot draws, the same in every process, measure the drift.
        """
        original = self.estimator.found["ppml"]
        pilots = (self.estimator.run(np.random.default_rng([pilot, 2]), ("ppml",))["ppml"] for pilot in range(_PILOTS))
        draws = pd.DataFrame([[x.estimate for x in map(_widened, pilot, original)] for pilot in pilots])
        shifts = draws.mean().to_numpy() - [x.estimate for x in original]
        return np.where(np.abs(shifts) > [x.jackknife_std_error / 2 for x in original], shifts, 0.0)

    def _replicate(self, seed: float) -> tuple[NDArray, bool]:
        found = self.estimator.run(np.random.default_rng([int(seed), 1]))
        if "ppml" in found:
            found["ppml"] = list(map(_widened, found["ppml"], self.estimator.found["ppml"], self._shifts))
        shapes, failed = self.estimator.shapes(found), (np.full(len(self.values), np.nan), False)
        if not np.all(shapes > 1):
            return failed
        try:
            models = self._models(shapes, seed)
        except InputError:
            return failed
        if not all(np.isfinite(model.workplace_amenity).all() for model in models):
            return failed
        return np.concatenate([_numbers(self._tables(found, models)), shapes, [seed]]), True

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Reweight clusters to estimate the shape, and workers to invert.

        The clusters' spread already includes the workers' sampling noise, so weighting both in the estimation would
        count it twice.
        """

        def estimate(seeds: NDArray) -> Replication:
            values, converged = map(np.array, zip(*map(self._replicate, seeds), strict=True))
            return Replication(values, converged, np.full(len(seeds), np.nan), np.zeros(len(seeds)))

        units = {"ppml": "ordered pairs for PPML", "gmm": "location-years for GMM"}
        parts = [*(units[method] for method in self.estimator.methods), "workers for the inversion"]
        description = f"exponential weights on {', and on '.join(parts)}"
        advice = "Their shape was not above 1, or their inversion failed: use larger locations, or give the shape."
        return Resampler(
            description, lambda g: np.array(float(g.integers(2**53))), estimate, False, 8 * len(self.values), advice
        )

    def nudges(self) -> Iterator[tuple[NDArray, float]] | None:
        """Carry the standard error of the shape, and no other uncertainty, to the outcomes."""
        if self.region.focus is None or not self.estimator.methods:
            return None
        error = self.estimator.found[self.estimator.methods[0]][self.region.focus].cautious_error
        values, place = self.values.copy(), len(self.names) + self.region.focus
        step = NUDGE * values[place]
        values[place] += step
        return iter([(values, (error / step) ** 2)])

    def bootstrap_tables(self, draws: NDArray, level: float) -> Frames:
        """Return intervals on the estimates, the fundamentals and the sweep."""
        ends = np.cumsum([len(rows) for rows in self.rows.values()])[:-1]
        parts = zip(self.rows.items(), np.split(np.where(self.reliable, draws, np.nan), ends, axis=1), strict=True)
        return {name: rows.assign(**summarise_draws(part, level)) for (name, rows), part in parts}
