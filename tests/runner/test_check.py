"""What a stage would refuse, `check` refuses first."""

import pytest

import jaxsearch
from tests.support import copy_case, edit_table


def test_a_covariate_that_worker_effects_explain(tmp_path):
    config = copy_case("wages-few-movers", tmp_path)
    edit_table(config, "panel", lambda rows: rows.assign(female=rows.groupby("worker").ngroup() % 2))
    with pytest.raises(jaxsearch.InputError, match=r"(?s)first stage is not identified.*female"):
        jaxsearch.check(config, overrides={"params.covariates": ["female"]})


def test_a_local_offer_rate_of_zero_under_an_evaluation(tmp_path):
    config = copy_case("zones-steady", tmp_path, '[evaluation]\nterms = ["firm_share"]')
    edit_table(
        config, "offer_rates", lambda x: x.assign(offer_rate=x.offer_rate.mask(x.workplace + x.residence == "ZA", "0"))
    )
    with pytest.raises(jaxsearch.InputError, match="is 0 for every skill"):
        jaxsearch.check(config)
