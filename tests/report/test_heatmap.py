import base64

import numpy as np
import pytest

from jaxsearch.models.core.exhibits import Heatmap
from jaxsearch.report.drawing import draw


def svg(x, y, values, **options):
    return base64.b64decode(draw(Heatmap("Title", x, y, values, "across", "up", **options)).split(",")[1]).decode()


@pytest.mark.parametrize(("x", "y"), [([0.1, 0.2, 0.5], [1, 2]), (["$a$", "<b>", "c"], ["d", "e"]), ([3.0], [1])])
def test_cells_are_drawn_on_axes_of_numbers_or_names(x, y):
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    assert "<image" in svg(x, y, values, signed=True)
    assert "<image" not in svg(x, y, np.nan * values)


def test_an_outline_has_one_stroke_for_each_outer_edge():
    values = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 0.0]])
    assert svg([1, 2, 3], [1, 2], values, outline=values > 0).count("stroke: #c8641e") == 6
