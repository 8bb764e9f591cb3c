"""Reading and validating tables."""
