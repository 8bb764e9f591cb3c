"""The estimate of a config, and its bootstrap."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, resampling_weights
from jaxsearch.models.commuting.estimation.shape import Gmm, ShapeEstimate, equal_shape_test, ppml_by_zone
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.outcomes import recovered_tables
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.settings import Estimate
from jaxsearch.models.commuting.sweep import SweepPlan
from jaxsearch.models.core.estimator import DIFFERENCE_STEP, Estimator, ModelFit, Replicated, Resampler
from jaxsearch.models.core.stage import Arrays, Frames, Stage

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
        by_method = self.run()
        stage, tests = Stage({"estimates": self.table(by_method)}), []
        for method, estimates in by_method.items():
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
        stage.warnings += self._gmm_warnings(by_method.get("gmm", ()))
        return stage, {method: np.array([x[:-1] for x in found]) for method, found in by_method.items()}

    def _gmm_warnings(self, estimates: Sequence[ShapeEstimate]) -> Iterator[str]:
        weak = [
            f"{strength:.2g}{zone.place}"
            for zone, gmm, found in zip(self.region.zones, self.gmm, estimates, strict=False)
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
        return ShapeFit(self, {method: [ShapeEstimate(*row) for row in arrays[method]] for method in self.methods})


def _widened(draw: ShapeEstimate, original: ShapeEstimate, shift: float = 0.0) -> ShapeEstimate:
    """Stretch a PPML draw about the estimate. Reweighting mimics the sandwich, and so shares its downward bias."""
    stretch = original.jackknife_std_error / original.std_error if original.std_error > 0 else 1.0
    return draw._replace(estimate=original.estimate + stretch * (draw.estimate - original.estimate) - shift)


def _numbers(table: pd.DataFrame) -> NDArray:
    return table.drop(columns=list(_KEYS), errors="ignore").to_numpy().T.ravel()


def _replicated(name: str, table: pd.DataFrame) -> Replicated:
    rows = table.melt([key for key in _KEYS if key in table], var_name="outcome", value_name="estimate")
    headings = [f"{name}.{outcome}[{', '.join(map(str, keys))}]" for *keys, outcome, _ in rows.itertuples(index=False)]
    return Replicated(rows, headings, np.isfinite(_numbers(table)))


def _draw(generator: np.random.Generator) -> NDArray:
    """Return the number from which a replication's weights follow. They are too many to pass around."""
    return generator.integers(2**53, size=())


def _worker_weights(draw: NDArray) -> np.random.Generator:
    return np.random.default_rng([int(draw), 0])


class ShapeFit(ModelFit):
    """Each zone's shape. A replication also returns what follows from it: the fundamentals and the sweep."""

    def __init__(self, estimator: ShapeEstimator, found: Estimates) -> None:
        self.estimator, self.region, self.found = estimator, estimator.region, found
        self.names, self.values = [f"frechet_shape[{name}]" for name in self.region.names], estimator.shapes(found)
        self.reliable = np.isfinite(self.values)

    @cached_property
    def replicated(self) -> Mapping[str, Replicated]:
        tables = self._tables(self.found, self.region.checked_models(self.values))
        return {name: _replicated(name, table) for name, table in tables.items()}

    def _tables(self, found: Estimates, models: Sequence[Commuting]) -> Frames:
        tables = recovered_tables(self.region, models)
        if found:
            estimates = self.estimator.table(found).filter([*_KEYS, "estimate"])
            tables = {"estimates": estimates.rename(columns={"estimate": "frechet_shape"})} | tables
        return tables | (self.estimator.sweep.run(models).tables if self.estimator.sweep else {})

    def _in_focus(self, models: Sequence[Commuting]) -> Commuting:
        assert self.region.focus is not None, "Only a study with a zone in focus has a model."
        return jax.device_put(models[self.region.focus])

    def model(self, values: NDArray) -> Commuting:
        """Return the inverted model of the zone in focus."""
        return self._in_focus(self.region.checked_models(values))

    def replicated_model(self, tables: Arrays, generator: np.random.Generator) -> Commuting:
        """Invert again at a replication's shapes, with the weights that it gave to workers."""
        shapes = tables["estimates"][:: len(self.found)] if self.found else self.values
        return self._in_focus(self.region.models(shapes, _worker_weights(_draw(generator))))

    @cached_property
    def _shifts(self) -> NDArray:
        """How far each zone's PPML draws lie to one side of its estimate, where that is over half a standard error.

        A few large cells that the model misses make the estimate a curved function of the weights. The draws then
        drift, and the stretch magnifies that. Pilot draws, the same in every process, measure the drift.
        """
        original = self.found["ppml"]
        pilots = (self.estimator.run(np.random.default_rng([pilot, 2]), ("ppml",))["ppml"] for pilot in range(_PILOTS))
        draws = pd.DataFrame([[x.estimate for x in map(_widened, pilot, original)] for pilot in pilots])
        shifts = draws.mean().to_numpy() - [x.estimate for x in original]
        return np.where(np.abs(shifts) > [x.jackknife_std_error / 2 for x in original], shifts, 0.0)

    def _replicate(self, draw: NDArray) -> Arrays | None:
        found = self.estimator.run(np.random.default_rng([int(draw), 1]))
        if "ppml" in found:
            found["ppml"] = list(map(_widened, found["ppml"], self.found["ppml"], self._shifts))
        if not np.all((shapes := self.estimator.shapes(found)) > 1):
            return None
        try:
            models = self.region.models(shapes, _worker_weights(draw))
        except InputError:
            return None
        if not all(np.isfinite(model.workplace_amenity).all() for model in models):
            return None
        return {name: _numbers(table) for name, table in self._tables(found, models).items()}

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Reweight clusters to estimate the shape, and workers to invert.

        The clusters' spread already includes the workers' sampling noise, so weighting both in the estimation would
        count it twice.
        """

        failed = {name: np.full(len(table.rows), np.nan) for name, table in self.replicated.items()}

        def estimate(draws: NDArray) -> Replication[Arrays]:
            each = [self._replicate(draw) for draw in draws]
            tables = {name: np.array([(numbers or failed)[name] for numbers in each]) for name in failed}
            converged = np.array([numbers is not None for numbers in each])
            return Replication(tables, converged, np.full(len(draws), np.nan), np.zeros(len(draws)))

        units = {"ppml": "ordered pairs for PPML", "gmm": "location-years for GMM"}
        parts = [*(units[method] for method in self.estimator.methods), "workers for the inversion"]
        description = f"exponential weights on {', and on '.join(parts)}"
        advice = "Their shape was not above 1, or their inversion failed: use larger locations, or give the shape."
        return Resampler(description, _draw, estimate, False, sum(x.nbytes for x in failed.values()), advice)

    def delta_points(self) -> Iterator[tuple[NDArray, float]] | None:
        """Carry the standard error of the shape, and no other uncertainty, to the outcomes."""
        if (zone := self.region.focus) is None or not self.found:
            return None
        error, step = self.found[self.estimator.methods[0]][zone].cautious_error, DIFFERENCE_STEP * self.values[zone]
        return iter([(self.values + step * (np.arange(len(self.values)) == zone), (error / step) ** 2)])
