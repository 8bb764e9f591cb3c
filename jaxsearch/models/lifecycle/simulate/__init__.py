"""Simulated lives, and the tables made of them."""
