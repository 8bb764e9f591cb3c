"""Structural models of spatial labour markets in JAX."""
