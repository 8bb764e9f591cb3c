import jax
import jax.numpy as jnp
import pytest

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.numerics.memory import peak_bytes
from tests.support import copy_case


def test_arrays_that_fuse_away_cost_nothing_and_the_others_their_size():
    vector = jax.ShapeDtypeStruct((10**5,), float)

    def peak(function):
        return peak_bytes(jax.make_jaxpr(function)(vector).jaxpr)

    assert peak(lambda x: jnp.exp(x[:, None] * x).sum()) < 2 * 8 * 10**5
    assert peak(lambda x: jnp.exp(x[:, None] * x) @ x) == pytest.approx(8 * 10**10, rel=0.01)


def test_a_job_that_cannot_fit_is_refused_with_the_setting_to_lower(tmp_path, monkeypatch, capsys):
    config = copy_case("mobility-equalized", tmp_path)
    monkeypatch.setenv("JAXSEARCH_MEMORY_GB", str(jaxsearch.check(config).memory_gb + 0.1))
    assert main(["check", str(config)]) == 0
    config.write_text(config.read_text() + "[numerics]\nvalue_points = 1024\ncost_points = 24")
    assert main(["run", str(config)]) == 2
    assert "numerics.value_points" in capsys.readouterr().err
    assert not (tmp_path / "results").exists()
