"""A tiny model of unemployment flows, whose runs take a moment."""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from jax import Array

import jaxsearch
from jaxsearch import POSITIVE, FixedPointModel, Outcomes, parameter


class Flows(FixedPointModel):
    loss: Array = parameter(bounds=POSITIVE)
    finding: Array = parameter("city", bounds=POSITIVE)
    benefit: Array = parameter(bounds=POSITIVE, default=0.5)

    def initial(self):
        return jnp.full_like(self.finding, 0.1)

    def step(self, u):
        return u + self.loss * (1 - u) - self.finding * u

    def moments(self, u):
        cities = Outcomes("city", {"unemployment": u, "hires": self.finding * u})
        return {"cities": cities, "nation": Outcomes((), {"rate": u.mean(), "cost": self.benefit * u.mean()})}


ESTIMATION = """model = "flows.py:Flows"
[data]
by_city = "by_city.csv"
targets = "targets.csv"
[params]
loss = 0.03
[estimate]
free = ["loss", "finding"]
"""
BOOTSTRAP = "[bootstrap]\nreplications = 16\n"
TARGETS = """outcome,city,value,std_error
unemployment,A,0.06,0.002
unemployment,B,0.09,0.002
hires,A,0.018,0.001
hires,B,0.019,0.001
"""


def counterfactual(name, scale=1.1, param="finding"):
    return f'[[counterfactual]]\nname = "{name}"\nchanges = [{{ param = "{param}", scale = {scale} }}]\n'


def configure(folder, extra="", estimation=ESTIMATION):
    """Write the config with `extra` at its end, and its inputs unless they are there."""
    folder.mkdir(exist_ok=True)
    code = Path(__file__).read_text()
    inputs = {"by_city.csv": "city,finding\nA,0.25\nB,0.25\n", "targets.csv": TARGETS, "flows.py": code}
    for name, text in inputs.items():
        if not (folder / name).exists():
            (folder / name).write_text(text)
    (folder / "config.toml").write_text(estimation + extra)
    return folder / "config.toml"


def run(folder, extra="", out="out", **options):
    """Run with the class itself, so that every run shares its compiled programs."""
    return jaxsearch.run(configure(folder, extra), folder / out, **{"progress": False, "model": Flows} | options)


def contents(folder, *patterns):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for pattern in patterns or ("*",)
        for path in folder.rglob(pattern)
        if path.is_file() and path.name != ".jaxsearch.lock"
    }


def assert_same_results(found, fresh):
    assert found.converged
    assert list(found.record["stages"]) == list(fresh.record["stages"])
    assert found.warnings == fresh.warnings
    assert contents(found.folder, "*.csv").keys() == {f"tables/{name}.csv" for name in fresh.tables}
    for name, table in fresh.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-9, atol=1e-14, obj=name)
    assert contents(found.folder, "*.tex").keys() == contents(fresh.folder, "*.tex").keys()
