"""Figures printed in Sidibé (2011, essay 2). Pairs are the firm's location, then the worker's."""

import numpy as np

CITIES = ("Beauvais", "Besancon", "Bordeaux", "Calais", "Le Mans", "Lyon", "Marseille", "Paris", "Toulon", "Troyes")
SAMPLE = np.array([[75, 469, 1098, 186, 751, 1637, 1371, 5843, 487, 407], [39, 75, 151, 77, 71, 38, 41, 293, 57, 65]]).T
"""Table 2.2: people by city and residence."""
AGGLOMERATION = np.array(
    [
        [0.34, 0.27, 0.51, 0.15, 0.32, 0.67, 0.36, 0.78, 0.31, 0.25],
        [0.01, 0.005, 0.04, 0.003, 0.02, 0.007, 0.002, 0.04, 0.03, 0.07],
    ]
).T
"""Table 2.6: mu by city and location."""
NEIGHBOURHOOD_EFFECT = np.array(
    [
        [0.41, 0.50, 0.84, 0.32, 0.45, 0.57, 0.26, 0.88, 0.31, 0.42],
        [0.03, 0.02, 0.15, 0.02, 0.09, 0.01, 0.01, 0.02, 0.05, 0.17],
    ]
).T
"""Table 2.6: xi, under a normalisation that the thesis does not state."""
JOB_DESTRUCTION = np.array([0.11, 0.17, 0.09, 0.19, 0.15, 0.14, 0.13, 0.21, 0.18, 0.09]) / 18
"""Table 2.6, which is per 18 months, as monthly rates."""
# Per thousand. A row is a city, with three types for each of the pairs AA, AZ, ZA and ZZ.
_RATES = [
    [151, 96, 71, 18, 15, 7, 3, 4, 4, 8, 5, 15],
    [162, 103, 68, 17, 11, 6, 5, 2, 7, 4, 6, 12],
    [181, 76, 89, 42, 29, 13, 4, 3, 9, 15, 11, 21],
    [158, 81, 77, 19, 14, 11, 2, 1, 3, 7, 4, 9],
    [164, 91, 95, 11, 8, 5, 4, 3, 5, 6, 3, 8],
    [177, 151, 110, 21, 10, 11, 8, 9, 16, 6, 8, 20],
    [161, 62, 57, 12, 9, 8, 10, 15, 27, 11, 16, 35],
    [182, 93, 55, 35, 12, 7, 2, 7, 31, 8, 9, 19],
    [148, 57, 61, 16, 17, 11, 5, 11, 12, 9, 14, 14],
    [155, 64, 49, 23, 21, 7, 11, 15, 16, 12, 16, 11],
]
OFFER_RATE = np.moveaxis(np.reshape(_RATES, (10, 2, 2, 3)), -1, 1) / 1000
"""Table 2.7: the rates of the unemployed by city, type, workplace and residence."""
