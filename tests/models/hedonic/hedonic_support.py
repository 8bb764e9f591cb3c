"""The reference survey as a model."""

import jax.numpy as jnp
import pandas as pd

from jaxsearch.models.hedonic.estimation.likelihood import parameter_values
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.simulate import ATTRIBUTES
from jaxsearch.prepare.synthetic.hedonic import TRUTH
from tests.support import CASES


def case_survey():
    return pd.read_csv(CASES / "hedonic-survey" / "households.csv")


def build(survey=None, **changes):
    return Hedonic(case_survey() if survey is None else survey, ATTRIBUTES, **TRUTH | changes)


def vector(model):
    return jnp.asarray(list(parameter_values(model).values()))
