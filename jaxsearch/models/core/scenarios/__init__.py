"""Counterfactuals, derivatives and policy search, for any model."""
