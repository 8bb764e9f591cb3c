"""Finding the sorting model's steady state, and checking that it is stable."""
