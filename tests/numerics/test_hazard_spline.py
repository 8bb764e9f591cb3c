import equinox as eqx
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from jaxsearch.numerics.hazard_spline import MOST_BELOW, SplineTable, hazards_through

KNOTS = np.array([[10.0, 10.6, 20.0, 24.0, 50.0], [12.0, 18.0, 30.0, 30.0, 30.0]])
HAZARD = np.array([[12.0, 0.3, 5.0, 2.0], [1.0, 3.0, 99.0, 0.01]])
POINTS = np.tile(np.linspace(1.0, 110.0, 40_001), (2, 1))


def law(knots=KNOTS, hazard=HAZARD, unit=1.0):
    ends = (np.full(len(knots), unit * end) for end in (5.0, 100.0))
    return eqx.filter_jit(SplineTable)(unit * knots, hazard, *ends, 1024)


def test_survival_falls_from_a_bounded_mass_through_1_at_the_first_knot_to_0():
    survival = np.asarray(law().survival(POINTS))
    assert np.diff(survival).max() < 1e-10
    assert (survival[:, 0] > 1).all() and (survival[:, 0] < 1 + MOST_BELOW).all()
    np.testing.assert_allclose(law().survival(KNOTS[:, :1]), 1, atol=1e-6)
    np.testing.assert_allclose(survival[POINTS >= 100], 0, atol=1e-12)


def test_the_density_has_no_jump():
    density = -np.diff(law().survival(POINTS))
    assert np.abs(np.diff(density)).max() < 0.01 * density.max()


def test_equal_hazards_give_a_pareto_law_between_the_knots():
    points = np.linspace(KNOTS[:, 0], KNOTS[:, -1], 50).T
    found = law(hazard=np.full((2, 4), 2.5)).survival(points)
    np.testing.assert_allclose(found, (points / KNOTS[:, :1]) ** -2.5, rtol=1e-7)


def test_each_level_is_the_hazard_where_no_neighbour_reaches():
    points = np.array([[13.0, 15.0]])
    survival = law(KNOTS[:1], HAZARD[:1]).survival(points)[0]
    assert -np.diff(np.log(survival)) / np.diff(np.log(points[0])) == pytest.approx(0.3, rel=1e-6)


def test_survival_at_the_knots_gives_back_the_levels():
    survival = np.asarray(law().survival(KNOTS))
    np.testing.assert_allclose(hazards_through(KNOTS[0], survival[0, 1:]), HAZARD[0], rtol=1e-4)


def test_the_upper_sum_integrates_the_density():
    survival = np.asarray(law().survival(POINTS))
    below = cumulative_trapezoid(POINTS, -survival, initial=0)
    np.testing.assert_allclose(law().upper_sum(POINTS, survival), below[:, -1:] - below, atol=1e-5)


def test_neither_padding_nor_the_unit_matters():
    expected = law().survival(POINTS)
    np.testing.assert_allclose(law(KNOTS[1:, :3], HAZARD[1:, :2]).survival(POINTS[1:]), expected[1:], atol=1e-12)
    np.testing.assert_allclose(law(unit=1e-4).survival(1e-4 * POINTS), expected, atol=1e-12)
