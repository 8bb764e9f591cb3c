"""Time the zones likelihood and its two samplers on ten cities with the thesis's 13,231 people."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.inference.bayes.diagnostics import bulk_size, r_hat
from jaxsearch.inference.bayes.mcmc import SamplerSettings, sample
from jaxsearch.inference.bayes.posterior_mode import slopes
from jaxsearch.models.core.model import solve
from jaxsearch.models.zones.estimation.estimator import WorkerEstimator
from jaxsearch.models.zones.estimation.parametrisation import ByMarket, WorkerLikelihood
from jaxsearch.models.zones.model import Zones
from jaxsearch.prepare.synthetic import zones_printed as printed
from jaxsearch.prepare.synthetic.zones import SURVEY, prepare_cities, thesis_cities
from jaxsearch.programs.effort import compiler_options
from jaxsearch.runner.config import read_config
from jaxsearch.runner.devices import enable_cache
from jaxsearch.runner.job import Job
from scripts.timing import Scoreboard, in_turns, seconds
from tests.baselines.zones import Likelihood

SAMPLERS = {
    "metropolis": SamplerSettings(sampler="metropolis", chains=2),
    "nuts": SamplerSettings(sampler="nuts", chains=2, warmup=200, draws=600, max_tree_depth=6),
}


def thesis_problem(economy: Zones, latent: bool) -> WorkerEstimator:
    """Return the estimation that `jaxsearch prepare synthetic-zones` writes."""
    prepared = prepare_cities(economy, printed.SAMPLE, SURVEY.model_copy(update={"latent_share": float(latent)}))
    with tempfile.TemporaryDirectory() as folder:
        for name, table in prepared.tables.items():
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
        (config := Path(folder) / "config.toml").write_text(prepared.config)
        estimator = Job(read_config(config)).study.estimator
    assert isinstance(estimator, WorkerEstimator)
    return estimator


def _compiled(function: Callable[[ByMarket, Array], Any], by_market: ByMarket, start: Array) -> Callable[[Any], Any]:
    """Compile a function of the positions as a sampler's loop holds it: optimised, and with no tree to take apart."""
    arrays, structure = jax.tree.flatten(jax.device_put(eqx.filter(by_market, eqx.is_array)))

    def flat(arrays: list[Array], positions: Array) -> Any:
        return function(eqx.combine(jax.tree.unflatten(structure, arrays), by_market), positions)

    traced = jax.jit(flat).trace(arrays, start)
    options = compiler_options(traced.jaxpr.jaxpr)
    options.pop("xla_backend_optimization_level", None)
    return partial(traced.lower().compile(options), arrays)


def likelihood(board: Scoreboard, economy: Zones, estimator: WorkerEstimator) -> None:
    """Time the posting equilibrium, then the likelihood and its gradient against NumPy."""
    board.add("Posting equilibrium of 10 cities and 3 skills", 1e3 * seconds(partial(solve, economy)), "ms")
    by_market, model = ByMarket(estimator.likelihood, estimator.space), estimator.starting_model()
    start = jnp.asarray(by_market.positions(estimator.space.unconstrain(estimator.space.start)))
    held = model.hold(solve(model), {})
    value, gradient = _compiled(ByMarket.__call__, by_market, start), _compiled(slopes, by_market, start)
    baseline = partial(Likelihood(held, estimator.sample.frame), held)
    np.testing.assert_allclose(np.sum(value(start)), baseline().sum(), rtol=1e-10)
    move = 1e-6 * np.random.default_rng(0).normal(size=start.shape)
    change = (value(start + move) - value(start - move)) / 2
    np.testing.assert_allclose(np.sum(gradient(start)[1] * move, axis=1), change, rtol=1e-4)
    theirs, ours, both = in_turns([baseline, partial(value, start), partial(gradient, start)], 15, 5)
    board.add("Steady states and likelihood", 1e3 * ours, "ms")
    board.add("The same in NumPy", 1e3 * theirs, "ms")
    board.add(f"With the gradient in {start.size} parameters", 1e3 * both, "ms")
    board.add("The same", both / ours, "likelihoods")
    differences = 1 + start.shape[1]
    board.add("Speed-up on NumPy differences, all cities at once", theirs * differences / both, "times")
    board.add("Of which the algorithm: our differences over our gradient", ours * differences / both, "times")
    board.add("Of which the implementation: NumPy's likelihood over ours", theirs / ours, "times")


def sampler(board: Scoreboard, economy: Zones, estimator: WorkerEstimator, name: str) -> None:
    """Count the effective draws of each parameter for each second of processor time after the warm-up."""
    by_market = ByMarket(estimator.likelihood, estimator.space)
    start = by_market.positions(estimator.space.unconstrain(estimator.space.start))
    posterior = sample(by_market, start, SAMPLERS[name], estimator.prior(by_market))
    draws, time = by_market.raw(posterior.draws), posterior.seconds["draws_cpu"]
    sizes = bulk_size(draws)
    board.add(f"{name}: mode and warm-up, with compiling", posterior.seconds["mode"] + posterior.seconds["warmup"], "s")
    board.add(f"{name}: {SAMPLERS[name].chains} chains of {SAMPLERS[name].plan.draws:,} steps", time, "CPU-s")
    board.add(f"{name}: effective samples a CPU-second, median parameter", np.median(sizes) / time)
    board.add(f"{name}: the same, worst parameter", sizes.min() / time)
    board.add(f"{name}: median R-hat less 1", np.median(r_hat(draws)) - 1)
    board.add(f"{name}: largest R-hat less 1", r_hat(draws).max() - 1)
    board.add(f"{name}: evaluations a step", float(np.mean(posterior.report.evaluations)))
    truth = WorkerLikelihood(economy).named_values()
    rates = {i: truth[p] for i, p in enumerate(estimator.space.free_names) if p.startswith(("offer_rate", "job_"))}
    lower, upper = np.exp(np.quantile(draws[..., list(rates)], [0.025, 0.975], axis=(0, 1)))
    covered = (lower < list(rates.values())) & (upper > list(rates.values()))
    board.add(f"{name}: 95% intervals of the {len(rates)} rates that hold the truth", 100 * covered.mean(), "%")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["likelihood", *SAMPLERS], default=["likelihood", *SAMPLERS])
    parser.add_argument("--known-skills", action="store_true", help="observe skills, which the thesis does not")
    args = parser.parse_args()
    enable_cache()
    board, economy = Scoreboard(), thesis_cities()
    estimator = thesis_problem(economy, not args.known_skills)
    for part in args.only:
        likelihood(board, economy, estimator) if part == "likelihood" else sampler(board, economy, estimator, part)


if __name__ == "__main__":
    main()
