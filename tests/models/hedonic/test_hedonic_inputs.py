"""What a hedonic config refuses or warns about. Nothing here solves the model."""

import re

import equinox as eqx
import numpy as np
import pytest

from jaxsearch import InputError
from jaxsearch.runner.config import read_config
from jaxsearch.runner.job import Job
from tests.models.hedonic.hedonic_support import build, case_survey
from tests.support import copy_case, edit_table


def load(folder, extra="", table=None, **lines):
    """Load the reference case with further sections, a changed table, and some lines set or (with None) removed."""
    config = copy_case("hedonic-survey", folder, extra)
    for key, value in lines.items():
        line = "" if value is None else f"{key} = {value}"
        config.write_text(re.sub(f"^{key} = .*$", line, config.read_text(), flags=re.M))
    if table:
        edit_table(config, "households", table)
    return Job(read_config(config))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("tenure", "2.5", "whole number"),
        ("tenure", "31", "max_tenure is 30"),
        ("age", "66", "max_age is 65"),
        ("age", "3", "below the age"),
        ("moves", "0.5", "0 or 1"),
        ("rent", "0", "above 0"),
    ],
)
def test_bad_rows_are_named(tmp_path, column, value, message):
    with pytest.raises(InputError, match=rf"households.csv, line 2: .*{message}"):
        load(tmp_path, table=lambda t: t.assign(**{column: [value, *t[column][1:]]}))


@pytest.mark.parametrize(
    ("extra", "lines", "message"),
    [
        ('[estimate]\nfree = ["attribute_prices"]', {}, r"attribute_prices\[room_size\].*cannot identify.*absorb"),
        ('[estimate]\nfree = ["attribute_prices[distance]"]', {}, "cannot identify"),
        ('[estimate]\nsampling = "stock"\nfree = ["relative_rent_growth"]', {}, "redefines the entry rent"),
        ('[estimate]\nfree = ["relative_rent_growth"]', {"attribute_prices": '"ols"'}, "regresses entry rents"),
        ('[estimate]\nfree = ["move_konstant"]', {}, "Did you mean 'move_constant'"),
        ("[estimate]\nstart = { discount_factor = 0.9 }", {}, "not free"),
        ("[estimate]", {"rent_quadratic": 0.01}, "rent_quadratic is 0.01; it must be below 0"),
        ('[estimate]\nfree = ["move_constant"]', {"age_taste": None}, "lacks age_taste"),
        ("", {"move_constant": None}, "lacks move_constant"),
        ("", {"horizon": 30}, "must exceed max_tenure"),
        ("", {"attribute_age": "[0.1]"}, "attribute_age has 1 entries"),
        ("", {"attribute_prices": "[-1, 1, 1, 1, 1]"}, "price of rooms is -1"),
        ("", {"attributes": '["rooms", "age"]'}, "'age', which is blank, repeated or a name"),
        ("", {"param": '"attribute_prices"'}, "no outcome would move"),
    ],
)
def test_bad_settings_are_refused_with_the_reason(tmp_path, extra, lines, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, extra, **lines)


def test_data_that_leave_nothing_to_estimate_are_refused(tmp_path):
    with pytest.raises(InputError, match="constant or a combination"):
        load(tmp_path, table=lambda t: t.assign(distance=t["rooms"]), attribute_prices='"ols"')
    with pytest.raises(InputError, match="0 in every row"):
        load(tmp_path, "[estimate]", lambda t: t.assign(moves="0"))
    with pytest.raises(InputError, match="single cluster"):
        load(tmp_path, "[estimate]", lambda t: t.assign(cluster="01"))


def test_synthetic_entrants_need_their_own_attributes(tmp_path):
    names = '["rooms", "room_size", "two_bathrooms", "city_size", "noise"]'
    with pytest.raises(InputError, match='no noise. Set simulate.entrants = "sample"'.replace(".", r"\.")):
        load(tmp_path, "[simulate]", lambda t: t.rename(columns={"distance": "noise"}), attributes=names)


def test_doubtful_estimations_are_warned_about(tmp_path):
    free = 'free = ["discount_factor", "attribute_prices[rooms]"]'
    warnings = " ".join(load(tmp_path, f'[estimate]\nsampling = "flow"\n{free}').warnings)
    for message in ("does not identify attribute prices", "biased", "functional form", "barely identified"):
        assert message in warnings


def test_the_order_of_rows_changes_nothing_and_codes_stay_text(tmp_path):
    def coded(table):
        return table.assign(household=["NA", "01", "2A", *table["household"][3:]], cluster=table["age"])

    one = load(tmp_path / "a", "[estimate]", coded).study
    other = load(tmp_path / "b", "[estimate]", lambda t: coded(t).iloc[::-1]).study
    assert one.model.household_names[:3] == ("01", "2A", "NA") and eqx.tree_equal(one.model, other.model)
    draws = [s.estimator.problem(0).redraw(np.random.default_rng(0), "multinomial") for s in (one, other)]
    np.testing.assert_array_equal(*draws)


def test_arrays_build_the_same_model_as_a_frame():
    assert eqx.tree_equal(build({name: column.to_numpy() for name, column in case_survey().items()}), build())
