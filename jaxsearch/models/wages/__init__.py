"""People against places: worker and area effects in wages (Combes, Duranton and Gobillon, 2004)."""
