import equinox as eqx
import numpy as np
import pandas as pd
import pytest

from jaxsearch.errors import InputError
from jaxsearch.models.lifecycle.estimation import band_weights
from jaxsearch.models.lifecycle.grouping import group_neighbourhoods
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.prepare.synthetic.lifecycle import synthetic_ages, synthetic_neighbourhoods
from jaxsearch.runner.config import read_config
from tests.support import copy_case, edit_table


def load(config):
    config = read_config(config)
    return config.family.load(config.inputs())


def rewrite(config, old, new):
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))


def with_targets(folder, rows, free='["ownership_premium"]'):
    config = copy_case("lifecycle-stationary", folder, f"[estimate]\nfree = {free}")
    rewrite(config, "[data]", '[data]\ntargets = "targets.csv"')
    (folder / "targets.csv").write_text("\n".join(["outcome,age_min,age_max,neighbourhood,value,std_error", *rows]))
    return config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("years_per_period = 10", "years_per_period = 5", r"ages.csv, line 3: age 30 follows 20"),
        ("retirement_age = 60", "retirement_age = 20", "nobody works"),
        ("inheritance_age = 50", "inheritance_age = 75", "nobody inherits"),
        ("parent_age_max = 50", "parent_age_max = 25", "parent_age_min"),
        ("down_payment = 0.3", "down_payment = 30", "down_payment is 30: it must be"),
        ("ability_shares = [0.5, 0.5]", "ability_shares = [1]", "one share for each level"),
        ("[0.55, 0.3, 0.15]", "[0.55, 0.55, 0.15]", "sum to at most 1"),
        ("[0.3, 0.8, 1.6]", "[30, 80, 160]", "No rent can clear the housing market"),
        ("[numerics]", "[simulate]\nage = 45\n[numerics]", "simulate.age is 45"),
        (
            "[numerics]",
            '[simulate]\ntransition_periods = 9\ntransitions = ["no_downpayment"]\n[numerics]',
            "mean 'no_down_payment'",
        ),
        ("[data]", '[data]\ntargets = "ages.csv"', r"Add an \[estimate\]"),
    ],
)
def test_bad_settings_name_the_fix(tmp_path, old, new, message):
    config = copy_case("lifecycle-stationary", tmp_path)
    rewrite(config, old, new)
    with pytest.raises(InputError, match=message):
        load(config)


@pytest.mark.parametrize(
    ("row", "survival", "message"), [(5, "0.5", "line 7: .* last age"), (2, "0", "line 4: .* nobody")]
)
def test_everyone_dies_in_the_last_period_alone(tmp_path, row, survival, message):
    config = copy_case("lifecycle-stationary", tmp_path)
    edit_table(config, "ages", lambda ages: ages.assign(survival=ages["survival"].mask(ages.index == row, survival)))
    with pytest.raises(InputError, match=message):
        load(config)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("ownership,,,,0.5,0.1", "line 3: .* Did you mean 'ownership_rate'"),
        ("price,20,30,,0.5,0.1", "not an outcome of a band of ages"),
        ("price,,,Park,0.5,0.1", "Did you mean 'park'"),
        ("wealth,90,95,,0.5,0.1", "no period"),
        ("ownership_rate,20,30,park,0.5,0.1", "both ages and a neighbourhood"),
        ("wealth_gini,,,,0.4,0.1", "wealth_gini already has a target"),
    ],
)
def test_bad_targets_name_their_line(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        load(with_targets(tmp_path, ["wealth_gini,,,,0.5,0.1", row]))


def test_the_largest_neighbourhood_anchors_amenities(tmp_path):
    rows = ["price,,,park,0.6,0.01", "ownership_rate,45,,,0.6,0.01", "price,,,estate,0.4,0.01"]
    estimator = load(with_targets(tmp_path, rows, '["amenity"]')).estimator
    assert estimator.space.free_names == ["amenity[estate]", "amenity[park]"]
    assert estimator.targets.moments.names == ("ownership_rate[45+]", "price[estate]", "price[park]")


def test_a_closed_economy_has_no_world_rate_to_estimate(tmp_path):
    with pytest.raises(InputError, match="the economy is closed"):
        load(with_targets(tmp_path, ["wealth_gini,,,,0.5,0.1"], '["world_interest_rate"]'))


def test_a_band_of_ages_weights_periods_by_years_and_survivors():
    ages = synthetic_ages()
    weights = band_weights(Lifecycle(ages, synthetic_neighbourhoods(2)), 21, 30)
    np.testing.assert_allclose(weights[:4], [4, 5 * ages["survival"][0], ages["survival"][:2].prod(), 0])


def test_rows_in_any_order_and_arrays_give_the_same_model():
    ages, places = synthetic_ages(), synthetic_neighbourhoods(3).assign(neighbourhood=["01", "2A", "NA"])
    model = Lifecycle(ages, places)
    assert model.neighbourhoods == ("01", "2A", "NA")
    assert eqx.tree_equal(
        model.replace(start=None),
        Lifecycle(ages[::-1], {name: column.to_numpy()[::-1] for name, column in places.items()}).replace(start=None),
    )
    with pytest.raises(InputError, match="Did you mean 'down_payment'"):
        Lifecycle(ages, places, downpayment=0.2)


def test_grouping_keeps_totals_and_improves_with_more_types():
    places = synthetic_neighbourhoods(200, stock_spread=0.3).assign(weight=np.linspace(1, 3, 200))
    errors = []
    for count in (1, 5, 20, 200):
        types, members = group_neighbourhoods(places, count)
        assert len(types) == count and members.equals(group_neighbourhoods(places[::-1], count)[1])
        for column in ("housing_stock", "amenity"):
            assert types["weight"] @ types[column] == pytest.approx(places["weight"] @ places[column])
        errors.append(
            np.std(types.set_index("neighbourhood")["amenity"][members["type"]].to_numpy() - places["amenity"])
        )
    # In two dimensions, four times the types halve the error.
    assert errors[0] > errors[1] == pytest.approx(2 * errors[2], rel=0.2)
    assert errors[3] < 1e-12


def test_copies_of_neighbourhoods_group_back_into_them(tmp_path):
    config = copy_case("lifecycle-stationary", tmp_path)
    original = load(config).model
    edit_table(
        config, "neighbourhoods", lambda x: pd.concat([x.assign(neighbourhood=x["neighbourhood"] + k) for k in "abc"])
    )
    rewrite(config, "[numerics]", "[numerics]\nneighbourhood_types = 5")
    study = load(config)
    assert "9 neighbourhoods are grouped into 3 types" in study.warnings[0]
    assert list(study.tables["neighbourhood_types"]["type"]) == [f"type {k}" for k in "111222333"]
    for name in ("weight", "amenity", "housing_stock"):
        np.testing.assert_allclose(getattr(study.model, name), getattr(original, name))
