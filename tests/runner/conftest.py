import pytest


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr("jaxsearch.report.page.draw", lambda chart: "")
