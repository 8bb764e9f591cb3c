"""The search for an optimum and what is said of its end, shared by moments and likelihood."""
