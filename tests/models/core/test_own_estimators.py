"""A user's model on micro data, with simulated moments, and with the fields that those need."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import Array
from jax.scipy.stats import norm
from scipy import optimize, special

import jaxsearch
from jaxsearch import FixedPointModel, InputError, Outcomes, parameter, random_key, setting, table
from jaxsearch.runner.examples import copy_example
from tests.support import ROOT


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("jaxsearch.report.page.draw", lambda chart: "")


class Wages(FixedPointModel):
    """Wages are normal around twice a city's level, with a standard deviation of 1."""

    level: Array = parameter("city", default=1.0)
    workers: dict = table(firm=str, home="city", wage=float, tenure=int)

    def initial(self):
        return self.level

    def step(self, x):
        return x / 2 + self.level

    def moments(self, x):
        return {"cities": Outcomes("city", {"mean_wage": x})}

    def log_likelihood(self, x):
        return norm.logpdf(self.workers["wage"] - x[self.workers["home"]])

    def simulate(self, x, size, generator):
        return {"sample": pd.DataFrame({"wage": x[0] + generator.normal(size=size)})}


WORKERS = pd.DataFrame({"firm": np.repeat(list("abcdefghij"), 8), "home": ["south", "north"] * 40, "tenure": 1})
WORKERS["wage"] = 3 + np.random.default_rng(0).normal(size=80) + np.repeat(np.random.default_rng(1).normal(size=10), 8)
MEANS = WORKERS.groupby("home")["wage"].mean()[["south", "north"]].to_numpy()


def wages(folder, extra, rows=WORKERS):
    rows.to_csv(folder / "workers.csv", index=False)
    text = '[data]\nworkers = "workers.csv"\n[axes]\ncity = ["south", "north"]\n[estimate]\nfree = ["level"]\n'
    (folder / "c.toml").write_text(text + extra)
    return folder / "c.toml"


def test_maximum_likelihood_gives_the_means_and_their_clustered_errors(tmp_path):
    config = wages(tmp_path, 'method = "ml"\ncluster = "workers.firm"\n[bootstrap]\nreplications = 80')
    results = jaxsearch.run(config, tmp_path / "out", model=Wages)
    estimates = results.tables["estimates"]
    sums = WORKERS.pivot_table("wage", "firm", "home", "sum")[["south", "north"]] - 4 * MEANS
    np.testing.assert_allclose(2 * estimates["estimate"], MEANS, atol=1e-3)
    np.testing.assert_allclose(2 * estimates["std_error"], np.sqrt(10 / 9 * (sums**2).sum()) / 40, rtol=1e-3)
    np.testing.assert_allclose(results.tables["bootstrap/estimates"]["std_error"], estimates["std_error"], rtol=0.25)
    answer = jaxsearch.load_results(results.folder, model=Wages).counterfactual({"param": "level", "scale": 2})
    np.testing.assert_allclose(answer.tables["cities_change"]["mean_wage"], MEANS, atol=1e-3)


def test_the_posterior_is_the_conjugate_one(tmp_path):
    config = wages(tmp_path, 'method = "mcmc"\nsampler = "metropolis"\nwarmup = 400\ndraws = 4000\nthin = 20')
    overrides = {"estimate.prior_scales.level[north]": 0.1, "numerics.solver": "anderson"}
    results = jaxsearch.run(config, tmp_path / "out", model=Wages, overrides=overrides)
    estimates, prior = results.tables["estimates"], np.array([2, 0.1]) ** -2.0
    precision = 160 + prior
    assert (np.abs(estimates["estimate"] - (80 * MEANS + prior) / precision) < 4 * estimates["monte_carlo_error"]).all()
    np.testing.assert_allclose(estimates["std_error"], precision**-0.5, rtol=0.1)
    np.testing.assert_allclose(results.tables["delta/cities"]["std_error"], 2 * estimates["std_error"], rtol=1e-3)
    assert "Posterior means" in (results.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("extra", "rows", "words"),
    [
        ("", WORKERS, 'set estimate.method = "ml"'),
        ('method = "mle"', WORKERS, "'ml' or 'mcmc'"),
        ('method = "ml"\ncluster = "firm"', WORKERS, "workers.firm"),
        ('method = "mcmc"\n[bootstrap]', WORKERS, "repeats a maximum likelihood"),
        ('method = "ml"', WORKERS.assign(tenure=0.5), "line 2: tenure is 0.5, but it must be a whole number"),
        ('method = "ml"', WORKERS.replace("north", "nord"), "line 3: home 'nord' is not in the labels of city"),
    ],
)
def test_mistakes_with_micro_data_are_named(extra, rows, words, tmp_path):
    with pytest.raises(InputError, match=words):
        jaxsearch.check(wages(tmp_path, extra, rows), model=Wages)


def test_a_table_may_be_absent_until_it_is_read_and_may_be_a_data_frame(tmp_path):
    config = wages(tmp_path, 'method = "ml"')
    with pytest.raises(InputError, match="lacks the table workers"):
        jaxsearch.check(config, model=Wages, overrides={"data": {}})
    model = Wages(axes={"city": ["south", "north"]}, workers=WORKERS)
    assert model.workers["home"][:2].tolist() == [0, 1]


def test_every_scenario_is_simulated_on_the_same_draws_and_only_once(tmp_path, monkeypatch):
    def run(*amounts):
        text = "[axes]\ncity = [1]\n[simulate]\nsize = 5\n" + "".join(
            f'[[counterfactual]]\nname = "up{x}"\nchanges = [{{ param = "level", add = {x} }}]\n' for x in amounts
        )
        (tmp_path / "c.toml").write_text(text)
        return jaxsearch.run(tmp_path / "c.toml", tmp_path / "out", model=Wages)

    run(1, 3)
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/tables").glob("**/sample.csv")}
    tables = run(1, 2).tables
    assert [name for name in tables if "sample" in name] == ["sample", "up1/sample", "up2/sample"]
    assert sum(path.exists() and path.stat().st_mtime_ns == stamp for path, stamp in kept.items()) == 2
    np.testing.assert_allclose(tables["up2/sample"] - tables["sample"], np.full((5, 1), 4))
    assert "Sample" not in (tmp_path / "out/report.html").read_text()


class Simulated(FixedPointModel):
    centre: Array = parameter(default=0.0)
    people: int = setting(100)
    draws: Array = random_key()

    def initial(self):
        return self.centre

    def step(self, x):
        return self.centre

    def moments(self, x):
        return {"all": Outcomes((), {"mean": jnp.mean(x + jax.random.normal(self.draws, (self.people,)))})}


def test_the_noise_of_simulated_moments_is_in_the_standard_errors_and_the_bootstrap(tmp_path):
    (tmp_path / "t.csv").write_text("outcome,value,std_error\nmean,1,0.1\n")
    text = '[data]\ntargets = "t.csv"\n[params]\npeople = 25\ndraws = 7\n[estimate]\nfree = ["centre"]\n'
    (tmp_path / "c.toml").write_text(text + "[bootstrap]\nreplications = 96\n[intervals]\ntables = []")
    tables = jaxsearch.run(tmp_path / "c.toml", tmp_path / "out", model=Simulated).tables
    noise = float(jax.random.normal(jax.random.PRNGKey(7), (25,)).mean())
    assert tables["estimates"]["estimate"][0] == pytest.approx(1 - noise, abs=1e-3)
    assert tables["estimates"]["std_error"][0] == pytest.approx(np.sqrt(0.1**2 + 1 / 25), rel=0.1)
    assert tables["bootstrap/estimates"]["std_error"][0] == pytest.approx(np.sqrt(0.1**2 + 1 / 25), rel=0.2)


class Pairs(FixedPointModel):
    size: Array = parameter("city")
    cost: Array = parameter("city", "city")
    powers: tuple[int, ...] = setting([1])

    def initial(self):
        return self.size

    def step(self, x):
        return self.size

    def moments(self, x):
        flows = sum(self.cost**power for power in self.powers) * x
        return {"flows": Outcomes(("city", "city"), {"flow": flows}), "years": Outcomes("year", {"n": jnp.arange(2.0)})}


def test_pairs_on_one_axis_lists_and_an_axis_without_a_parameter(tmp_path):
    (tmp_path / "p.csv").write_text("city,other_city,cost\na,a,0\na,b,2\nb,a,3\nb,b,0\n")
    text = '[data]\nby_city_other_city = "p.csv"\n[axes]\ncity = ["b", "a"]\nyear = [2020, 2021]\n[params]\n'
    change = '{ param = "cost", set = 1, where = { city = "a", other_city = "b" } }'
    (config := tmp_path / "c.toml").write_text(
        f'{text}size = [1, 10]\npowers = [1, 2]\n[[counterfactual]]\nname = "x"\nchanges = [{change}]'
    )
    tables = jaxsearch.run(config, tmp_path / "out", model=Pairs).tables
    assert tables["x/flows"].set_index(["city", "other_city"])["flow"].to_dict() == pytest.approx(
        {("b", "b"): 0, ("b", "a"): 120, ("a", "b"): 2, ("a", "a"): 0}
    )
    assert list(tables["years"]["year"]) == ["2020", "2021"]
    for overrides, words in (
        ({"params.size": [1, 2, 3]}, r"in the shape \(2,\)"),
        ({"params.powers": [0.5]}, r"params\.powers"),
        ({"axes": {"year": [1, 2]}, "params.size": 1, "params.cost": 1, "data": {}}, "lacks the table 'by_city'"),
    ):
        with pytest.raises(InputError, match=words):
            jaxsearch.check(config, model=Pairs, overrides=overrides)


def test_the_docs_show_rusts_model_whole_in_under_80_lines():
    code = (ROOT / "configs/own/rust/rust.py").read_text()
    assert code.count("\n") < 80
    assert code in (ROOT / "docs/own-estimation.md").read_text()


@pytest.mark.slow
def test_rusts_example_equals_a_nested_fixed_point_in_numpy_and_covers_the_truth(tmp_path):
    copy_example("own/rust", tmp_path)
    estimates = jaxsearch.run(tmp_path / "config.toml", tmp_path / "out").tables["estimates"]
    buses, bins = pd.read_csv(tmp_path / "buses.csv"), np.arange(90)
    moves = sum(p * np.eye(90)[np.minimum(bins + k, 89)] for k, p in enumerate((0.35, 0.64, 0.01)))

    def misfit(costs):
        value = np.zeros(90)
        for _ in range(15):
            keep = -0.001 * costs[1] * bins + 0.9999 * moves @ value
            hazard = special.expit(keep[0] - costs[0] - keep)[:, None]
            slope = 0.9999 * ((1 - hazard) * moves + hazard * moves[0])
            value -= np.linalg.solve(np.eye(90) - slope, value - np.logaddexp(keep, keep[0] - costs[0]))
        chance = hazard[buses["mileage"], 0]
        return -np.log(np.where(buses["replaced"], chance, 1 - chance)).sum()

    expected = optimize.minimize(misfit, [9, 3], method="Nelder-Mead", options={"xatol": 1e-5}).x
    np.testing.assert_allclose(estimates["estimate"], expected, rtol=1e-3)
    assert ((estimates["lower"] < [10, 2.6]) & (estimates["upper"] > [10, 2.6])).all()
