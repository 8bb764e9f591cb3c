"""Worker effects beside area or firm effects that do not vary by year, and their variance components."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import InputError
from jaxsearch.inference.linear.leave_out import Contrast, correct, plug_in, projection_weights, with_correlation
from jaxsearch.inference.linear.leverages import RandomLeverages, exact_leverages, place_inverse
from jaxsearch.inference.linear.sparse_design import RankError
from jaxsearch.inference.linear.two_way import TwoWay, TwoWayFit, fit_two_way
from jaxsearch.models.core.estimator import Estimator, Fit
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.core.study import RegressionStudy
from jaxsearch.models.wages.equations import YEAR, constant_controls
from jaxsearch.models.wages.estimation.sample import account, compact
from jaxsearch.models.wages.inputs import ConstantData
from jaxsearch.models.wages.settings import Projection
from jaxsearch.numerics.capacity import check_size

TOLERANCE = 1e-8
"""The most that solving the normal equations again may move fitted log wages, as a root mean square."""
NO_BOOTSTRAP = (
    '[bootstrap] is not offered with params.effects = "constant": resampling workers repeats the bias from limited '
    "mobility, so its intervals would be wrong. Remove it. [[estimate.projection]] gives leave-out standard errors."
)
_ESTIMATORS = ("plug_in", "homoskedastic", "leave_out")
_EXACT_AREAS = 3000
_NOISY = 0.02
"""Random projection is too noisy if it leaves an error of this share of the variance of the area effects."""


def components_table(moments: NDArray) -> pd.DataFrame:
    """Label the rows of `variance_components`, of which the first may come alone."""
    table = pd.DataFrame(moments, columns=["var_worker", "var_place", "cov_place_worker", "correlation"])
    table.insert(0, "estimator", _ESTIMATORS[: len(table)])
    return table


class ConstantEstimator(Estimator):
    """The estimation of Abowd, Kramarz and Margolis (1999), corrected as in Kline, Saggio and Solvsten (2020)."""

    def __init__(self, data: ConstantData) -> None:
        self.data, params, sample = data, data.params, data.sample
        (workers, self._worker), (areas, self._place) = compact(sample["worker"]), compact(sample["area"])
        self.workers, self.areas = sample.labels["worker"][workers], sample.labels["area"][areas].astype(str)
        few = params.leverages == "auto" and len(areas) <= _EXACT_AREAS
        self.exact = params.corrections and (few or params.leverages == "exact")
        if self.exact and not few:
            advice = 'Set params.leverages = "random".'
            check_size(sample.origin, len(areas), "areas", lambda count: 8 * 4 * count**2, advice)
        if data.estimate.projection and not params.corrections:
            raise InputError("The standard errors of [[estimate.projection]] need params.corrections. Remove one.")

    @cached_property
    def _panel(self) -> TwoWay:
        return TwoWay(self._worker, self._place, self.data.sample.weights)

    def fit(self) -> TwoWayFit:
        """Estimate log w = psi_a + theta_t + X phi + delta_i + e."""
        try:
            return fit_two_way(self._panel, self.data.sample["log_wage"], constant_controls(self.data))
        except RankError as error:
            raise RankError(
                f"The wage equation is not identified. {error}\nWorker and area effects absorb whatever is fixed for "
                "a worker or for an area, and with year effects also age and trends. Drop such a variable."
            ) from None

    def _weights(self, projection: Projection) -> NDArray:
        try:
            return projection_weights(self._panel, {name: self.data.sample[name] for name in projection.regressors})
        except InputError as error:
            raise InputError(f"Projection {projection.name!r}: {error}") from None

    def check_rank(self) -> None:
        """Refuse a coefficient or a projection that is not identified."""
        for projection in self.data.estimate.projection:
            self._weights(projection)
        self.fit()

    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, and return the tables. No later stage needs any array."""
        params = self.data.params
        progress.say(f"  effects: {len(self._worker):,} rows, {len(self.workers):,} workers, {len(self.areas):,} areas")
        fit, rows = self.fit(), np.bincount(self._place)
        reference = int(rows.argmax()) if params.reference_area is None else self.areas.get_loc(params.reference_area)
        facts = {"residual": fit.remaining_step(), "references": {"area": self.areas[reference]}}
        stage = Stage(facts=facts)
        if not stage.facts["residual"] <= TOLERANCE:
            stage.failure = "Rounding error leaves the normal equations unsolved. Drop a nearly collinear variable."
            return stage, {}
        inverse = place_inverse(fit.panel) if self.exact else None
        stage.tables |= self._effects(fit, reference, inverse) | _controls(fit) | {"fit": self._summary(fit)}
        stage.tables["variance_components"] = components_table(with_correlation(plug_in(fit))[None])
        if params.corrections:
            self._correct(stage, fit, inverse)
        return stage, {}

    def restore(self, arrays: Arrays) -> Fit:
        """Return an estimate without a bootstrap."""
        return Fit()

    def _effects(self, fit: TwoWayFit, reference: int, inverse: NDArray | None) -> dict[str, pd.DataFrame]:
        panel, level = fit.panel, fit.place_effects[reference]
        areas = {
            "area": self.areas,
            "workers": np.bincount(panel.place),
            "movers": np.bincount(panel.match_place[panel.moves]),
            "effect": fit.place_effects - level,
            "std_error": None,
            "deviation": fit.place_effects,
            "deviation_std_error": None,
        }
        if inverse is not None:
            own, slopes = np.diag(inverse), fit.control_effects
            controls = fit.controls.inverse if fit.controls else np.zeros((0, 0))
            for name, variance, gaps in (
                ("std_error", own - 2 * inverse[reference] + own[reference], slopes - slopes[reference]),
                ("deviation_std_error", own, slopes),
            ):
                total = np.maximum(variance + np.sum(gaps @ controls * gaps, axis=1), 0)
                areas[name] = np.sqrt(fit.residual_variance * total)
        return {
            "area_effects": pd.DataFrame({name: values for name, values in areas.items() if values is not None}),
            "worker_effects": pd.DataFrame({"worker": self.workers, "effect": fit.worker_effects + level}),
        }

    def _summary(self, fit: TwoWayFit) -> pd.DataFrame:
        panel, wage = fit.panel, self.data.sample["log_wage"]
        row = {
            "stage": "individual",
            "observations": len(wage),
            "workers": len(self.workers),
            "movers": int(np.sum(panel.matches > 1)),
            "areas": len(self.areas),
            "var_log_wage": panel.weights @ (wage - panel.weights @ wage / panel.total) ** 2 / panel.total,
            "residual_variance": fit.residual_variance,
            "r_squared": fit.r_squared,
        }
        return pd.DataFrame([row])

    def _correct(self, stage: Stage, fit: TwoWayFit, inverse: NDArray | None) -> None:
        params, projections, tables = self.data.params, self.data.estimate.projection, stage.tables
        contrasts = [Contrast.of(fit, row, p.effect == "worker") for p in projections for row in self._weights(p)]
        progress.say("  exact leverages" if self.exact else f"  leverages from {params.draws:,} random projections")
        panel = fit.panel
        leverages = (
            RandomLeverages(panel, params.draws, params.seed) if inverse is None else exact_leverages(panel, inverse)
        )
        found = correct(fit, leverages, contrasts, params.leave_out == "match")
        raw = with_correlation(plug_in(fit))
        tables["variance_components"] = components_table(np.vstack([raw, found.moments]))
        stage.facts |= {"leverages": "exact" if self.exact else "random", "largest_leverage": found.largest_leverage}
        if projections:
            keys = [(p.name, p.effect, term) for p in projections for term in p.regressors]
            tables["projections"] = pd.DataFrame(keys, columns=["projection", "effect", "term"]).assign(
                estimate=[contrast.estimate for contrast in contrasts], std_error=found.std_errors
            )
        if not self.exact:
            tables["variance_components_error"] = components_table(np.vstack([np.zeros(4), found.moments_error]))
            if projections:
                tables["projections"]["std_error_error"] = found.std_errors_error
            if (error := found.moments_error[:, :3].max()) > _NOISY * abs(found.moments[1, 1]):
                stage.warnings.append(
                    f"Random projection leaves an error of {error:.2g} in a variance component, which is over "
                    f"{_NOISY:.0%} of var_place. Raise params.draws: four times as many halve it."
                )
        if found.unchecked:
            what = "matches" if params.leave_out == "match" else "rows"
            cure = 'Set params.sample = "leave-out".' if params.sample == "connected" else "Check for extreme weights."
            stage.warnings.append(
                f"{found.unchecked:,} {what} of movers are fitted exactly and cannot be left out, so the leave-out "
                f"correction takes their error variance from other rows, and may be biased. {cure}"
            )
        if not (np.abs(found.moments[:, 3]) <= 1).all():
            stage.warnings.append(
                "A corrected variance in variance_components is not positive, or a correlation is beyond 1: the "
                "effects vary too little, against their sampling error, to measure sorting."
            )
        if np.isnan(found.std_errors).any():
            stage.warnings.append(
                "A projection has no standard error, since its leave-out variance is negative: it rests on too few "
                "movers."
            )


def _controls(fit: TwoWayFit) -> dict[str, pd.DataFrame]:
    tables, rows, controls = {}, [], fit.controls
    if controls:
        for name, term in controls.design.terms.items():
            if name == YEAR:
                columns = {"effect": controls.estimate(name), "std_error": controls.std_error(name)}
                tables["year_effects"] = pd.DataFrame({"year": list(map(int, term.labels))} | columns)
            else:
                rows.append((name, controls.estimate(name)[0], controls.std_error(name)[0]))
    return tables | {"coefficients": pd.DataFrame(rows, columns=["term", "estimate", "std_error"])}


def constant_study(data: ConstantData) -> RegressionStudy:
    """Return the study of a selected sample."""
    tables, warnings = account(data.sample, data.params)
    estimator = ConstantEstimator(data)
    return RegressionStudy(
        estimator=estimator, tables=tables, warnings=[*warnings, *data.warnings], checks=[estimator.check_rank]
    )
