"""Regressions: absorbed effects, clustered errors, Poisson, additive models, and worker and place effects."""
