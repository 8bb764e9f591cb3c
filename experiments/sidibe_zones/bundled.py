"""Write the tables of configs/zones."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxsearch.models.zones.estimation.parametrisation import WorkerLikelihood
from jaxsearch.models.zones.evaluation.pre_policy import EARLIER_TABLES
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.prepare.synthetic import zones_printed as printed
from jaxsearch.prepare.synthetic.zones import model_tables, sample_tables, thesis_cities
from jaxsearch.runner.devices import enable_cache

FOLDER = Path(__file__).parents[2] / "configs" / "zones"


def write(name: str, tables: dict[str, pd.DataFrame]) -> None:
    """Write one config's tables."""
    for table, frame in tables.items():
        frame.to_csv(FOLDER / name / f"{table}.csv", index=False, float_format="%.6g")


def main() -> None:
    """Write ten cities with known parameters, and a survey of two."""
    enable_cache()
    cities = thesis_cities()
    samples = sample_tables(cities, 1, Simulate(households=2000))
    write("example", model_tables(cities) | {name: samples[name] for name in EARLIER_TABLES})

    pair = thesis_cities([printed.CITIES.index(city) for city in ("Bordeaux", "Marseille")], [0, 2], bins=12)
    settings = Simulate(latent_share=0.5, missing_wage_share=0.1, firms=250, years=5)
    tables = {
        name: frame for name, frame in sample_tables(pair, (500, 400), settings).items() if name not in EARLIER_TABLES
    }
    truth = WorkerLikelihood(pair).named_values()
    for (m, j), value in np.ndenumerate(np.asarray(pair.agglomeration)):
        truth[f"agglomeration[{pair.markets[m]},{'AZ'[j]}]"] = value
    write("survey", tables | {"truth": pd.DataFrame(truth.items(), columns=["parameter", "value"])})


if __name__ == "__main__":
    main()
