"""A program is kept between processes, and stale code or stale data never runs."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsearch
from jaxsearch.compiler import may_skip_optimising
from jaxsearch.numerics.solvers.fixed_point import fixed_point
from jaxsearch.programs import ahead, effort, executables, helpers, jit, keys, shelf
from jaxsearch.programs.effort import compiler_options
from jaxsearch.runner.devices import compilations
from tests.support import ROOT

needs_kept_code = pytest.mark.skipif(not executables.can_keep(), reason="this JAX keeps machine code itself")

PROBE = """
import jax.numpy as jnp
from jaxsearch.programs import jit

FACTOR = 2.0
def shift(x): return x + 1
@jit
def probe(matrix, power=1):
    print("traced")
    return FACTOR * shift(jnp.linalg.solve(matrix, jnp.ones(2)).sum()) ** power
"""


@pytest.fixture
def process(tmp_path):
    """Runs code on a copy of the package that has one more module. Returns what it prints, and the compilations."""
    shutil.copytree(ROOT / "jaxsearch", tmp_path / "jaxsearch", ignore=shutil.ignore_patterns("__pycache__", "models"))
    (tmp_path / "jaxsearch/numerics/probe.py").write_text(PROBE)

    def run(code="print(m.probe(np.eye(2)))"):
        script = (
            "import numpy as np, jaxsearch.numerics.probe as m; from jaxsearch.runner.devices import *; "
            f"enable_cache(); compilations()\n{code}\nprint(compilations())"
        )
        environment = os.environ | {"JAXSEARCH_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], env=environment, cwd=tmp_path, capture_output=True, text=True
        )
        assert done.stderr == ""
        return " ".join(done.stdout.split())

    return run


@needs_kept_code
def test_a_later_process_neither_traces_nor_compiles_and_replaces_what_is_damaged(process, tmp_path):
    assert process() == "traced 6.0 1"
    assert process("print(m.probe(2 * np.eye(2)), m.probe(np.eye(2), power=2))") == "traced 4.0 18.0 1"
    for entry in (tmp_path / "cache/programs").iterdir():
        entry.write_bytes(entry.read_bytes()[:-1])
    assert process() == "traced 6.0 1"
    max((tmp_path / "cache/programs").iterdir(), key=lambda entry: entry.stat().st_mtime_ns).unlink()
    assert [process(), process()] == ["traced 6.0 1", "6.0 0"]


@needs_kept_code
def test_changed_code_is_traced_again_whether_in_the_file_or_in_memory(process, tmp_path):
    call, file = "; print(m.probe(np.eye(2)))", tmp_path / "jaxsearch/numerics/probe.py"
    assert process() == "traced 6.0 1"
    assert process("m.FACTOR = 3.0" + call) == "traced 9.0 1"
    assert process("m.shift = lambda x: x + 2" + call) == "traced 8.0 1"
    assert process("m.shift = lambda x: x + 3" + call) == "traced 10.0 1"
    # The file is saved after this process imported it, so its program is of the old code.
    edit = f"import pathlib; pathlib.Path(m.__file__).write_text({PROBE.replace('x + 1', 'x + 10')!r})"
    assert process(edit + call) == "traced 6.0 0"
    assert "x + 10" in file.read_text()
    assert process() == "traced 24.0 1"


@needs_kept_code
def test_nothing_in_the_package_keeps_its_programs_from_being_kept():
    for module in pkgutil.walk_packages(jaxsearch.__path__, "jaxsearch."):
        if module.name.startswith(keys._TRACED) and "jaxopt" not in module.name:
            assert keys._namespace(module.name, importlib.import_module(module.name))


def test_users_code_and_closures_have_no_key():
    class Mine(jaxsearch.Outcomes):
        pass

    ours = jaxsearch.Outcomes("city", {"wage": 1.0})
    renamed = jaxsearch.Outcomes("city", {"rent": 1.0})
    assert keys.describe(jax.tree.structure(ours)) != keys.describe(jax.tree.structure(renamed))
    assert len({repr(keys.describe(x)) for x in (1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones(1, int))}) == 8
    for value in (jax.tree.structure(Mine("city", {"wage": 1.0})), lambda: 0, object(), (1, {"f": jit(lambda: 0)})):
        with pytest.raises(keys.OpaqueError):
            keys.describe(value)


def test_machine_code_is_shared_only_by_programs_that_compute_the_same():
    data = np.arange(3000.0)

    def fresh():
        held = data.copy()
        return jit(lambda x: (x * held).sum())(np.ones(3000))

    assert fresh() == data.sum()
    data[1500] = 0
    assert fresh() == data.sum()
    assert [jit(lambda *x, i=i: 2 * x[i])(np.ones(()), np.zeros(())) for i in (0, 1)] == [2, 0]


def test_a_program_works_as_a_method_and_under_transformations():
    class Power(eqx.Module):
        scale: jax.Array
        exponent: int

        @jit
        def __call__(self, x):
            return {"value": self.scale * x**self.exponent, "name": "power"}

    cube = Power(jnp.asarray(2.0), 3)
    assert cube(np.asarray(2.0)) == {"value": 16, "name": "power"}
    assert jax.grad(lambda x: cube(x)["value"])(2.0) == 24
    assert jax.vmap(lambda x: cube(x)["value"])(jnp.arange(3.0)).tolist() == [0, 2, 16]
    assert jax.jit(lambda: cube(np.asarray(1.0))["value"])() == 2
    checked = jit(lambda x: eqx.error_if(x, x < 0, "a negative wage"))
    with pytest.raises(eqx.EquinoxRuntimeError, match="a negative wage"):
        checked(jnp.asarray(-1.0))


def test_a_program_prepared_ahead_from_shapes_is_the_one_that_is_called():
    threads = []

    @jit
    def halve(x):
        threads.append(threading.current_thread())
        return x / 2

    with helpers(1):
        ahead(lambda: 1 / 0)
        ahead(lambda: halve.prepare(halve.prepare(jax.ShapeDtypeStruct((7,), float))))
    compiled = compilations()
    assert halve(halve(np.ones(7))).tolist() == [0.25] * 7
    assert compilations() == compiled
    # JAX cannot trace derivatives in two threads at once.
    assert threads == [threading.current_thread()]


def test_only_heavy_arithmetic_is_optimised_and_the_users_flags_stand(monkeypatch):
    def options(size):
        return compiler_options(jax.make_jaxpr(lambda x: fixed_point(jnp.cos, x).value)(np.ones(size)).jaxpr)

    jax.devices()
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(effort, "may_skip_optimising", lambda: False)
    assert "xla_backend_optimization_level" not in options(10)
    monkeypatch.setattr(effort, "may_skip_optimising", lambda: True)
    assert options(10)["xla_backend_optimization_level"] == 0
    assert "xla_backend_optimization_level" not in options(100_000)
    assert "xla_cpu_use_fusion_emitters" not in options(1_000_000)
    by_vector = jax.make_jaxpr(lambda x: fixed_point(lambda y: jnp.cos(x @ y), x[0]).value)(np.eye(800))
    assert "xla_backend_optimization_level" not in compiler_options(by_vector.jaxpr)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert "xla_backend_optimization_level" not in options(10)


def test_an_expression_has_one_value_in_unoptimised_code():
    if not may_skip_optimising():
        pytest.skip("every program is optimised here")

    def best(exchange, x, y, p):
        skill = (x[:, None] * (1 + p[6] * exchange * x[:, None]))[:, :, None]
        product = p[0] + (p[1] + p[3] * skill) * skill + (p[2] + p[4] * y) * y + p[5] * skill * y
        return (exchange[:, None] * product).max(axis=2)

    arrays = [np.random.default_rng(size).random(size) for size in (3, 11, 12, 7)]
    slope = jax.jit(lambda exchange, *rest: jax.jvp(lambda z: best(z, *rest), (exchange,), (np.ones(3),))[1])
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    up, down = (best(arrays[0] + step, *arrays[1:]) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope.lower(*arrays).compile(options)(*arrays), (up - down) / 2e-6, rtol=1e-6)


def test_a_full_shelf_drops_what_was_used_longest_ago(tmp_path):
    store, generator = shelf.Shelf(tmp_path, 10_000), np.random.default_rng(0)
    for age, key in enumerate("abc"):
        store.put(key, generator.bytes(2500))
        os.utime(tmp_path / key, (age, age))
    assert store.get("a")
    store.put("d", generator.bytes(2500))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c", "d"]
    (tmp_path / "c").replace(tmp_path / "a")
    assert store.get("a") is None
