import base64
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.models.core.exhibits import Sheet
from jaxsearch.report.sheets import Printed, number
from tests.support import copy_case, edit_table

NAMES = {"Paris": "<b>P&ris</b>", "Lyon": "=1+1", "Marseille": r"$5_{x}^ 100% \n #", "Toulouse": "NA", "Lille": "-1"}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    config = copy_case("mobility-equalized", tmp_path_factory.mktemp("odd"))
    config.write_text('title = "A <i>title"\n' + config.read_text().partition('[[counterfactual]]\nname = "higher')[0])
    edit_table(
        config, "cities", lambda rows: rows.replace(NAMES).assign(latitude=range(44, 49), longitude=[0, 3, 1, 4, 2])
    )
    edit_table(config, "pairs", lambda rows: rows.replace(NAMES))
    return jaxsearch.run(config, config.parent / "out", progress=False)


def test_names_stay_text_in_html_latex_and_spreadsheets(results):
    page, latex = ((results.folder / name).read_text() for name in ("report.html", "latex/cities.tex"))
    assert "&lt;b&gt;P&amp;ris" in page
    assert "<b>P" not in page
    assert "<i>" not in page
    assert r"\$5\_\{x\}\textasciicircum{} 100\% \textbackslash{}n \#" in latex
    assert "\n'=1+1," in (results.folder / "tables/cities.csv").read_text()
    assert results.tables["cities"]["city"].tolist() == sorted(NAMES.values())


def test_written_tables_can_be_read_as_inputs_again(results, tmp_path):
    for name in ("cities", "pairs"):
        (tmp_path / f"{name}.csv").write_text((results.folder / f"tables/{name}.csv").read_text())
    config = tmp_path / "config.toml"
    cities = '{ file = "cities.csv", columns = { reservation_wage = "", population = "population_share" } }'
    config.write_text(f'model = "mobility"\n[data]\npairs = "pairs.csv"\ncities = {cities}')
    model = jaxsearch.load_model(config)
    assert model.cities == tuple(sorted(NAMES.values()))
    np.testing.assert_allclose(model.solve().mean_wage, results.tables["cities"]["mean_wage"], rtol=1e-8)


def test_the_page_stands_alone_and_its_images_are_whole(results):
    addresses = re.findall(r'(?:src|href)="([^"]*)"', (results.folder / "report.html").read_text())
    images = [address.partition("base64,")[2] for address in addresses if not address.startswith("#")]
    assert len(images) == 6
    assert all(ElementTree.fromstring(base64.b64decode(image)).tag.endswith("svg") for image in images)


def test_report_rebuilds_the_same_page_without_the_inputs(results):
    page = results.folder / "report.html"
    expected = page.read_text()
    page.unlink()
    (results.folder.parent / "config.toml").unlink()
    assert main(["report", str(results.folder)]) == 0
    assert page.read_text() == expected


@pytest.mark.parametrize(
    ("value", "text"),
    [(15461.3, "15,461"), (0.027, "0.02700"), (3.0, "3"), (-2e-7, "-2.0e-07"), (np.nan, ""), (-0.0, "0")],
)
def test_numbers_are_rounded_for_reading(value, text):
    assert number(value) == text


def test_a_long_table_can_break_across_pages():
    latex = Printed(Sheet("Long", pd.DataFrame({"name": ["[a]"] * 50, "value": -1.5}))).latex()
    assert r"\begin{longtable}{lr}" in latex
    assert r"{[}a{]} & $-$1.500 \\" in latex
