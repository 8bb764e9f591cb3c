"""Reading and validating tables, and readers of public formats."""
