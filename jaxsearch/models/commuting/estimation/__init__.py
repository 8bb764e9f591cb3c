"""Estimating the Fréchet shape, and the bootstrap of what follows from it."""
