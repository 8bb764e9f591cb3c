"""Simulated careers, and the tables made of them."""
