"""Solving the mobility model's equations on a grid of job values."""
