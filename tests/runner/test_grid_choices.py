"""Which grids a run solves on: in refinement, and for the slopes of the delta method."""

from dataclasses import dataclass

import numpy as np
import pytest

from jaxsearch.models.core.grids import refine
from jaxsearch.models.core.model import Outcomes
from jaxsearch.runner.stages.slope_grids import probes, slopes_agree


@dataclass
class Grid:
    steps: int = 0

    def finer(self):
        return Grid(self.steps + 1) if self.steps < 8 else None


@pytest.mark.parametrize("ratio", [4, 16])
@pytest.mark.parametrize("first_error", np.geomspace(1e-4, 0.1, 25))
def test_refinement_stops_at_the_first_grid_that_is_accurate_and_does_not_understate_its_error(first_error, ratio):
    solved = []

    def evaluate(grid):
        solved.append(grid.steps)
        return {"table": Outcomes((), {"x": first_error / ratio**grid.steps})}

    found = refine(Grid(), evaluate, lambda *_: 1.0, 1e-3)
    error = first_error / ratio**found.steps
    assert error * (1 - 1e-9) <= found.error <= 1e-3
    assert found.steps == 0 or error * ratio > 0.75e-3
    if found.steps and 1e-3 < error * ratio < 1.5e-3:
        assert max(solved) == found.steps


def outcomes(bias=0.0, slope=1.0):
    return lambda x: {"table": Outcomes("city", {"a": 3 + bias + slope * x, "b": np.array([np.nan, x[0]])})}


def test_slopes_agree_whatever_the_levels_unless_they_differ_or_are_undefined():
    points = [np.zeros(2), np.array([1e-4, -2e-4])]
    assert slopes_agree(outcomes(bias=0.5, slope=1.01), outcomes(), points, ())
    assert not slopes_agree(outcomes(slope=1.05), outcomes(), points, ())
    assert not slopes_agree(outcomes(bias=np.nan), outcomes(), points, ())
    assert slopes_agree(outcomes(slope=1.05), outcomes(), points, ("a",))


def test_probes_mix_the_directions_in_proportion_to_their_errors():
    nudges = [(1 + 1e-4 * step, weight) for step, weight in zip(np.eye(2), (9.0, 16.0), strict=True)]
    for point in probes(np.ones(2), nudges):
        np.testing.assert_allclose(np.abs(point - 1), [0.6e-4, 0.8e-4])
