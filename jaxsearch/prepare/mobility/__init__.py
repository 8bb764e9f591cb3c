"""The estimation tables of the mobility model, from public data."""
