"""Estimate the sorting model on many synthetic samples, each with its own simulation."""

from pathlib import Path

import pandas as pd

from jaxsearch.inference.moments import estimate_moments
from jaxsearch.models.sorting.estimation.estimator import SortingEstimator
from jaxsearch.prepare.synthetic.sorting import TRUTH, prepare_synthetic
from jaxsearch.results import table_text
from jaxsearch.runner.config import read_config


def estimate_sample(seed: int, folder: Path) -> pd.DataFrame:
    """Estimate one sample from values 20% off, with one simulated history, which doubles the variance of the cycle."""
    prepared = prepare_synthetic(seed)
    config = prepared.config.replace("simulations = 2", "simulations = 1\nnoise_histories = 60")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.toml").write_text(config.replace("[simulate]", f"[simulate]\nseed = {seed}"), encoding="utf-8")
    for name, table in prepared.tables.items():
        (folder / f"{name}.csv").write_text(table_text(table), encoding="utf-8")
    read = read_config(folder / "config.toml")
    estimator = read.family.load(read.inputs()).estimator
    assert isinstance(estimator, SortingEstimator)
    return estimate_moments(estimator.problem(0), estimator.settings).parameters()


def recover(samples: int, folder: Path) -> pd.DataFrame:
    """Compare the estimates and their 95% intervals with the truth. A sample that fails counts as not covering."""
    found = pd.concat(estimate_sample(seed, folder) for seed in range(samples))
    found["truth"] = found["parameter"].map(TRUTH)
    found["covers"], found["estimated"] = (
        found["truth"].between(found["lower"], found["upper"]),
        found["status"] == "estimated",
    )
    columns = {
        "Truth": ("truth", "first"),
        "Mean estimate": ("estimate", "mean"),
        "Spread": ("estimate", "std"),
        "Median standard error": ("std_error", "median"),
        "Coverage": ("covers", "mean"),
        "Converged and identified": ("estimated", "mean"),
    }
    return found.groupby("parameter", sort=False).agg(**columns)
