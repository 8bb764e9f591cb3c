"""Valid inputs of every model, with any number of places and with as few rows by pair as the model allows."""

import numpy as np
import pandas as pd

from tests.support import CASES


def repeated(case, table, column, names):
    """Give each name the rows of the table's first label."""
    frame = pd.read_csv(CASES / case / f"{table}.csv", dtype=str)
    rows = frame[frame[column] == frame[column][0]].drop(columns=column)
    return pd.DataFrame({column: names}).merge(rows, how="cross")


def _mobility(names, spread):
    case = "mobility-estimate"
    cities = repeated(case, "cities", "city", names).assign(latitude=40 + 9 * spread[0], longitude=9 * spread[1])
    ends = {"origin": np.tile(names, 2), "destination": [*names, *np.roll(names, 1)]}
    flows = pd.DataFrame(ends | {"ue_moves": np.repeat([150_000, 900], len(names)), "ee_moves": 400})
    return "[estimate]", {"cities": cities, "flows": flows, "wages": repeated(case, "wages", "city", names)}


def _mobility_given(names, spread):
    pairs = pd.read_csv(CASES / "mobility-equalized/pairs.csv").head(1).assign(origin=names[0], destination=names[1])
    return "", {"cities": repeated("mobility-equalized", "cities", "city", names), "pairs": pairs}


def _commuting(names, spread):
    tables = {name: repeated("commuting-hat", name, "location", names) for name in ("locations", "markets")}
    own = pd.DataFrame({"residence": names, "workplace": names})
    skills = pd.read_csv(CASES / "commuting-hat/skills.csv")
    flows = own.merge(skills[["skill"]], how="cross").assign(employed=900)
    return "[params]\nfrechet_shape = 8", tables | {
        "flows": flows,
        "distances": own.assign(distance_km=1),
        "skills": skills,
    }


def _regions(names, spread):
    own = pd.DataFrame({"residence": names, "workplace": names})
    locations = pd.DataFrame({"location": names, "wage": 1 + spread[0]})
    return "", {"locations": locations, "flows": own.assign(workers=900), "distances": own.assign(distance_km=1)}


def _sorting(names, spread):
    moves = pd.DataFrame({"origin": names, "destination": np.roll(names, 1), "cost_factor": 1.1})
    return "sorting-cities", {"locations": pd.DataFrame({"location": names}), "moves": moves}


def _wages(names, spread):
    visits = pd.DataFrame({"worker": np.repeat(np.arange(len(names)), 3), "year": [1, 2, 3] * len(names)})
    area = np.array(names)[(visits["worker"] + (visits["year"] == 3)) % len(names)]
    return "", {"panel": visits.assign(area=area, log_wage=spread.T.ravel())}


def _lifecycle(names, spread):
    places = {"neighbourhood": names, "weight": 1 / len(names), "housing_stock": 1.0, "amenity": spread[0] / 10}
    return "lifecycle-open", {
        "neighbourhoods": pd.DataFrame(places),
        "ages": pd.read_csv(CASES / "lifecycle-open/ages.csv"),
    }


def _border(names, spread):
    counties = pd.DataFrame({"county": names, "state": np.arange(len(names)) % 40})
    pairs = pd.DataFrame({"residence": names, "workplace": np.roll(names, 1), "skill": "low"})
    flows = pd.concat(pairs.assign(year=year, commuters=200 + 99 * spread[year]) for year in range(3))
    rates = pd.DataFrame({"state": np.repeat(range(40), 3), "year": [0, 1, 2] * 40})
    tables = {"counties": counties, "flows": flows, "minimum_wages": rates.assign(minimum_wage=7 + spread[0, :120])}
    return '[[estimate.regression]]\nname = "panel"\ndesign = "panel"', tables


def _hedonic(names, spread):
    households = pd.read_csv(CASES / "hedonic-survey/households.csv").sample(len(names), replace=True, random_state=0)
    return "hedonic-survey", {"households": households.assign(household=names, cluster=names)}


def _zones(names, spread):
    keyed = ("locations", "skills", "offer_rates", "firm_counts", "outside", "offers")
    return "zones-steady", {name: repeated("zones-steady", name, "market", names) for name in keyed}


def _own(names, spread):
    return "", {"by_origin_destination": pd.DataFrame({"origin": names, "destination": names, "cost": 1.0})}


OWN = """
import jax
from jaxsearch import FixedPointModel, Outcomes, parameter

class Trade(FixedPointModel):
    cost: jax.Array = parameter("origin", "destination")

    def initial(self):
        return self.cost[0]

    def step(self, state):
        return 0.5 * state + self.cost.mean(0)

    def moments(self, state):
        return {"prices": Outcomes(("destination",), price=state)}
"""


def large_config(kind, count, folder):
    """Write the tables and a config. A model's settings are given as text, or as the case to take them from."""
    folder.mkdir(exist_ok=True)
    names, spread = [f"p{index}" for index in range(count)], np.random.default_rng(0).random((3, count))
    settings, tables = globals()[f"_{kind}"](names, spread)
    if settings and (CASES / settings).is_dir():
        text = (CASES / settings / "config.toml").read_text()
        settings = "[params]" + text.partition("[params]")[2].partition("[[")[0].partition("[estimate]")[0]
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    data = "".join(f'{name} = "{name}.csv"\n' for name in tables)
    (folder / "trade.py").write_text(OWN)
    model = "trade.py:Trade" if kind == "own" else kind.partition("_")[0]
    (folder / "config.toml").write_text(f'model = "{model}"\n[data]\n{data}{settings}\n')
    return folder / "config.toml"
