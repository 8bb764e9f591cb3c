"""Markov chain Monte Carlo, its diagnostics, and the posterior mode."""
