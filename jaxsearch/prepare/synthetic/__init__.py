"""Synthetic economies, and samples drawn from them."""
