"""One folder a model, and the `core` that they share."""
