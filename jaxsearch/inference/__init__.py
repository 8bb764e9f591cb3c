"""Estimation and inference. Nothing here knows a model."""
