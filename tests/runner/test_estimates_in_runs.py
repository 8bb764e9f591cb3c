"""What a run makes of unidentified parameters, bounds, a wrong model, an interruption and changed data."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import jaxsearch
from jaxsearch import NON_NEGATIVE, POSITIVE, FixedPointModel, Outcomes, parameter
from jaxsearch.inference.moments.objective import MomentObjective

pytestmark = pytest.mark.usefixtures("no_drawing")

OUTSIDE = {"shift": np.zeros(())}


class Flow(FixedPointModel):
    loss: Array = parameter(bounds=POSITIVE)
    finding: Array = parameter(bounds=POSITIVE)
    extra: Array = parameter(bounds=NON_NEGATIVE, default=0.1)
    pay: Array = parameter(default=1.0)

    def initial(self):
        return jnp.array([0.1])

    def step(self, u):
        return u + self.loss * (1 - u) - self.finding * u

    def moments(self, u):
        columns = {"u": u[0], "odds": u[0] / (1 - u[0]), "hires": self.finding * u[0], "spread": 1 + self.extra}
        return {"all": Outcomes((), columns | {"bill": self.pay * (1 - u[0]) + OUTSIDE["shift"]})}


def run(folder, targets, free, extra="", **options):
    (folder / "targets.csv").write_text("outcome,value,std_error\n" + "\n".join(targets))
    head = '[data]\ntargets = "targets.csv"\n[params]\nloss = 0.03\nfinding = 0.2\n'
    (folder / "config.toml").write_text(f'model = "flow.py:Flow"\n{head}[estimate]\nfree = {free}\n{extra}')
    return jaxsearch.run(folder / "config.toml", folder / "out", progress=False, model=Flow, **options)


@pytest.mark.parametrize(
    ("extra", "kind"), [("", "delta"), ("[bootstrap]\nstratified = true\nreplications = 64", "bootstrap")]
)
def test_an_identified_outcome_has_its_error_and_another_has_none(extra, kind, tmp_path):
    results = run(tmp_path, ["u,0.06,0.002"], ["loss", "finding"], extra)
    errors = results.tables[f"{kind}/all"].set_index("outcome")["std_error"]
    np.testing.assert_allclose(errors[["u", "odds"]], [0.002, 0.002 / 0.94**2], rtol=0.05 if extra else 1e-3)
    assert np.isnan(errors["hires"]) and any("no interval: hires in all" in text for text in results.warnings)


def test_the_delta_method_works_in_any_unit(tmp_path):
    tables = run(tmp_path, ["u,0.06,0.002", "bill,4.7e13,6e11"], ["loss", "pay"]).tables
    errors = tables["delta/all"].set_index("outcome")["std_error"]
    np.testing.assert_allclose(errors[["u", "bill"]], [0.002, 6e11], rtol=1e-3)
    assert tables["estimates"]["estimate"][1] == pytest.approx(5e13, rel=1e-4)


def test_draws_leave_a_bound_and_give_the_parameter_an_interval(tmp_path):
    results = run(tmp_path, ["u,0.06,0.002", "spread,0.99,0.03"], ["loss", "extra"], "[bootstrap]\nreplications = 127")
    row = results.tables["bootstrap/estimates"].set_index("parameter").loc["extra"]
    assert (row["lower"], row["upper"]) == pytest.approx((0, -0.01 + 1.96 * 0.03), abs=0.005)
    assert not any("too narrow" in text or "do not hold" in text for text in results.warnings)


def test_a_rejected_model_shows_both_errors_in_its_report(tmp_path):
    results = run(tmp_path, ["u,0.06,0.002", "odds,0.09,0.002"], ["loss"])
    assert results.tables["estimates"]["misspecification_std_error"].notna().all()
    assert "Hall and Inoue" in (results.folder / "report.html").read_text()


def test_a_killed_run_goes_on_from_its_last_round(tmp_path, monkeypatch):
    linearise, seen = MomentObjective.at, []

    def watched(self, x, near=None):
        seen.append(x)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return linearise(self, x, near)

    monkeypatch.setattr(MomentObjective, "at", watched)
    arguments = (tmp_path, ["u,0.002,0.0001"], ["loss"], 'optimizer = "levenberg-marquardt"')
    with pytest.raises(KeyboardInterrupt):
        run(*arguments)
    assert run(*arguments).tables["all"]["u"][0] == pytest.approx(0.002, abs=1e-7)
    assert seen[3] == seen[2] != seen[0]


def test_a_class_that_reads_outside_data_sees_them_as_they_are_now(tmp_path, monkeypatch):
    for shift in (0.0, 0.47):
        monkeypatch.setitem(OUTSIDE, "shift", np.array(shift))
        tables = run(tmp_path, ["u,0.06,0.002", "bill,0.94,0.01"], ["loss", "pay"], force=True).tables
        assert tables["estimates"]["estimate"][1] == pytest.approx((0.94 - shift) / 0.94, abs=1e-4)
