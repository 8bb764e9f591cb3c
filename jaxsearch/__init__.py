"""Structural models of spatial labour markets in JAX.

Names are imported on first use, so that the command line starts without JAX. Using any model turns on JAX's float64.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxsearch import source  # noqa: F401  (notes the files before any other is imported)
from jaxsearch.compiler import avoid_faulty_fusions, round_consistently
from jaxsearch.errors import ConvergenceError, InputError, JaxsearchError

if TYPE_CHECKING:
    from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
    from jaxsearch.inference.bayes.mcmc import NormalPrior, SamplerSettings, sample
    from jaxsearch.inference.bootstrap import BootstrapSettings
    from jaxsearch.inference.likelihood import FirstStep, LikelihoodProblem, LikelihoodSettings, estimate_likelihood
    from jaxsearch.inference.moments import MomentConditions, MomentProblem, Moments, MomentSettings, estimate_moments
    from jaxsearch.inference.parameters import Parameter
    from jaxsearch.inference.search.bootstrap import bootstrap
    from jaxsearch.models.commuting.model import Commuting
    from jaxsearch.models.core.model import Outcomes, parameter
    from jaxsearch.models.core.own.fields import random_key, setting, table
    from jaxsearch.models.core.own.model import FixedPointModel
    from jaxsearch.models.hedonic.model import Hedonic
    from jaxsearch.models.lifecycle.model import Lifecycle
    from jaxsearch.models.mobility.model import Mobility
    from jaxsearch.models.regions.model import Regions
    from jaxsearch.models.sorting.model import Sorting
    from jaxsearch.models.wages.estimation.estimator import estimate_wages
    from jaxsearch.models.zones.inputs import zones_from_frames
    from jaxsearch.models.zones.model import Zones
    from jaxsearch.runner.api import check, load_model, run
    from jaxsearch.runner.comparing import compare, sweep
    from jaxsearch.runner.results import Results, load_results

__version__ = "0.1.0"

_HOMES = {
    "bounds": ("NON_NEGATIVE", "POSITIVE", "UNIT", "Bounds"),
    "inference.likelihood": ("FirstStep", "LikelihoodProblem", "LikelihoodSettings", "estimate_likelihood"),
    "inference.bayes.mcmc": ("NormalPrior", "SamplerSettings", "sample"),
    "inference.parameters": ("Parameter",),
    "inference.moments": ("MomentConditions", "MomentProblem", "MomentSettings", "Moments", "estimate_moments"),
    "inference.bootstrap": ("BootstrapSettings",),
    "inference.search.bootstrap": ("bootstrap",),
    "models.commuting.model": ("Commuting",),
    "models.core.own.model": ("FixedPointModel",),
    "models.core.own.fields": ("random_key", "setting", "table"),
    "models.core.model": ("Outcomes", "parameter"),
    "models.mobility.model": ("Mobility",),
    "models.wages.estimation.estimator": ("estimate_wages",),
    "models.hedonic.model": ("Hedonic",),
    "models.lifecycle.model": ("Lifecycle",),
    "models.regions.model": ("Regions",),
    "models.sorting.model": ("Sorting",),
    "models.zones.inputs": ("zones_from_frames",),
    "models.zones.model": ("Zones",),
    "runner.api": ("check", "load_model", "run"),
    "runner.comparing": ("compare", "sweep"),
    "runner.results": ("Results", "load_results"),
}

__all__ = [
    "NON_NEGATIVE",
    "POSITIVE",
    "UNIT",
    "BootstrapSettings",
    "Bounds",
    "Commuting",
    "ConvergenceError",
    "FirstStep",
    "FixedPointModel",
    "Hedonic",
    "InputError",
    "JaxsearchError",
    "Lifecycle",
    "LikelihoodProblem",
    "LikelihoodSettings",
    "Mobility",
    "MomentConditions",
    "MomentProblem",
    "MomentSettings",
    "Moments",
    "NormalPrior",
    "Outcomes",
    "Parameter",
    "Regions",
    "Results",
    "SamplerSettings",
    "Sorting",
    "Zones",
    "bootstrap",
    "check",
    "compare",
    "estimate_likelihood",
    "estimate_moments",
    "estimate_wages",
    "load_model",
    "load_results",
    "parameter",
    "random_key",
    "run",
    "sample",
    "setting",
    "sweep",
    "table",
    "zones_from_frames",
]

avoid_faulty_fusions()
round_consistently()
if "jax" in sys.modules:
    # Arrays that the caller makes before touching a model would otherwise be single precision.
    importlib.import_module("jaxsearch.numerics")


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxsearch.{module}"), name)
    raise AttributeError(f"module 'jaxsearch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
