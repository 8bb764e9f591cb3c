"""Overlapping generations who choose neighbourhoods, tenure and saving (Sidibé, 2011, essay 3)."""
