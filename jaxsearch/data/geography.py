"""Distances and differences between places."""

import numpy as np
from numpy.typing import NDArray

EARTH_RADIUS_KM = 6371.0088


def great_circle_km(latitude: NDArray, longitude: NDArray) -> NDArray:
    """Return the distance between every two places, from coordinates in degrees."""
    north, east = np.radians(latitude), np.radians(longitude)
    across = np.outer(np.cos(north), np.cos(north)) * np.sin(np.subtract.outer(east, east) / 2) ** 2
    haversine = np.sin(np.subtract.outer(north, north) / 2) ** 2 + across
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))


def dissimilarity(counts: NDArray) -> NDArray:
    """Return the sum of the absolute gaps between the shares of every two rows: 0 if alike, 2 if disjoint."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    return np.array([np.abs(shares - row).sum(axis=1) for row in shares])
