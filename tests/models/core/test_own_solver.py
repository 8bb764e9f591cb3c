"""The solver of users' models ends where iterating leads, says whether that is stable, and names mistakes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from scipy.special import expit

import jaxsearch
from jaxsearch import FixedPointModel, InputError, Outcomes, parameter
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.own.model import stability


class Agglomeration(FixedPointModel):
    """The share of a city, with two stable equilibria and an unstable one between them."""

    amenity: Array = parameter(default=0.05)
    start: Array = parameter(default=0.5)
    speed: Array = parameter(default=1.0)

    def initial(self):
        return self.start

    def step(self, share):
        return share + self.speed * (jax.nn.sigmoid(self.amenity + 2.5 * (2 * share - 1)) - share)

    def moments(self, share):
        return {"all": Outcomes((), {"share": share})}


def limit(share, amenity=0.05):
    for _ in range(500):
        share = expit(amenity + 2.5 * (2 * share - 1))
    return share


@pytest.mark.parametrize("speed", [1, 1e-2, 1e-4])
def test_every_start_ends_where_iterating_leads_however_slow_that_is(speed):
    starts = np.append(np.linspace(0, 1, 21), [0.449, 0.4496])
    found = jax.vmap(lambda start: solve(Agglomeration(start=start, speed=speed)))(starts)
    assert found.converged.all()
    assert found.followed.all()
    np.testing.assert_allclose(found.value, limit(starts), atol=1e-9 / speed)
    assert len(set(limit(starts[-2:]).round(3))) == 2


@pytest.mark.parametrize(
    ("values", "verdict", "words"),
    [
        ({}, "stable", None),
        ({"amenity": 0}, "unstable", "real part 1.25"),
        ({"numerics": {"solver": "anderson"}}, "unstable", "wrong sign"),
    ],
)
def test_stability_is_reported(values, verdict, words):
    model = Agglomeration(**values)
    share = float((solution := solve(model)).value)
    facts, warnings = stability(model, solution)
    assert model.spectral_radius(solution) == pytest.approx(5 * share * (1 - share))
    assert facts["stability"] == verdict
    assert [words in text for text in warnings] == [True] * bool(words)


def test_a_run_marks_an_unstable_counterfactual(tmp_path):
    (config := tmp_path / "c.toml").write_text(
        '[[counterfactual]]\nname = "even"\nchanges = [{ param = "amenity", set = 0 }]'
    )
    results = jaxsearch.run(config, tmp_path / "out", model=Agglomeration)
    assert [text.partition(": The equilibrium is unstable")[0] for text in results.warnings] == ["counterfactual even"]
    assert "Spectral radius" in (results.folder / "report.html").read_text()


class Linear(FixedPointModel):
    matrix: Array = parameter("row", "column")
    constant: Array = parameter("row")

    def initial(self):
        return jnp.ones_like(self.constant)

    def step(self, x):
        return self.matrix @ x + self.constant

    def moments(self, x):
        return {"rows": Outcomes("row", {"x": x})}


def linear(matrix, constant):
    return Linear(axes=dict.fromkeys(("row", "column"), range(len(matrix))), matrix=matrix, constant=constant)


def test_a_map_that_overshoots_is_still_solved_with_a_warning():
    model = linear(np.array([[-3.0]]), 8)
    solution = solve(model)
    assert solution.converged
    assert solution.value == pytest.approx(2)
    assert "did not settle" in stability(model, solution)[1][0]


def test_a_map_that_conserves_a_total_keeps_it_in_its_derivative():
    def shares(rate):
        return solve(linear(jnp.array([[1 - rate, 0.3], [rate, 0.7]]), 0)).value

    np.testing.assert_allclose(jax.jvp(shares, (0.1,), (1.0,)), [[1.5, 0.5], [-3.75, 3.75]], rtol=1e-6)


class Bus(FixedPointModel):
    cost: Array = parameter()
    size: int = eqx.field(static=True)

    def choices(self, value):
        ahead = 0.4 * value + 0.6 * jnp.append(value[1:], value[-1])
        keep = -0.2 * jnp.arange(self.size) / self.size + 0.9999 * ahead
        return keep, keep[0] - self.cost

    def initial(self):
        return jnp.zeros(self.size)

    def step(self, value):
        return jnp.logaddexp(*self.choices(value))

    def moments(self, value):
        return {"all": Outcomes((), {"value": value[0]})}


@pytest.mark.parametrize("size", [90, 600])
def test_a_bellman_equation_is_solved_and_differentiated_at_a_discount_factor_of_0_9999(size):
    def value(cost):
        return Bus(cost, size).solve().value[0]

    model, exact = Bus(10.0, size), np.zeros(size)
    linearise = jax.jit(lambda x: (model.step(x) - x, jnp.eye(size) - jax.jacfwd(model.step)(x)))
    for _ in range(12):
        gap, matrix = linearise(exact)
        exact = exact + np.linalg.solve(matrix, gap)
    keep, replace = model.choices(exact)
    found, slope = jax.jit(jax.value_and_grad(value))(10.0)
    assert found == pytest.approx(exact[0], rel=1e-8)
    assert slope == pytest.approx(np.linalg.solve(matrix, -expit(replace - keep))[0], rel=1e-7)


def test_a_derivative_too_large_for_a_dense_solve_is_found_by_gmres(monkeypatch):
    monkeypatch.setattr("jaxsearch.numerics.solvers.fixed_point.LARGEST_DENSE", 0)
    rates = np.linspace(0.5, 0.9999, 100)
    slope = jax.jit(jax.grad(lambda constant: linear(np.diag(rates), constant).solve().value.sum()))(np.ones(100))
    np.testing.assert_allclose(slope, 1 / (1 - rates), rtol=1e-7)


def test_the_leading_eigenvalue_of_a_large_model_is_found():
    model = linear(np.diag(np.append(np.linspace(-0.5, 0.5, 599), 0.8)), 1)
    assert model.spectral_radius(solve(model)) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda self, x: x if x > self.amenity else -x, r"test_own_solver.py, line \d+, .* Python `if`.* jnp.where"),
        (lambda self, x: np.exp(-x), "Use jax.numpy or jax.scipy"),
        (lambda self, x: math.exp(-x), "in place of `float`, `int` and `math`"),
        (lambda self, x: jnp.stack([x, x]), r"Wrong.step returns the shape \(2,\); it must be that of `initial`, \(\)"),
        (lambda self, x: None, "returns the shape None"),
        (lambda self, x: jnp.ones(2) + jnp.ones(3), r"line \d+, .* incompatible shapes"),
    ],
)
def test_a_mistake_in_step_gets_a_plain_message(step, words, tmp_path):
    (config := tmp_path / "c.toml").write_text("")
    with pytest.raises(InputError, match=words):
        jaxsearch.check(config, model=type("Wrong", (Agglomeration,), {"step": step}))
