"""What a stage would refuse, `check` refuses first."""

import jax.numpy as jnp
import pandas as pd
import pytest

import jaxsearch
from jaxsearch import ConvergenceError, InputError, Outcomes
from tests.runner.flows import ESTIMATION, Flows, configure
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


class Gaps(Flows):
    def moments(self, u):
        odd = {"spell": jnp.where(jnp.arange(2) == 1, jnp.nan, u), "nothing": 0 * u}
        return super().moments(u) | {"odd": Outcomes("city", odd)}

    def simulate(self, u, size, generator):
        return {"estimates" if size > 1 else "two words": pd.DataFrame({"draw": generator.random(size)})}


GIVEN = ESTIMATION.replace('targets = "targets.csv"\n', "").partition("[estimate]")[0]
SEARCH = '[optimize]\ninstruments = [{ param = "finding", scale = [1, 2] }]\n'
JACOBIAN = '[[derivative]]\nname = "slopes"\nparam = "finding"\njacobian = '
# Finding rates start at 0.25, and that of B is estimated at 0.21.
CUT = '[[counterfactual]]\nname = "cut"\nchanges = [{{ param = "finding", add = {} }}]\n'


@pytest.mark.parametrize("head", [GIVEN, ESTIMATION], ids=["given", "estimated"])
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (SEARCH + 'minimize = "spell"', r"optimize: spell has undefined cells .* 1, the first at \(city B\)"),
        (
            SEARCH + 'minimize = "rate"\nconstraints = [{ outcome = "nothing", on = "relative_change", at_most = 1 }]',
            "nothing is 0 in the baseline",
        ),
        (JACOBIAN + '["spell"]', "derivative 'slopes': spell has undefined cells"),
        (JACOBIAN + '[{ outcome = "spell", where = { city = "B" } }]', "is undefined in the baseline"),
        ("[simulate]\nsize = 1", "names a table 'two words'"),
    ],
)
def test_a_fault_that_shows_in_the_solved_baseline(head, extra, words, tmp_path):
    with pytest.raises(InputError, match=words):
        jaxsearch.check(configure(tmp_path, extra, head), model=Gaps)


def test_such_a_fault_is_one_of_input_in_a_run_too_and_where_mends_it(tmp_path, no_drawing):
    with pytest.raises(InputError, match="spell has undefined cells"):
        jaxsearch.run(configure(tmp_path, SEARCH + 'minimize = "spell"', GIVEN), tmp_path / "out", model=Gaps)
    config = configure(tmp_path, JACOBIAN + '[{ outcome = "spell", where = { city = "A" } }]', GIVEN)
    assert not jaxsearch.check(config, model=Gaps).warnings


def test_nothing_is_solved_for_a_config_that_does_not_need_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsearch.models.core.solve_cache.solve", lambda model: pytest.fail("solved"))
    assert not jaxsearch.check(configure(tmp_path, CUT.format(-0.1)), model=Gaps).warnings


def test_a_change_that_is_inadmissible_only_at_the_estimate_fails_as_a_computation(tmp_path, no_drawing):
    def run(extra):
        return jaxsearch.run(configure(tmp_path, extra), tmp_path / "out", model=Gaps, progress=False)

    (warning,) = jaxsearch.check(configure(tmp_path, CUT.format(-0.3)), model=Gaps).warnings
    assert "At the starting values, counterfactual 'cut' is inadmissible" in warning
    assert not jaxsearch.check(configure(tmp_path, CUT.format(-0.23)), model=Gaps).warnings
    with pytest.raises(ConvergenceError, match=r"(?s)computed at the estimate.*finding is -0.0.*estimate is kept"):
        run(CUT.format(-0.23))
    assert "cannot be computed at the estimate" in (tmp_path / "out/report.html").read_text()
    with pytest.raises(InputError, match="at the estimate, counterfactual 'cut' is inadmissible"):
        jaxsearch.check(tmp_path / "config.toml", model=Gaps, overrides={"estimate_from": str(tmp_path / "out")})

    results = run(CUT.format(-0.1) + "[simulate]")
    assert "estimate" in results.record["kept"]
    assert {"estimates", "simulate.estimates", "cut/estimates"} <= set(results.tables)
    with pytest.raises(InputError, match="after the changes"):
        results.counterfactual({"param": "finding", "add": -0.23})
