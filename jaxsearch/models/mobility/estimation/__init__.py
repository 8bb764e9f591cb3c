"""Estimating the mobility model by moments, from aggregates or from spells."""
