"""Minimum wages and commuting across state borders (Perez Perez, 2022, section 2)."""
