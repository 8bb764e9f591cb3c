"""Job search across a system of cities (Schmutz and Sidibé, 2017)."""
