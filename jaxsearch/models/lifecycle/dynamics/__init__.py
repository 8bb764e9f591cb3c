"""Paths with perfect foresight between stationary equilibria."""
