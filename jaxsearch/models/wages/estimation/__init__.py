"""Estimating the wage equation: its sample, both stages, their tables and the bootstrap."""
