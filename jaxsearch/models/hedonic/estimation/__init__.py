"""Estimating the hedonic model by maximum likelihood."""
