"""Step 1 of the evaluation: the workers' rates, from their histories."""
