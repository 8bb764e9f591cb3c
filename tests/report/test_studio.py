import os

import pytest

from jaxsearch.models.core.exhibits import Scatter
from jaxsearch.report import studio
from jaxsearch.report.drawing import draw

CHARTS = [Scatter("Wages", [1, 2, top], [2, 1, 3], "Data", "Model") for top in (3, 4)]


def refuse(chart):
    raise AssertionError("the second process should have drawn this")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_the_second_process_draws_the_same_images_and_no_outdated_sketch_is_used():
    with studio.second_process():
        studio.sketch(lambda: CHARTS[:1])
        studio._studio.get().sketching.result()
        assert studio.draw_all(CHARTS[::-1], refuse) == [draw(chart) for chart in CHARTS[::-1]]


def test_charts_are_drawn_here_if_the_second_process_dies(monkeypatch):
    monkeypatch.setattr(studio, "_SERVE", "pass")
    with studio.second_process():
        studio.sketch(lambda: 1 / 0)
        assert studio.draw_all(CHARTS * 4, lambda chart: str(chart.x[-1])) == ["3", "4"] * 4
