"""Step 1: the workers' rates, by maximum likelihood or from their posterior."""

from contextlib import suppress
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.inference.bayes.kernels import import_blackjax
from jaxsearch.inference.bayes.mcmc import NormalPrior
from jaxsearch.inference.bayes.posterior_mode import find_mode
from jaxsearch.inference.likelihood import FirstStep, LikelihoodProblem
from jaxsearch.inference.parameters import Parameter, ParameterSpace
from jaxsearch.models.core.estimation.likelihood import LikelihoodEstimator, Observations
from jaxsearch.models.core.estimation.posterior import PosteriorFit
from jaxsearch.models.core.estimator import Estimator, Fit
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.stage import Arrays, Frames, Stage
from jaxsearch.models.core.study import Inputs, Need
from jaxsearch.models.zones.estimation.diagnostics import fit_tables
from jaxsearch.models.zones.estimation.earnings import kernel_earnings
from jaxsearch.models.zones.estimation.histories import Histories, explain_impossible
from jaxsearch.models.zones.estimation.parametrisation import ByMarket, KernelStep, WorkerLikelihood
from jaxsearch.models.zones.estimation.posterior import posterior_stage
from jaxsearch.models.zones.model import Zones, by_person, prior_types
from jaxsearch.models.zones.settings import Estimate
from jaxsearch.programs import jit

# The weights have settled when estimating again moves no share of earnings by more than this.
_EM_TOLERANCE, _EM_PASSES = 1e-4, 30
# Under maximum likelihood the rounds of EM need only a prior that keeps empty cells finite.
_WIDE_PRIOR = 10.0
_ADVICE = 'A small market or latent skills often leave no maximum; method = "mcmc" adds a prior.'


class WorkerEstimator(Estimator):
    """Estimates every market at once. They share nothing, unless the prior has a spread."""

    def __init__(self, inputs: Inputs, model: Zones, sample: Histories) -> None:
        self.inputs, self.sample = inputs, sample
        self.settings: Estimate = inputs.config.estimate
        _check(inputs, model, sample)
        fitted = model.offer_source == "from_earnings" and self.settings.offers == "fitted"
        template = model.replace(offer_source="given") if fitted else model
        self.likelihood = WorkerLikelihood(template, self.settings.offer_shapes * fitted)
        self.by_kernel, self.blocks = template.offer_source == "from_earnings", self.likelihood.parameters()
        self.first_weights = np.asarray(prior_types(template)) if self.by_kernel else np.zeros(0)
        self.space = self._problem(self.first_weights).space(self.settings)

    def _problem(self, weights: NDArray, start: NDArray | None = None) -> LikelihoodProblem:
        parameters, first = self.blocks, None
        if start is not None:
            parameters = [p._replace(start=float(x)) if p.free else p for p, x in zip(parameters, start, strict=False)]
        if self.by_kernel:
            template, names = self.likelihood.template, self.likelihood.earnings_names()
            first, earnings = FirstStep(names, KernelStep(template, jnp.asarray(weights))), _earnings(template, weights)
            parameters = [*parameters, *map(partial(Parameter, bounds=NON_NEGATIVE), names, np.ravel(earnings))]
        return LikelihoodProblem(self.likelihood, parameters, first_step=first)

    def _space(self, weights: NDArray) -> ParameterSpace:
        return self._problem(weights).space(self.settings)

    def _maximum_likelihood(self, weights: NDArray, start: NDArray | None = None) -> LikelihoodEstimator:
        problem = self._problem(weights, start)
        observations = Observations(
            "resampling people", first_step=problem.first_step, review=self._review, advice=_ADVICE
        )
        return LikelihoodEstimator(self.inputs, self.likelihood, problem.parameters, observations)

    def _review(self, values: NDArray, model: Zones) -> tuple[Frames, list[str]]:
        tables, notes = fit_tables(model, solve(model), self.sample.frame), []
        if len(poor := tables["wage_fit"].query("p_value < 0.001")):
            fix = " Raise estimate.offer_degree, or add estimate.offer_spikes." if self.likelihood.shapes else ""
            notes.append(
                f"The model's earnings do not fit the first wages of {listing(poor['market'].unique())} (a chi-square "
                f"test rejects at 0.1%), which biases the rates.{fix}"
            )
        if self.by_kernel:
            notes.append(
                "Offers come from a kernel estimate of earnings, whose smoothing biases the rates. "
                'Standard errors leave out that bias. estimate.offers = "fitted" avoids it.'
            )
        return tables, notes

    def starting_model(self) -> Zones:
        """Return the model at the starting values."""
        return self.likelihood.build(self.space.start)

    def prior(self, by_market: ByMarket) -> NormalPrior:
        """Return the prior, which is centred on the starting values."""
        mean, spread = by_market.positions(self.space.unconstrain(self.space.start)), self.settings.prior_spread
        if self.settings.method == "ml":
            return NormalPrior(mean, _WIDE_PRIOR)
        return NormalPrior(mean if spread is None else mean.mean(0), self.settings.prior_scale, spread)

    def needs(self) -> list[Need]:
        """Return the large allocations."""
        people, count, plan = self.likelihood.market.size, len(self.space.names), self.settings.plan
        if self.settings.method == "ml":
            return [
                Need("the scores", 8.0 * 5 * people * count, "Estimate fewer markets at once: they are independent.")
            ]
        kept = self.settings.chains * max(plan.draws, plan.warmup) / plan.thin
        return [Need("the draws", 8.0 * 12 * kept * count, "Raise estimate.thin, or lower estimate.draws.")]

    def estimate(self) -> tuple[Stage, Arrays]:
        self._refuse_impossible()
        weights, start, facts = self.first_weights, None, {}
        if self.by_kernel and self.sample.frame["skill"].isna().any():
            weights, start, facts["em_rounds"] = self._settle_weights()
        if self.settings.method == "ml":
            stage, arrays = self._maximum_likelihood(weights, start).estimate()
        else:
            by_market = ByMarket(self.likelihood, self._space(weights))
            raw = self.space.unconstrain(self.space.start if start is None else start)
            level = self.inputs.config.intervals.level
            stage, arrays = posterior_stage(by_market, raw, self.prior(by_market), self.settings, level)
            if not stage.failure:
                tables, notes = self._review(arrays["values"], self.likelihood.build(jnp.asarray(arrays["values"])))
                stage.tables, stage.warnings = stage.tables | dict(tables), stage.warnings + notes
        stage.facts |= facts | {"method": self.settings.method}
        return stage, {**arrays, "type_weights": weights}

    def restore(self, arrays: Arrays) -> Fit:
        if self.settings.method == "ml":
            return self._maximum_likelihood(arrays["type_weights"]).restore(arrays)
        return PosteriorFit(self.likelihood, self._space(arrays["type_weights"]), arrays)

    def check_histories(self) -> None:
        """Refuse the histories that `estimate` would. A start without a solution is no fault of the inputs."""
        with suppress(ConvergenceError):
            self._refuse_impossible()

    def _refuse_impossible(self) -> None:
        model = self.starting_model()
        if not (solution := solve(model)).converged:
            raise ConvergenceError(
                f"The model has no solution at the starting values. {model.explain_failure(solution)}"
            )
        if reason := explain_impossible(model, solution.workers, np.asarray(by_person(model, solution)[0])):
            raise InputError(f"At the starting values, {reason}")

    def _settle_weights(self) -> tuple[NDArray, NDArray, int]:
        """Alternate between estimating, and updating the weights of latent people in the kernel estimate."""
        weights, raw, change = self.first_weights, self.space.unconstrain(self.space.start), np.inf
        for done in range(1, self.settings.em_rounds + 1):
            by_market = ByMarket(self.likelihood, self._space(weights))
            raw = by_market.raw(find_mode(by_market, by_market.positions(raw), self.prior(by_market)).position)
            model = self.likelihood.build(values := by_market.space.constrain(raw))
            before = np.asarray(model.held_earnings)
            for _ in range(_EM_PASSES):
                posterior = self.settings.type_weights == "posterior"
                weights = np.asarray(by_person(model, solve(model))[1] if posterior else prior_types(model))
                last, model = (
                    model.held_earnings,
                    model.replace(held_earnings=_earnings(self.likelihood.template, weights)),
                )
                if np.max(np.abs(np.asarray(model.held_earnings) - np.asarray(last))) < _EM_TOLERANCE / 10:
                    break
            change = float(np.max(np.abs(np.asarray(model.held_earnings) - before)))
            progress.say(f"  weights, round {done}: earnings moved by {change:.2g}")
            if change < _EM_TOLERANCE:
                return weights, np.asarray(values), done
        raise ConvergenceError(
            f"The weights of latent skills still move the kernel estimate by {change:.2g} after {done} rounds. Raise "
            'estimate.em_rounds, or set estimate.offers = "fitted", which needs no weights.'
        )


@jit
def _earnings(model: Zones, weights: NDArray) -> jnp.ndarray:
    assert model.spells is not None
    return kernel_earnings(model, model.spells, jnp.asarray(weights))


def _check(inputs: Inputs, model: Zones, sample: Histories) -> None:
    settings = inputs.config.estimate
    if model.offer_source == "posted":
        raise InputError(
            '[estimate] takes offers and firm counts as data. Set params.offer_source to "from_earnings" or "given", '
            'then put the estimates into the tables of a "posted" config.'
        )
    if len(settings.offer_shapes) >= model.numerics.wage_bins and model.offer_source == "from_earnings":
        raise InputError(
            f"estimate.offer_degree and its spikes must be below numerics.wage_bins ({model.numerics.wage_bins})."
        )
    if absent := sorted(set(model.markets) - set(pd.unique(sample.frame["market"]))):
        raise InputError(f"The spells have nobody in {listing(absent)}. Add people, or remove those markets.")
    if settings.method == "mcmc" and inputs.config.bootstrap:
        raise InputError('[bootstrap] repeats a maximum likelihood. Remove it, or set estimate.method = "ml".')
    if settings.method == "mcmc" and settings.sampler == "nuts":
        import_blackjax()
