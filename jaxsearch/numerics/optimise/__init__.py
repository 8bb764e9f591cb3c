"""Optimisation under bounds and constraints."""
