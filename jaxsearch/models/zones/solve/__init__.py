"""Solving the zones model's equations: workers' flows, residence effects, firms' values and posted offers."""
