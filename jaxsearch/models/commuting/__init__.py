"""A city with commuting, unemployment and local minimum wages (Pérez Pérez, 2022)."""
