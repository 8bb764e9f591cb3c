import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsearch
from tests.support import copy_case


def edit(folder, name, change):
    change(pd.read_csv(folder / f"{name}.csv", dtype=str)).to_csv(folder / f"{name}.csv", index=False)


def drop(query):
    return lambda table: table.drop(table.query(query).index)


def put(query, **values):
    return lambda table: table.assign(**{name: table[name].mask(table.eval(query), x) for name, x in values.items()})


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("flows", drop("workplace == '03' and skill == 'mid'"), "'03' has no jobs of skill 'mid'.*Merge.*drop"),
        ("flows", drop("residence == '02' and skill == 'low'"), "'02' has no employed residents of skill 'low'.*Merge"),
        ("flows", put("residence == '02'", residence="2"), "line .*'2' is not in.*Did you mean '02'"),
        ("flows", lambda t: t.assign(employed="100"), "cannot tell their unemployment apart.*unemployment_shrinkage"),
        (
            "distances",
            put("residence == '01' and workplace == '02'", distance_km="40600"),
            "line 3.*'01' to '02'.*working day of 8",
        ),
        ("distances", drop("residence == '04' and workplace == '04'"), "no row from '04' to '04'"),
        ("markets", drop("location == '05' and skill == 'high'"), "no row for location '05' and skill 'high'"),
        ("markets", put("skill == 'high'", unemployed="0"), "nobody of skill 'high' is unemployed"),
        ("markets", put("location == '01'", wage="0"), "line 2: wage is 0"),
        ("skills", drop("skill == 'mid'"), "skill 'mid' is not in"),
    ],
)
def test_bad_tables(tmp_path, table, change, message):
    config = copy_case("commuting-levels", tmp_path)
    edit(tmp_path, table, change)
    with pytest.raises(jaxsearch.InputError, match=message):
        jaxsearch.check(config)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale = 1.15", "scale = 1.9", r"plus15.*location '01' would have no jobs.*limit is [\d.]+ \(\+[\d.]+% on"),
        ("[params]", "[sweep]\nrises = [0.9]\n[params]", "sweep: after a rise of 0.9 in area '01'.*shutdown limit"),
        ("[params]", "[sweep.areas]\ncity = ['1']\n[params]", "sweep.areas.city names '1'"),
        ("[params]", "[sweep]\nskill = 'lo'\n[params]", "sweep.skill is 'lo'.*'low'"),
        ("[params]", "[estimate]\nmethods = ['gmm']\n[params]", "GMM uses changes from year to year"),
        ("[params]", "[bootstrap]\nmemory_gb = 1e-6\n[params]", r"Set \[intervals\] tables"),
        ("frechet_shape = 9.0", "", "frechet_shape is missing"),
        ("frechet_shape = 9.0", "frechet_shape = 1", "above 1"),
        ("[params]", "[params]\nsubstitution_elasticity = 1", "exactly 1"),
        ("[params]", "[params]\nzone = 'A'", "params.zone is 'A'"),
        ('flows = "flows.csv"', "", "no flows table"),
    ],
)
def test_bad_settings(tmp_path, old, new, message):
    config = copy_case("commuting-levels", tmp_path)
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(jaxsearch.InputError, match=re.compile(message, re.DOTALL)):
        jaxsearch.check(config)


def test_gmm_refuses_minimum_wages_that_move_together(tmp_path):
    config = copy_case("commuting-estimate", tmp_path)
    edit(
        tmp_path, "markets", lambda t: t.assign(wage=t["location"].astype(int) * 1.03 ** (t["year"].astype(int) - 2000))
    )
    with pytest.raises(jaxsearch.InputError, match="GMM needs variation in the minimum wage"):
        jaxsearch.check(config)


def test_a_rise_is_refused_before_any_estimation(tmp_path):
    config = copy_case("commuting-estimate", tmp_path)
    config.write_text(config.read_text().replace("1.05", "2.5"))
    with pytest.raises(jaxsearch.InputError, match="shutdown limit"):
        jaxsearch.check(config)


def test_years_must_agree(tmp_path):
    config = copy_case("commuting-estimate", tmp_path)
    edit(tmp_path, "flows", drop("year == '2012'"))
    with pytest.raises(jaxsearch.InputError, match=r"flows\.csv has no rows with year 2012"):
        jaxsearch.check(config)


def test_row_order_changes_nothing(observed, tmp_path):
    config = copy_case("commuting-hat", tmp_path)
    for name in ("flows", "markets", "locations", "distances", "skills"):
        edit(tmp_path, name, lambda table: table.sample(frac=1, random_state=1))
    jax.tree.map(np.testing.assert_array_equal, jaxsearch.load_model(config), observed)


def test_an_unconverged_solve_fails_the_run(tmp_path):
    config = copy_case("commuting-levels", tmp_path)
    config.write_text(
        config.read_text().replace("[params]", "[params]\nreturns_to_scale = 0.999").replace("1.05", "1e60")
    )
    with pytest.raises(jaxsearch.ConvergenceError, match=r"plus5.*smaller change"):
        jaxsearch.run(config, tmp_path / "out", progress=False)
    assert not (tmp_path / "out" / "tables" / "plus5").exists()
