"""A synthetic survey of tenants, drawn from the model at known parameters."""

import argparse
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsearch.errors import InputError
from jaxsearch.models.hedonic.estimation.estimator import FREE_BY_DEFAULT
from jaxsearch.models.hedonic.estimation.likelihood import parameter_values
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.parameters import Primitives
from jaxsearch.models.hedonic.settings import Numerics, Simulate
from jaxsearch.models.hedonic.simulate import ATTRIBUTES, draw_survey, synthetic_entrants
from jaxsearch.prepare.prepared import Prepared, config_text

TRUTH: dict[str, Any] = {
    "attribute_prices": [1.208, 1.118, 3.032, 0.473, -0.217],
    "relative_rent_growth": -0.015,
    "discount_factor": 0.95,
    "age_scale": 100.0,
    "rent_linear": -0.268,
    "rent_quadratic": -0.02,
    "age_taste": -0.361,
    "attribute_curvature": [-0.04, -0.04, -0.15, -0.02, -0.004],
    "attribute_age": [0.3, -0.1, 0.2, -0.1, 0.05],
    "move_constant": 21.5,
    "move_log_age": -1.2,
}
"""The prices, rent_linear and age_taste are from table 1.2 of Sidibe (2011). The rest give 25% movers."""

_SCENARIOS: dict[str, Any] = {
    "counterfactual": [{"name": "no_discount", "changes": [{"param": "relative_rent_growth", "set": 0.0}]}],
    "derivative": [{"name": "d_growth", "param": "relative_rent_growth"}],
    "simulate": {"households": 2000},
    "intervals": {"tables": ["aggregates", "attributes", "hazard"]},
}


def synthetic_survey(**settings: Any) -> pd.DataFrame:
    """Return a `households` table at `TRUTH`. It takes `households`, `seed` and `sampling`, as `[simulate]` does."""
    truth = Primitives(**{name: jnp.asarray(np.array(value)) for name, value in TRUTH.items()})
    entrants = partial(synthetic_entrants, ATTRIBUTES, np.array(TRUTH["attribute_prices"]))
    return draw_survey(entrants, ATTRIBUTES, truth, truth, Numerics(), Simulate(**settings))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxsearch prepare synthetic-hedonic`."""
    parser.add_argument("--households", type=int, default=8288, help="the size of the survey (default: 8288)")
    parser.add_argument("--sampling", choices=["stock", "flow"], default="stock", help="a cross-section or a cohort")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sample")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run `jaxsearch prepare synthetic-hedonic`."""
    if args.households < 100 or args.seed < 0:
        raise InputError("Give at least 100 households, and a seed of 0 or more.")
    survey = synthetic_survey(households=args.households, seed=args.seed, sampling=args.sampling)
    notes = [
        "The data are synthetic, drawn from this model. Rents are in hundreds of euros a month.",
        "truth.csv has the true parameters. The estimation knows only the prices, rent growth and discounting.",
    ]
    given = {name: value for name, value in TRUTH.items() if name not in FREE_BY_DEFAULT}
    sections = {
        "params": {"attributes": ATTRIBUTES} | given,
        "estimate": {"sampling": args.sampling, "optimizer": "bhhh"},
    }
    title = "Rent regulation and the mobility of synthetic tenants"
    config = config_text("hedonic", title, notes, ["households"], sections | _SCENARIOS)
    truth = pd.DataFrame(parameter_values(Hedonic(survey, ATTRIBUTES, **TRUTH)).items(), columns=["parameter", "value"])
    recorded = survey.round({"rent": 3, "room_size": 2, "city_size": 2, "distance": 1})
    recorded = recorded.astype(dict.fromkeys(("age", "rooms", "two_bathrooms"), int))
    return Prepared({"households": recorded, "truth": truth}, config)
