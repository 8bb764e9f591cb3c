import numpy as np
import pandas as pd
import pytest

import jaxsearch
from experiments.valdes_bobes.recovery import recover
from jaxsearch.models.core.model import solve
from jaxsearch.prepare.us_states_sorting import prepare_us_states
from tests.support import ROOT, public_data

ONE_LOCATION = """
[numerics]
worker_types = 5
firm_types = 5
smoothing = 0.1
shock_states = 5
[simulate]
periods = 520
[estimate]
free = ["shock_sd", "matching_efficiency", "vacancy_cost_scale", "congestion_scale"]
start = { congestion_scale = 1.0 }
simulations = 1
noise_histories = 40
unsmoothed_fit = false
[intervals]
tables = []
"""


@pytest.mark.slow
def test_spillovers_congestion_and_the_cycle_are_recovered_under_noise(tmp_path):
    found = recover(3, tmp_path)
    assert (found["Converged and identified"] == 1).all() and found["Coverage"].mean() >= 0.8
    assert (np.abs(found["Mean estimate"] - found["Truth"]) < 4 * found["Median standard error"] / np.sqrt(3)).all()
    assert (found["Median standard error"] < 0.2 * found["Truth"]).all()


@pytest.mark.slow
@pytest.mark.accuracy
def test_parameters_that_the_targets_do_not_identify_are_named(tmp_path):
    bundled = (ROOT / "configs/sorting/lise-robin/config.toml").read_text().partition("[numerics]")[0]
    config = bundled.replace("[data]", '[data]\ntargets = "targets.csv"').replace("= 0.999", "= 0.9")
    (tmp_path / "config.toml").write_text(config + ONE_LOCATION)
    (tmp_path / "locations.csv").write_text("location\nUS\n")
    (tmp_path / "targets.csv").write_text(
        "outcome,series,value,std_error\nsd,output,0.03,\nmean,unemployment,0.03,0.002\n"
    )
    results = jaxsearch.run(tmp_path / "config.toml", tmp_path / "out", progress=False)
    status = results.tables["estimates"].set_index("parameter")["status"]
    assert set(status.index[status == "unidentified"]) == {
        "matching_efficiency",
        "vacancy_cost_scale",
        "congestion_scale",
    }
    assert status["shock_sd"] == "estimated" and any("do not identify" in text for text in results.warnings)
    fitted = results.tables["moments"].set_index("moment")["model"]
    # With one simulation, the cycle stage runs the history that the estimation did.
    np.testing.assert_allclose(fitted["sd[output]"], results.tables["cycle_moments"]["sd"][0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_small_economy_is_recovered_along_a_path_of_smoothing(tmp_path):
    bundled = (ROOT / "configs/sorting/lise-robin/config.toml").read_text().partition("[numerics]")[0]
    numerics, config = "[numerics]\nworker_types = 5\nfirm_types = 5\nsmoothing = 0.1\n", tmp_path / "config.toml"
    (tmp_path / "locations.csv").write_text("location\nUS\n")
    config.write_text(bundled + numerics)
    truth = jaxsearch.load_model(config)
    found = truth.tables(solve(truth))["aggregates"].iloc[0][["unemployment_rate", "job_to_job_rate"]]
    pd.DataFrame({"outcome": found.index, "value": found, "std_error": 0.01 * found}).to_csv(
        tmp_path / "targets.csv", index=False
    )
    values = {name: float(getattr(truth, name)) for name in ("separation_rate", "employed_search")}
    start = ", ".join(f"{name} = {1.3 * value}" for name, value in values.items())
    estimate = f"[estimate]\nfree = {list(values)}\nstart = {{ {start} }}\nsmoothing_path = [0.3]\n"
    config.write_text(bundled.replace("[data]", '[data]\ntargets = "targets.csv"') + numerics + estimate)
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    estimates = tables["estimates"].set_index("parameter").loc[list(values)]
    np.testing.assert_allclose(estimates["estimate"], list(values.values()), rtol=1e-3)
    np.testing.assert_allclose(estimates["start"], 1.3 * estimates["estimate"], rtol=1e-3)
    assert list(tables["smoothing_path"]["smoothing"].unique()) == [0.3, 0.1]


def test_the_us_targets_are_the_states_shares_and_rates(tmp_path):
    folder = public_data("us-states")
    targets = prepare_us_states(folder).tables["targets"].pivot(index="location", columns="outcome", values="value")
    states = pd.read_csv(folder / "states_2018.csv").set_index("name").loc[targets.index]
    np.testing.assert_allclose(targets["population"], states["labor_force"] / states["labor_force"].sum())
    np.testing.assert_allclose(targets["unemployment_rate"], states["unemployed"] / states["labor_force"])
