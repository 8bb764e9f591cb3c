"""Estimating the sorting model by simulated moments."""
