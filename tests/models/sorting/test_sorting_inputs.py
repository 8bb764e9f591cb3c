import re

import numpy as np
import pytest

import jaxsearch
from jaxsearch.errors import InputError
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS
from jaxsearch.models.sorting.outcomes import AGGREGATES, FLOWS, LOCATIONS
from jaxsearch.runner.config import read_config
from tests.support import copy_case

TARGETS = "outcome,series,location,origin,destination,value,std_error\n"


def load(config):
    config = read_config(config)
    return config.family.load(config.inputs())


def edited(folder, file, old, new, extra=""):
    config = copy_case("sorting-cycle", folder, extra)
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new, 1))
    return config


def estimating(folder, rows, settings='free = ["moving_cost"]'):
    (folder / "targets.csv").write_text(TARGETS + rows)
    return edited(folder, "config.toml", "[data]", '[data]\ntargets = "targets.csv"', f"[estimate]\n{settings}")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("locations.csv", "A,1.02", "A,-1", "line 2: productivity is -1"),
        ("moves.csv", "A,B", "A,Z", "line 2: destination 'Z' is not in the locations table"),
        ("moves.csv", "A,B", "A,A", "line 2: staying in a location costs nothing"),
        ("shocks.csv", "2,5\n", "", "no row for period 2"),
        ("shocks.csv", "2,5\n", "2,10\n", "line 3: state is above numerics.shock_states"),
        ("shocks.csv", "2,5\n", "2,4.5\n", "line 3: period and state must be whole"),
        ("config.toml", "separation_rate = 0.025", "separation_rate = 2", "params.separation_rate is 2"),
        ("config.toml", '"quadratic"', '"cobb_douglas"', "params.production_coefficients has no part"),
        ("config.toml", "production_coefficients", "# ", "params.production_coefficients is missing"),
        ("config.toml", "[simulate]", '[[derivative]]\nname = "d"\nparam = "worker_share"\n[simulate]', "has no part"),
        ("config.toml", "shock_sd", "# ", "params.shock_sd is missing"),
        ("config.toml", "burn_in = 60", "burn_in = 535", "simulate.burn_in drops 535"),
        ("config.toml", "burn_in = 60", "periods = 60", "Remove one of them"),
        ("config.toml", "burn_in = 60", "impulse = 0.1", "impulse needs transition_periods"),
        ("config.toml", "periods_per_year = 12", "periods_per_year = 1", "must be at least 4"),
        ("config.toml", "shocks =", "# ", "[simulate] has nothing to do"),
    ],
)
def test_bad_input_is_named(tmp_path, file, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(edited(tmp_path, file, old, new))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("populaton,,A,,,0.3,0.01", "Did you mean 'population'"),
        ("population,,Z,,,0.3,0.01", "line 2: location 'Z' is not in the model"),
        ("job_to_job,,,A,,0.3,0.01", "line 2: fill in series, or location, or origin and destination"),
        ("population,,A,,,0.3,", "line 2: std_error is missing"),
        ("sd,output,,,,0.3,", "line 2: std_error is missing"),
        ("sd,unemployment_3,,,,0.3,0.1", "Add 3 to simulate.duration_thresholds"),
        ("corr_output,output,,,,1,0.1", "always 1"),
        ("welfare,,,,,1,0.1\nwelfare,,,,,2,0.1", "line 3: welfare already has a target"),
    ],
)
def test_bad_targets_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(estimating(tmp_path, rows))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('free = ["shock_persistence"]', "discrete path of states"),
        ('free = ["worker_share"]', "no part in production"),
        ('free = ["congestion_scale"]', "starting value of congestion_scale is 0"),
        ('free = ["moving_cost"]\nsmoothing_path = [0.1, 0.2]', "must fall"),
    ],
)
def test_bad_estimation_settings_are_named(tmp_path, settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(estimating(tmp_path, "welfare,,,,,1,0.1", settings))


def test_each_target_picks_its_own_cell_whatever_the_order_of_rows(tmp_path):
    rows = "sd,vacancies,,,,1,1\njob_to_job,,,C,A,1,1\nmean_skill,,B,,,1,1\nvacancies,,,,,1,1"
    estimator = load(estimating(tmp_path, rows)).estimator
    shapes = {"aggregates": (13,), "flows": (2, 3, 3), "locations": (13, 3), "moments": (5, 10)}
    tables = {name: np.random.default_rng(0).random(shape) for name, shape in shapes.items()}
    wanted = {"vacancies": tables["aggregates"][2], "job_to_job[C, A]": tables["flows"][1, 2, 0]}
    wanted |= {"mean_skill[B]": tables["locations"][2, 1], "sd[vacancies]": tables["moments"][1, 2]}
    columns = {"aggregates": AGGREGATES, "flows": FLOWS, "locations": LOCATIONS, "moments": STATISTICS}
    picked = estimator.predict.select({name: dict(zip(columns[name], x, strict=True)) for name, x in tables.items()})
    assert dict(zip(estimator.targets.moments.names, picked.tolist(), strict=True)) == wanted


def test_identifiers_stay_text_and_a_scenario_can_price_one_pair_without_a_moves_table(tmp_path):
    change = '{ param = "cost_factor", scale = 2, where = { origin = ["01"], destination = ["NA"] } }'
    config = edited(
        tmp_path, "config.toml", "moves =", "# ", f'[[counterfactual]]\nname = "toll"\nchanges = [{change}]'
    )
    (tmp_path / "locations.csv").write_text("location\nNA\n01\n2A\n")
    model = load(config).model
    assert model.locations == ("01", "2A", "NA") and model.cost_factor.shape == (3, 3)


def test_the_constructor_checks_names_and_shapes(cities):
    with pytest.raises(jaxsearch.InputError, match="Did you mean 'amenity'"):
        cities(amenty=1)
    with pytest.raises(jaxsearch.InputError, match=r"amenity has shape \(3,\)"):
        cities(amenity=[1, 2, 3])
