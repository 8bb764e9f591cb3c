"""Estimation tables for the seven cities whose flows and wages Schmutz and Sidibé (2017) both print."""

import numpy as np
import pandas as pd

from jaxsearch.prepare.prepared import Prepared, config_text

# Table 11: the quartiles of yearly wages in 2002 euros. The coordinates are those of the city centres.
_CITIES = {
    "Paris": (48.86, 2.35, 22558, 31770, 46746),
    "Lyon": (45.76, 4.84, 21083, 27357, 38442),
    "Marseille": (43.30, 5.37, 19955, 26239, 37066),
    "Toulouse": (43.60, 1.44, 20154, 26651, 37875),
    "Lille": (50.63, 3.06, 19279, 24634, 34724),
    "Grenoble": (45.19, 5.72, 21694, 28660, 39026),
    "Valence": (44.93, 4.89, 19336, 23869, 32220),
}
# Table 12: the percentage of each origin's transitions (out of unemployment, job to job) by destination.
_LARGE = ("Paris", "Lyon", "Marseille", "Toulouse", "Lille", "Rest of France")
_REGION = ("Lyon", "Grenoble", "St-Etienne", "Valence", "Bourg", "Paris")
_ROWS = [
    ("Paris", _LARGE, (90.704, 0.693, 0.519, 0.478, 0.349, 7.257), (92.096, 0.880, 0.554, 0.416, 0.411, 5.643)),
    ("Lyon", _LARGE, (4.384, 81.804, 0.792, 0.285, 0.238, 12.497), (6.930, 80.890, 1.148, 0.349, 0.492, 10.191)),
    ("Marseille", _LARGE, (4.299, 1.283, 82.112, 0.589, 0.150, 11.567), (7.548, 2.157, 75.2, 0.522, 0.417, 14.157)),
    ("Toulouse", _LARGE, (4.555, 0.581, 0.533, 82.765, 0.242, 11.323), (5.162, 0.667, 0.632, 83.778, 0.140, 9.621)),
    ("Lille", _LARGE, (4.708, 0.506, 0.287, 0.246, 78.278, 15.973), (5.543, 0.720, 0.251, 0.376, 77.231, 15.878)),
    ("Lyon", _REGION, (81.804, 1.523, 1.146, 0.277, 0.584, 4.384), (80.890, 1.517, 0.964, 0.349, 0.328, 6.930)),
    ("Grenoble", _REGION, (4.685, 81.664, 0.269, 0.458, 0, 3.312), (11.905, 72.247, 0.074, 1.637, 0, 4.092)),
    ("Valence", _REGION, (2.860, 1.049, 0.286, 73.117, 0, 3.337), (4.290, 6.271, 0.660, 63.366, 0.330, 3.300)),
]
# Tables 1 and 10.
_WORKERS, _YEARS, _HIRES, _JOB_TO_JOB, _SEPARATIONS = 384_114, 6, 302_024, 114_659, 302_918
_PARIS_SHARE = 527_537 / 2_073_705
# Equation 8 at the medians of Table 4.
_UNEMPLOYMENT = 0.13 / (0.13 + 0.95 + 0.26)

_NOTES = [
    "Flows and wage quartiles are those printed in Tables 12 and 11 of Schmutz and Sidibé (2017), for the seven cities "
    "that are in both. Everything below is an added assumption.",
    "Table 12 gives percentages. A city's number of transitions is taken as the smallest for which all its printed "
    "percentages are whole counts. That does not settle Paris, which gets its share of the observations in Table 10 "
    "(25.4%) of the national counts in Table 1.",
    "Person-years and separations are shared out in proportion to hires out of unemployment, from 384,114 workers over "
    "six years. So every city has the national separation rate, and the unemployment rate of 9.7% that the medians of "
    "Table 4 imply. That rate is not fitted, since it is assumed.",
    "The seven cities form a closed system. Moves to the rest of France, 6% to 27% of a city's transitions, are left "
    "out, so the model's unemployment is higher. Pairs that Table 12 does not print are unknown, not zero.",
    "City sizes have a weight of 0.01: they also reflect flows with the rest of France.",
    "The paper prints no accepted wages by pair, so the moving cost is held at its mean estimate of 15,461 euros.",
    "Distances are between city centres. There is no sectoral dissimilarity. The reservation wage is the minimum wage.",
]
_SECTIONS = """
[estimate]
years_observed = 6
fixed = { cost_constant = 15461 }
block_weights = { unemployment = 0, population = 0.01 }

[[counterfactual]]
name = "subsidy"
changes = [{ param = "subsidy_rate_unemployed", set = 1 }, { param = "subsidy_rate_employed", set = 1 }]
"""


def _smallest_total(percentages: np.ndarray) -> int:
    totals = np.arange(1, 20_000)[:, None]
    fits = np.abs(100 * np.rint(totals * percentages / 100) / totals - percentages) <= 0.000501
    return int(totals[fits.all(axis=1)][0, 0])


def prepare_printed() -> Prepared:
    """Return the tables and the config of `mobility/france-printed`."""
    keys = ["origin", "destination"]
    rows = [(origin, *cell) for origin, *columns in _ROWS for cell in zip(*columns, strict=True)]
    shares = pd.DataFrame(rows, columns=[*keys, "ue_moves", "ee_moves"]).drop_duplicates(keys).set_index(keys)
    totals = shares.query("origin != 'Paris'").groupby("origin").agg(lambda column: _smallest_total(column.to_numpy()))
    totals.loc["Paris"] = round(_PARIS_SHARE * _HIRES), round(_PARIS_SHARE * _JOB_TO_JOB)
    every_pair = pd.MultiIndex.from_product([list(_CITIES)] * 2, names=keys)
    flows = (shares.mul(totals, level="origin") / 100).round().reindex(every_pair).astype("Int64").reset_index()
    printed = pd.DataFrame.from_dict(_CITIES, "index", columns=["latitude", "longitude", 0.25, 0.5, 0.75])
    printed = printed.rename_axis("city")
    share = totals["ue_moves"] / _HIRES
    years = share * _WORKERS * _YEARS
    counts = {"employed": years * (1 - _UNEMPLOYMENT), "unemployed": years * _UNEMPLOYMENT}
    counts["separations"] = share * _SEPARATIONS
    cities = printed[["latitude", "longitude"]].join(pd.DataFrame(counts).round().astype(int)).reset_index()
    wages = printed[[0.25, 0.5, 0.75]].rename_axis(columns="quantile").stack().rename("wage").reset_index()
    tables = {"cities": cities, "flows": flows, "wages": wages.astype({"quantile": float})}
    return Prepared(
        tables, config_text("mobility", "Seven French cities, from printed tables", _NOTES, tables) + _SECTIONS
    )
