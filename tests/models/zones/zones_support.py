"""Models and samples that the zones tests share."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsearch
from jaxsearch.models.zones.estimation.parametrisation import wage_basis
from jaxsearch.models.zones.inputs import read_model
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import Numerics
from jaxsearch.prepare.prepared import config_text
from jaxsearch.runner.config import read_config
from tests.support import CASES

SHAPES = np.array([[-0.5, -0.15], [-0.9, -0.1]])


@cache
def case_model(name):
    """Return the model of a case. Changes that keep its shapes reuse the programs that the case compiles."""
    return read_model(read_config(CASES / f"zones-{name}" / "config.toml").inputs())[0]


def case_frames(name):
    return {path.stem: pd.read_csv(path) for path in (CASES / f"zones-{name}").glob("*.csv")}


def changed(model, **values):
    arrays = {
        name: np.broadcast_to(np.asarray(x, dtype=float), getattr(model, name).shape) for name, x in values.items()
    }
    return model.replace(**{name: jnp.asarray(array) for name, array in arrays.items()})


def cities(count, bins=8, **values):
    """Return identical markets with two skills, whose log offers are quadratic."""
    local = np.array([[0.14, 0.05, 3e-4], [0.02, 0.04, 5e-5], [0.007, 0.003, 0.09]])
    offers = np.exp(SHAPES @ wage_basis(bins, ("1", "2")))
    defaults = {
        "offer_rate": np.array([[1, 0.3], [0.4, 0.15]])[..., None, None] * local,
        "job_destruction": [0.008, 0.025],
        "offer_share": offers / offers.sum(-1, keepdims=True),
        "outside_offer_share": 1 / bins,
        "earnings_share": 1 / bins,
        "outside_population": 45_000,
        "outside_unemployment": 0.1,
        "type_intercept": [0, 0.8],
        "type_education": [0, -0.9],
        "type_female": [0, 0.4],
        "neighbourhood_effect": [-1.4, -2.2],
        "agglomeration": [0.5, 0.2],
        "firms": [270, 40],
    }
    names = [f"m{index:02}" for index in range(count)]
    return Zones(names, ["a", "b"], numerics=Numerics(wage_bins=bins), **defaults | values)


def write_config(folder, tables, sections):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "config.toml").write_text(config_text("zones", "Test", [], tables) + sections)
    return folder / "config.toml"


def run_tables(folder, tables, sections):
    return jaxsearch.run(write_config(folder, tables, sections), folder / "out", progress=False)
