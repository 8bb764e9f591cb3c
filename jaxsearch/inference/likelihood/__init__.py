"""Estimation by maximum likelihood."""

from jaxsearch.inference.likelihood.estimate import LikelihoodEstimate
from jaxsearch.inference.likelihood.problem import FirstStep, LikelihoodProblem, LikelihoodSettings, estimate_likelihood

__all__ = ["FirstStep", "LikelihoodEstimate", "LikelihoodProblem", "LikelihoodSettings", "estimate_likelihood"]
