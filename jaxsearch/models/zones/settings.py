"""The config sections of the zones model. `Numerics` lives beside the parameters."""

from typing import Any, Literal

from pydantic import Field

from jaxsearch.inference.bayes.mcmc import SamplerSettings
from jaxsearch.inference.likelihood import LikelihoodSettings
from jaxsearch.models.core.declared import params_section
from jaxsearch.models.zones.parameters import OfferSource, Parameters
from jaxsearch.settings import Settings

Term = Literal["firm_share", "unemployment_rate", "distance", "neighbourhood_effect", "agglomeration"]


_Declared: Any = params_section(Parameters, distances=3)


class Params(_Declared):
    """Scalars and short lists. The defaults are in months, kilometres and thousands of euros."""

    offer_source: OfferSource = "given"
    """Offers are data, or are recovered from the earnings in `spells`, or are posted by firms."""


class Estimate(LikelihoodSettings, SamplerSettings):
    """The workers' rates and the type coefficients, market by market, from `spells`."""

    method: Literal["ml", "mcmc"] = "ml"  # type: ignore[assignment]
    """Maximum likelihood, or the posterior by the sampler that `sampler` names."""
    offers: Literal["fitted", "kernel"] = "fitted"
    """Under `from_earnings`: estimate the wage offers with the rates, or invert a kernel estimate of earnings."""
    offer_degree: int = Field(default=3, ge=1, le=12)
    """The degree of the polynomial in the wage that gives the log density of fitted offers."""
    offer_spikes: list[Literal["lowest", "highest"]] = ["highest"]
    """The bins in which fitted offers may heap, as at a minimum wage or where high wages are capped."""
    type_weights: Literal["posterior", "prior"] = "posterior"
    """Whether a latent person's weights in the kernel estimate use the history (EM), or the traits alone."""
    em_rounds: int = Field(default=40, ge=1)
    """The most times to update the type weights of the kernel estimate and estimate again."""
    prior_scale: float = Field(default=1.0, gt=0)
    """The prior standard deviation of each log rate and coefficient around its starting value."""
    prior_spread: float | None = Field(default=None, gt=0)
    """If given, markets lie with this standard deviation around a shared mean, which has the prior."""

    @property
    def offer_shapes(self) -> tuple[str, ...]:
        """The names of the terms of fitted offers."""
        return (*map(str, range(1, self.offer_degree + 1)), *sorted(set(self.offer_spikes)))


class Agglomeration(LikelihoodSettings):
    """The agglomeration effects, from `firm_panel`."""

    productivity: Literal["types", "free_types", "from_wages"] = "types"
    """A firm is of an unseen type from `firm_types`; or those types are estimated too; or its wage reveals it."""


class Evaluation(Settings):
    """The additive model of offer rates, the rates before the policy, and the firm multiplier."""

    terms: list[Term] = Field(default=["firm_share", "distance", "neighbourhood_effect", "agglomeration"], min_length=1)
    """What may explain the log offer rates. The thesis adds "unemployment_rate", which is also their result."""
    basis_functions: int = Field(default=4, ge=2, le=10)
    """The most spline functions for each term, the constant included. 2 is a straight line."""
    unemployment_feedback: bool = False
    """Whether the earlier offer rates also respond to the earlier unemployment rate."""
    max_multiplier: float = Field(default=1000.0, gt=1)
    """The search for the firm multiplier stops here."""
    tolerance: float = Field(default=1e-6, gt=0)
    """The largest accepted change of an earlier log offer rate in the last pass."""
    max_iterations: int = Field(default=100, ge=1)
    """The most passes toward the earlier offer rates."""


class Simulate(Settings):
    """A survey of workers, a census of moves and, with `firm_types`, a panel of firms."""

    workers: int = Field(default=1000, ge=1)
    """The people surveyed in each market."""
    zone_share: float | None = Field(default=None, ge=0, le=1)
    """The share of the survey that lives in the zone. The default is that of the population."""
    window: float = Field(default=18.0, gt=0)
    """How many periods a dwelling is followed."""
    recall: float = Field(default=60.0, ge=0)
    """A longer elapsed time is censored. 0 records none."""
    latent_share: float = Field(default=0.0, ge=0, le=1)
    """The share of people whose skill is left blank."""
    missing_wage_share: float = Field(default=0.0, ge=0, le=1)
    """The share of jobs whose wage is left blank."""
    households: int = Field(default=1000, ge=1)
    """The households counted in the moves, for each skill, status and origin."""
    firms: int = Field(default=500, ge=1)
    """The firms followed in each market."""
    years: int = Field(default=10, ge=2)
    """The length of the panel of firms."""
    seed: int = Field(default=0, ge=0)
    """The seed of all three samples."""
