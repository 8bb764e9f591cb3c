"""Estimating the gravity equation of commuting by PPML, and carrying its error through the inversion."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, normal_redraws
from jaxsearch.inference.linear.poisson import PoissonFit, fit_poisson
from jaxsearch.models.core.estimator import Estimator, ModelFit, Resampler, principal_steps
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.regions.inputs import Country
from jaxsearch.models.regions.inversion import Data
from jaxsearch.models.regions.model import Regions
from jaxsearch.models.regions.settings import Estimate
from jaxsearch.programs import jit

# One draw in 16,000 lies further from the estimate than this many standard errors.
_USUAL = 4


@jit(title="the gravity equation")
def gravity(data: Data, own_pairs: bool) -> PoissonFit:
    """Regress workers on minus log distance, with residence and workplace effects. Empty pairs count."""
    weights = None if own_pairs else 1 - jnp.eye(len(data.wage))
    return fit_poisson(data.workers[None], -jnp.log(data.distance_km)[None, None], weights)


class GravityEstimator(Estimator):
    """Estimates the product of the Fréchet shape and the commuting cost elasticity, and divides it by one of them."""

    def __init__(self, country: Country, settings: Estimate) -> None:
        self.country, self.settings = country, settings
        (other,) = {"frechet_shape", "commuting_cost_elasticity"} - {settings.target}
        self.other, self.divisor = other, country.settings[other]
        if self.divisor == 0:
            raise InputError(f"params.{other} is 0, so distance says nothing about {settings.target}. Raise it.")
        if len(country.names) < (least := 3 if settings.own_pairs else 4):
            raise InputError(f"PPML needs at least {least} locations. Use smaller ones, or remove [estimate].")

    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, and fail if the model cannot use the result."""
        fit, target = jax.device_get(gravity(self.country.data, self.settings.own_pairs)), self.settings.target
        decay, error, jackknife = fit.coefficients[0], *np.sqrt([fit.covariance, fit.jackknife_covariance]).ravel()
        row = {"estimate": decay, "std_error": error, "jackknife_std_error": jackknife}
        row = {name: value / self.divisor for name, value in row.items()}
        slope = {"distance_decay": decay, "distance_decay_std_error": error}
        table = pd.DataFrame([{"method": "ppml", "parameter": target} | row | slope])
        stage, bounds = Stage(facts={"residual": float(fit.residual)}), Regions.constant_domains()[target].bounds
        if not (fit.converged and fit.identified and np.isfinite(jackknife)):
            stage.failure = "PPML needs commuters on several trips of different lengths. Add some, or drop [estimate]."
        elif not bounds.contains(row["estimate"]):
            stage.failure = (
                f"Commuting falls with distance at an elasticity of {decay:.4g}, which makes {target} "
                f"{row['estimate']:.4g}; it must be {bounds}. Check the distances, and params.{self.other}."
            )
        else:
            stage.tables["estimates"] = table
        return stage, {"estimate": np.array([row["estimate"]]), "error": np.array(row["jackknife_std_error"])}

    def restore(self, arrays: Arrays) -> "GravityFit":
        return GravityFit(self.country, self.settings.target, arrays["estimate"], float(arrays["error"]))


class GravityFit(ModelFit):
    """The target with its jackknife error. The sandwich's is too small, since a few large flows dominate."""

    def __init__(self, country: Country, target: str, values: NDArray, error: float) -> None:
        self.country, self.names, self.values, self.reliable = country, [target], values, np.array([True])
        self.error, self.bounds = error, Regions.constant_domains()[target].bounds

    def model(self, values: NDArray) -> Regions:
        """Invert the data again, at this value of the target."""
        return self.country.model(**{self.names[0]: float(values[0])})

    def delta_points(self) -> Iterator[tuple[NDArray, float]]:
        steps = principal_steps(np.array([[self.error**2]]), self.values)
        return ((self.values + np.abs(step), weight) for step, weight in steps)

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Draw the target from its normal law. Reweighting the pairs would mimic the sandwich, and share its bias."""
        redraw = normal_redraws(np.zeros(1), np.ones((1, 1)))

        def draw(generator: np.random.Generator) -> NDArray:
            return self.values + self.error * redraw(settings.numbers(generator, False))

        def estimate(draws: NDArray) -> Replication[Arrays]:
            none = np.zeros(len(draws))
            return Replication({"estimates": draws}, self.bounds.contains(draws[:, 0]), np.nan * none, none)

        centre, reach = self.values[0], _USUAL * self.error
        usual = (max(centre - reach, (centre + self.bounds.lower) / 2), centre + reach)
        description = f"normal draws of {self.names[0]} with its jackknife standard error"
        advice = f"Their {self.names[0]} was not {self.bounds}: the data say too little about it."
        return Resampler(description, draw, estimate, on_device=False, bytes_each=8, advice=advice, smooth_within=usual)
