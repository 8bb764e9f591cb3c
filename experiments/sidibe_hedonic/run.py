"""Essay 1 of Sidibe (2011) on synthetic surveys, beside its published figures."""

import argparse
import sys
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import jaxsearch
from jaxsearch import Results
from jaxsearch.files import write_whole
from jaxsearch.inference.likelihood import LikelihoodEstimate, estimate_likelihood
from jaxsearch.inference.search.identification import Directions
from jaxsearch.models.core.estimator import principal_steps
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.hedonic.estimation.estimator import likelihood_problem, rough_values
from jaxsearch.models.hedonic.estimation.likelihood import HedonicLikelihood, parameter_values
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.settings import Estimate, Sampling
from jaxsearch.models.hedonic.simulate import ATTRIBUTES
from jaxsearch.models.hedonic.solve import Choice, Tenant
from jaxsearch.prepare.synthetic.hedonic import TRUTH, synthetic_survey
from jaxsearch.runner.examples import bundled

TABLE_1_2: dict[str, Any] = {
    "rent_linear": (-0.268, 0.11),
    "rent_quadratic": (-0.001, 0.002),
    "age_taste": (-0.361, 0.22),
    "attribute_prices": ([1.208, 1.118, 3.032, 0.473, -0.217], [0.47, 0.51, 0.36, 0.21, 0.11]),
    "attribute_curvature": ([1.824, 0.292, 0.351, 0.117, -0.678], [0.28, 0.17, 0.10, 0.08, 0.04]),
    "attribute_age": ([-2.993, -0.442, 0.276, -0.303, 0.440], [1.56, 0.96, 0.34, 0.22, 0.16]),
    "move_constant": (-1.935, 0.51),
    "move_log_age": (-0.209, 0.07),
}
"""Estimates and standard errors."""
TABLE_1_3 = ["1.11 (0.13)", "0.99 (0.02)", "0.70 (0.04)", "2.12 (0.11)", "0.22 (0.06)", "-0.03 (0.002)"]


def _with_errors(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["estimate"], table["std_error"], strict=True)
    return [f"{value:.3g} ({error:.2g})" if np.isfinite(error) else "given" for value, error in pairs]


def estimate(model: Hedonic, sampling: Sampling) -> tuple[LikelihoodEstimate, Hedonic]:
    """Estimate the default parameters from the automatic start. Return the estimate and its model."""
    start, settings = model.replace(**rough_values(model)), Estimate(sampling=sampling, optimizer="bhhh", max_rounds=60)
    found = estimate_likelihood(likelihood_problem(start, settings), settings)
    return found, HedonicLikelihood(start, sampling).build(jnp.asarray(found.values))


def moving(model: Hedonic) -> float:
    """Return the mean probability of moving."""
    return float(evaluate_outcomes(model, solve(model))["aggregates"]["move_probability"])


@eqx.filter_jit
def rent_rule(model: Hedonic) -> jax.Array:
    """Return the rise in that probability when sitting tenants' rents follow the market."""
    changed = model.hold(solution := model.solve(), {}).replace(relative_rent_growth=jnp.zeros(()))
    after, before = changed.outcomes(changed.solve()), model.outcomes(solution)
    return after["aggregates"]["move_probability"] - before["aggregates"]["move_probability"]


def rent_rule_intervals(found: LikelihoodEstimate) -> NDArray:
    """Return that rise, the delta method's interval, and the one that a run reports, which holds the extremes too."""
    likelihood = cast(HedonicLikelihood, found.objective.contributions)

    def at(raw: NDArray) -> float:
        return float(rent_rule(likelihood.build(found.space.constrain(raw))))

    centre, steps = at(found.point.raw), principal_steps(found.covariance() * np.outer(found.reliable, found.reliable))
    reach = 1.96 * np.sqrt(sum(weight * (at(found.point.raw + step) - centre) ** 2 for step, weight in steps))
    points = [centre - reach, centre + reach, *(at(end.raw) for pair in found.ends().values() for end in pair)]
    return np.array([centre, *points[:2], min(points), max(points)])


def off_maximum(model: Hedonic) -> float:
    """Return the share of households whose dwelling is not a maximum of utility."""
    return float(np.mean(~model.findings(solve(model)).met["maximum"]))


@eqx.filter_jit
def iteration_slopes(model: Hedonic) -> jax.Array:
    """Return the Jacobian of the undamped iteration at each household's fixed point."""

    def one(household: Any) -> jax.Array:
        choice = Choice(Tenant(model.primitives, household, model.numerics))
        return jnp.eye(2) - jax.jacfwd(choice.gap)(choice.solve().value)

    return jax.vmap(one)(model.households)


def monte_carlo(surveys: int) -> tuple[pd.DataFrame, dict[str, str]]:
    """Estimate on fresh cross-sections. An estimate at its bound has no Wald interval, which counts as a miss."""
    tables, rows = [], []
    for seed in range(1, surveys + 1):
        truth = Hedonic(synthetic_survey(seed=seed), ATTRIBUTES, **TRUTH)
        found, model = estimate(truth, "stock")
        values, table = pd.Series(parameter_values(truth).values()), found.parameters()
        for name, intervals in (("covered", table), ("wald", found.parameters(errors="robust"))):
            table[name] = values.between(intervals["lower"], intervals["upper"])
        tables.append(table.query("status != 'fixed'"))
        error, *ends = rent_rule_intervals(found) - float(rent_rule(truth))
        row = {"converged": found.converged, "bounded": found.point.at_bound.any(), "off": off_maximum(model) > 0}
        row["peaks"] = np.ptp([attempt.point.value for attempt in found.attempts if attempt.point]) > 0.005
        row["short"] = sum(end.status == "cut short" for pair in found.ends().values() for end in pair)
        rows.append(row | {"error": error, "delta": ends[0] < 0 < ends[1], "widened": ends[2] < 0 < ends[3]})
        print(f"survey {seed}: {tables[-1]['covered'].sum()} of {len(tables[-1])} intervals cover", file=sys.stderr)
    draws, each = pd.concat(tables), pd.DataFrame(rows)
    columns = {"Median": ("estimate", "median"), "Spread": ("estimate", "std")}
    columns |= {"Covered": ("covered", "mean"), "Wald": ("wald", "mean")}
    return draws.groupby("parameter").agg(**columns).map("{:.3g}".format), {
        f"Of {surveys} surveys: converged": str(each["converged"].sum()),
        "With two peaks": str(each["peaks"].sum()),
        "With a parameter at its bound": str(each["bounded"].sum()),
        "With some household not at a maximum": str(each["off"].sum()),
        "Ends of intervals that were cut short": str(each["short"].sum()),
        "Intervals that cover: likelihood ratio, Wald": f"{draws['covered'].mean():.1%}, {draws['wald'].mean():.1%}",
        "Error in the change without the discount: mean, spread": "{:.3f}, {:.3f}".format(
            *each["error"].agg(["mean", "std"])
        ),
        "Its intervals that cover: as reported, delta method alone": "{:.1%}, {:.1%}".format(
            *each[["widened", "delta"]].mean()
        ),
    }


def findings(results: Results, truth: Hedonic, published: Hedonic) -> dict[str, str]:
    """Return what the bundled survey says about the essay's claims."""
    tables, values = results.tables, jnp.asarray(list(parameter_values(truth).values()))
    likelihood = HedonicLikelihood(truth, "stock")
    scores = np.asarray(eqx.filter_jit(likelihood.scores)(values))[:, 2:]
    # The rank check scales every column to length 1, so one that holds only rounding error is zeroed first.
    size = np.linalg.norm(scores, axis=0)
    rank = Directions.of(scores * (size > 1e-10 * size.max())).rank
    others = truth.replace(attribute_prices=truth.attribute_prices.at[1:].set(jnp.asarray([9.0, -4.0, 0.0, 2.0])))
    before, after = (evaluate_outcomes(m, solve(m))["households"]["move_probability"] for m in (truth, others))
    flow, fitted = estimate(truth, "flow")
    unstable = np.abs(np.linalg.eigvals(iteration_slopes(truth))).max(axis=1) > 1
    change = tables["delta/no_discount.aggregates_change"].set_index("outcome").loc[["move_probability"]]
    hazard, tastes = tables["tenure_fit"].set_index("tenure").loc[[0, 5, 10, 20]], tables["households"]["taste_scale"]
    return {
        "Share that moves": f"{np.mean(truth.households.moves):.3f}",
        "Mean probability of moving, stock estimate": f"{tables['summary']['move_probability'][0]:.3f}",
        "The same, flow estimate": f"{moving(fitted):.3f}{'' if flow.converged else ' (not converged)'}",
        "Its change without the discount, stock estimate": _with_errors(change)[0],
        "That change at the truth": f"{rent_rule(truth):.3f}",
        "Hazard at 0, 5, 10 and 20 years, data": ", ".join(map("{:.2f}".format, hazard["data"])),
        "The same, model": ", ".join(map("{:.2f}".format, hazard["model"])),
        "Scale of tastes, percentiles 10, 50 and 90": ", ".join(map("{:.2f}".format, tastes.quantile([0.1, 0.5, 0.9]))),
        "Rank of the scores of the essay's 20 parameters": str(rank),
        "Largest change in a probability under arbitrary later prices": f"{np.abs(after - before).max():.0e}",
        "Households for which the undamped iteration is unstable": f"{unstable.mean():.0%}",
        "Households not at a maximum, at the truth": f"{off_maximum(truth):.0%}",
        "The same at the published values": f"{off_maximum(published):.0%}",
    }


def main() -> None:
    """Run the experiment, and print its tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sidibe_hedonic"))
    parser.add_argument("--surveys", type=int, default=40, help="fresh surveys to estimate on (default: 40)")
    args, folder = parser.parse_args(), bundled()["hedonic/example"]
    results, survey = (
        jaxsearch.run(folder / "config.toml", args.out / "example"),
        pd.read_csv(folder / "households.csv"),
    )
    truth = Hedonic(survey, ATTRIBUTES, **TRUTH)
    published = Hedonic(survey, ATTRIBUTES, **TRUTH | {name: pair[0] for name, pair in TABLE_1_2.items()})
    errors = np.concatenate([np.ravel(pair[1]) for pair in TABLE_1_2.values()])
    table = results.tables["estimates"].assign(truth=parameter_values(truth).values())
    table = table.assign(paper=parameter_values(published).values()).iloc[2:]
    spread, facts = monte_carlo(args.surveys)
    printed = [f"{value:g} ({error:g})" for value, error in zip(table["paper"], errors, strict=True)]
    first = {
        "Parameter": table["parameter"],
        "Published": printed,
        "Truth": table["truth"],
        "Ours": _with_errors(table),
    }
    ols, prices = results.tables["ols"], ["", *TRUTH["attribute_prices"]]
    compared = {
        "table_1_2": pd.DataFrame(first).join(spread, on="Parameter").fillna(""),
        "table_1_3": pd.DataFrame(
            {"Term": ols["term"], "Published": TABLE_1_3, "Truth": prices, "Ours": _with_errors(ols)}
        ),
        "findings": pd.DataFrame((findings(results, truth, published) | facts).items(), columns=["Measure", "Ours"]),
    }
    for name, frame in compared.items():
        write_whole(args.out / f"{name}.csv", frame.to_csv(index=False))
        for cells in [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]:
            print(f"| {' | '.join(map(str, cells))} |")
        print()


if __name__ == "__main__":
    main()
