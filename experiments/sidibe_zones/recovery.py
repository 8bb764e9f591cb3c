"""Set the thesis's estimators and their repairs against known values, on samples large enough to show bias."""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import tomlkit

from experiments.sidibe_zones.support import markdown, run_tables
from jaxsearch.inference.linear.additive import fit_additive
from jaxsearch.inference.parameters import family
from jaxsearch.models.core.model import solve
from jaxsearch.models.zones.estimation.parametrisation import WorkerLikelihood
from jaxsearch.models.zones.evaluation.determinants import pair_terms
from jaxsearch.models.zones.evaluation.stages import held_at_baseline
from jaxsearch.models.zones.inputs import MODEL_TABLES
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.models.zones.simulate import draw_firms
from jaxsearch.prepare.synthetic import zones_printed as printed
from jaxsearch.prepare.synthetic.zones import model_sections, model_tables, sample_tables, starting_guess, thesis_cities
from jaxsearch.runner.devices import enable_cache

PEOPLE, FIRMS, BINS = (30_000, 10_000), 10_000, 24
WORKERS = {
    "Known skills, kernel": (0.0, 'offers = "kernel"'),
    "Known skills, fitted": (0.0, ""),
    "Latent skills, kernel with prior weights": (1.0, 'offers = "kernel"\ntype_weights = "prior"'),
    "Latent skills, kernel with EM": (1.0, 'offers = "kernel"'),
    "Latent skills, fitted": (1.0, ""),
}
SLOPES = {"firm_share": 1.0, "distance": -0.1, "neighbourhood_effect": 0.6, "agglomeration": 1.0}
NOISE, REPLICATIONS = 0.4, 200
FAMILIES = ("offer_rate_unemployed", "offer_rate_employed", "job_destruction")


def _lyon() -> Zones:
    return thesis_cities([printed.CITIES.index("Lyon")], [0, 2], BINS)


def workers(out: Path) -> pd.DataFrame:
    """Estimate one city with two skills in five ways."""
    truth, rows = _lyon(), []
    for index, (name, (latent, keys)) in enumerate(WORKERS.items()):
        samples = sample_tables(truth, PEOPLE, Simulate(latent_share=latent, households=100_000, firms=1))
        tables = {table: frame for table, frame in samples.items() if table in MODEL_TABLES}
        sections = (
            tomlkit.dumps(model_sections("from_earnings", BINS)) + f"[estimate]\n{keys}\n[intervals]\ntables = []\n"
        )
        results = run_tables(out / f"workers{index}", name, tables, sections)
        row = {"Estimator": name, "Converged": "yes" if results.record["stages"]["estimate"]["converged"] else "no"}
        if row["Converged"] == "yes":
            table = results.tables["estimates"].set_index("parameter")
            table["truth"] = pd.Series(WorkerLikelihood(truth).named_values())
            table = table[table.index.map(family).isin(FAMILIES)]
            error = np.log(table["estimate"] / table["truth"])
            z = error * table["estimate"] / table["std_error"]
            for group in FAMILIES:
                own = table.index.map(family) == group
                worst = z[own].abs().idxmax()
                row[group] = f"{100 * np.expm1(error[worst]):+.1f}% ({abs(z[worst]):.1f})"
        rows.append(row)
    return pd.DataFrame(rows).fillna("")


def firms(out: Path) -> pd.DataFrame:
    """Estimate that city's agglomeration effects in three ways, at the true firm sizes."""
    truth, rows = _lyon(), []
    panel = draw_firms(truth, solve(truth).choices, Simulate(firms=FIRMS))
    start = held_at_baseline(truth).replace(agglomeration=starting_guess(truth).agglomeration)
    for kind in ("from_wages", "types", "free_types"):
        scale = 1.1 if kind == "free_types" else 1.0
        tables = model_tables(start.replace(productivity=scale * start.productivity)) | {"firm_panel": panel}
        sections = tomlkit.dumps(model_sections("given", BINS)) + f'[agglomeration]\nproductivity = "{kind}"\n'
        table = run_tables(out / kind, kind, tables, sections).tables["agglomeration"].head(2)
        rows.append(
            [kind, *(f"{x.estimate:.3f} ({x.std_error:.3f})".removesuffix(" (nan)") for x in table.itertuples())]
        )
    rows.append(["truth", *(f"{x:.3f}" for x in np.ravel(truth.agglomeration))])
    return pd.DataFrame(rows, columns=["productivity", "mu in A", "mu in Z"])


def shares(out: Path) -> pd.DataFrame:
    """Decompose ten cities' offer rates that are linear in four terms, with noise, and that owe nothing to a fifth."""
    model, generator = held_at_baseline(thesis_cities()), np.random.default_rng(0)
    terms, rates = pair_terms(model, solve(model)), np.array(model.offer_rate)
    parts = {name: slope * (terms[name] - terms[name].mean()) for name, slope in SLOPES.items()}
    found: dict[str, list[dict[str, float]]] = {"Truth": [], "All five terms": [], "Without unemployment": []}
    for _ in range(REPLICATIONS):
        log_rate = -3.8 + sum(parts.values()) + generator.normal(0, NOISE, (10, 2, 2))
        rates[..., :2, :2] = np.exp(log_rate)[:, None, None] * np.array([1, 0.25])[:, None, None]
        drawn = model.replace(offer_rate=jnp.asarray(rates))
        terms = pair_terms(drawn, solve(drawn))
        found["Truth"].append({name: np.mean(part * log_rate) / log_rate.var() for name, part in parts.items()})
        for label, kept in (
            ("All five terms", terms),
            ("Without unemployment", {name: terms[name] for name in SLOPES}),
        ):
            found[label].append(fit_additive(kept, log_rate).shares(kept, log_rate))
    frames = {label: 100 * pd.DataFrame(rows).reindex(columns=list(terms)).fillna(0) for label, rows in found.items()}
    cells = {label: x.mean().map("{:.1f}".format) + x.std().map(" ({:.1f})".format) for label, x in frames.items()}
    return pd.DataFrame(cells).rename_axis("Share, %").reset_index()


PARTS = {"workers": workers, "firms": firms, "shares": shares}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sidibe_zones/recovery"))
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    args = parser.parse_args()
    enable_cache()
    for part in args.only:
        print(markdown(PARTS[part](args.out)), flush=True)
