"""Estimation by simulated or generalised moments."""

from jaxsearch.inference.moments.estimate import MomentEstimate
from jaxsearch.inference.moments.fitting import estimate_moments
from jaxsearch.inference.moments.problem import MomentConditions, MomentProblem, Moments, MomentSettings

__all__ = ["MomentConditions", "MomentEstimate", "MomentProblem", "MomentSettings", "Moments", "estimate_moments"]
