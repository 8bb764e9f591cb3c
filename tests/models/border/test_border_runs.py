import shutil

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.prepare.synthetic.border import synthetic_border
from tests.support import ROOT, assert_case_matches

EXAMPLE = ROOT / "configs" / "border" / "example"


def project(folder, settings='design = "panel"', **edits):
    """Copy the example's tables, edit some, and write a config with one regression."""
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("results"), dirs_exist_ok=True)
    for name, edit in edits.items():
        edit(pd.read_csv(folder / f"{name}.csv", dtype=str)).to_csv(folder / f"{name}.csv", index=False)
    config = folder / "config.toml"
    config.write_text(
        config.read_text().partition("[params]")[0] + f'[[estimate.regression]]\nname = "r"\n{settings}\n'
    )
    return config


def test_the_reference_case_matches(tmp_path):
    warnings = " ".join(assert_case_matches("border-designs", tmp_path).warnings)
    assert "zero or absent" in warnings
    assert "negative eigenvalues, which were set to zero, in panel_state_trends" in warnings


def test_the_example_covers_the_truth_and_reports_its_event_study(tmp_path):
    results = jaxsearch.run(EXAMPLE / "config.toml", tmp_path, progress=False)
    wild = results.tables["bootstrap/coefficients"].set_index(["regression", "term"])
    lower, upper = wild.loc[("panel", "log_minimum_wage_workplace"), ["lower", "upper"]]
    assert lower < -0.25 < upper < 0
    assert ((wild["p_value"] <= 0.05) == (wild["lower"] * wild["upper"] > 0)).all()
    assert "The test of no pre-trend" in (tmp_path / "report.html").read_text()


def test_the_example_is_what_the_generator_draws():
    for name, table in vars(synthetic_border()).items():
        stored = pd.read_csv(
            EXAMPLE / f"{name}.csv", dtype=dict.fromkeys(["residence", "workplace", "county", "state"], str)
        )
        assert_frame_equal(stored, table, check_dtype=False)


def test_the_bootstrap_ignores_row_order_batches_resuming_and_other_regressions(tmp_path):
    def run(name, settings, **edits):
        config = project(tmp_path / name, f'design = "panel"\n{settings}', **edits)
        return jaxsearch.run(config, tmp_path / name / "out", progress=False).tables["bootstrap/coefficients"]

    plain = run("plain", "[bootstrap]\nreplications = 99")
    more = (
        '[[estimate.regression]]\nname = "s"\ndesign = "within_residence"\n[bootstrap]\nbatch_size = 7\nreplications = '
    )
    for count in (40, 99):
        other = run("other", f"{more}{count}", flows=lambda table: table.sample(frac=1, random_state=0))
    assert_frame_equal(plain, other.head(2), rtol=1e-7)


@pytest.mark.parametrize(
    ("settings", "edits", "message"),
    [
        ('design = "panel"\nevent_window = 2', {}, "needs a within or a corner design"),
        ('design = "panel"\nfixed_effects = false\nabsorb = ["pair_trends"]', {}, "absorbs only a constant"),
        ('design = "panel"\nskill = "lo"', {}, "no skill 'lo'. Did you mean 'low'?"),
        ('design = "panel"\ncontrols = ["gas_prices"]', {}, "Did you mean 'gas_price'?"),
        ('design = "panel"\n[[estimate.regression]]\nname = "r"\ndesign = "panel"', {}, "two regressions are named"),
        ('design = "panel"\n[params]\nmin_mean_commuters = 1e6', {}, "Lower params.min_mean_commuters"),
        ('design = "panel"\n[bootstrap]\nweights = "exponential"', {}, "bootstrap.weights does not apply"),
        ('design = "within_residence"\nevent_window = 20', {}, "no row is left"),
        ('design = "panel"', {"flows": lambda t: t[t.year == "2002"]}, "A panel needs two years"),
        ('design = "panel"', {"flows": lambda t: t[t.skill != "low"]}, 'no skill "low"'),
        ('design = "panel"', {"flows": lambda t: t.replace({"2002": "2002.5"})}, "line 2: year is not a whole"),
        ('design = "panel"', {"flows": lambda t: t.assign(residence=t.residence.str.lstrip("0"))}, "leading zeros"),
        ('design = "panel"', {"controls": lambda t: t.assign(county=t.county.str.lstrip("0"))}, "leading zeros"),
        ('design = "panel"', {"counties": lambda t: t.assign(state="01")}, "No flow crosses a state border"),
        ('design = "panel"', {"minimum_wages": lambda t: t[t.state != "03"]}, "state '03' is not in"),
        ('design = "panel"', {"minimum_wages": lambda t: t.assign(minimum_wage=t.year)}, "'r': The term 'log_minimum"),
        ('design = "panel"\nabsorb = ["division_year"]', {"counties": lambda t: t[["county", "state"]]}, "division"),
        (
            'design = "corner_residence"',
            {"counties": lambda t: t.assign(state=t.state.where(t.state == "01", "02"))},
            "two other states",
        ),
    ],
)
def test_bad_input_is_refused_with_the_cause(tmp_path, capsys, settings, edits, message):
    assert main(["run", str(project(tmp_path, settings, **edits)), "--quiet"]) == 2
    assert message in capsys.readouterr().err


def small_panel(folder, flows, rates, regression='[[estimate.regression]]\nname = "r"\ndesign = "panel"'):
    """Write counties a1 to c3, whose first letter is their state, with flows and wages by year."""
    counties = [state + number for state in "abc" for number in "123"]
    tables = {
        "counties": pd.DataFrame({"county": counties, "state": [county[0] for county in counties]}),
        "flows": pd.DataFrame(flows, columns=["residence", "workplace", "year", "commuters"]).assign(skill="low"),
        "minimum_wages": pd.DataFrame(rates, columns=["state", "year", "minimum_wage"]),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    data = "".join(f'{name} = "{name}.csv"\n' for name in tables)
    (folder / "config.toml").write_text(f'model = "border"\n[data]\n{data}{regression}')
    return folder / "config.toml"


def test_a_state_year_without_rows_is_absent_and_one_with_a_zero_is_not(tmp_path):
    flows = [("a1", "b1", 2019, 200), ("b1", "a1", 2015, 0), ("b1", "a1", 2019, 400), ("b2", "a2", 2019, 200)]
    rates = [(state, 2019, 8) for state in "abc"]
    results = jaxsearch.run(small_panel(tmp_path, flows, rates, "[estimate]\nregression = []"), tmp_path / "out")
    means = results.tables["pairs"].set_index(["residence", "workplace"])["mean_commuters"]
    assert means.to_dict() == {("a1", "b1"): 200, ("b1", "a1"): 200}
    assert any("into b in 2015." in warning for warning in results.warnings)
    assert "Retained pairs" in (tmp_path / "out/report.html").read_text()


def test_check_refuses_a_design_in_which_no_minimum_wage_at_work_changes(tmp_path):
    flows = [(f"{home}{n}", f"c{n}", year, 200 + n * year) for home in "ab" for n in (1, 2, 3) for year in (1, 2, 3)]
    rates = [(state, year, 8 + year * (state == "a")) for state in "abc" for year in (1, 2, 3)]
    with pytest.raises(jaxsearch.InputError, match=r"log_minimum_wage_workplace.* do not vary enough.*years: c\)"):
        jaxsearch.check(small_panel(tmp_path, flows, rates))
