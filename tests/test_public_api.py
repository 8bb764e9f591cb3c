"""What released programs, configs and results rely on."""

import inspect
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import jaxsearch
from jaxsearch.cli import main
from scripts.public_api import PIN, surface
from tests.support import ROOT


def test_every_public_name_resolves_and_is_documented():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    as_code = re.findall(r"(?<=`)\w+(?=[`(])|(?<=jaxsearch\.)\w+|(?<=from jaxsearch import ).*", pages)
    documented = set(re.findall(r"\w+", " ".join(as_code)))
    assert [name for name in jaxsearch.__all__ if not inspect.getdoc(getattr(jaxsearch, name))] == []
    assert sorted(set(jaxsearch.__all__) - documented) == []


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PIN.read_text().splitlines()), set(surface())
    assert not pinned - found, "This breaks programs written for a release."
    assert not found - pinned, "If these are meant to be public for good, run python -m scripts.public_api."


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").glob("format-*/*")), ids=lambda path: path.name)
def test_stored_results_open_whole_and_get_a_report(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "results")
    results = jaxsearch.load_results(folder)
    files = {path.relative_to(folder / "tables").with_suffix("").as_posix(): path for path in folder.rglob("*.csv")}
    assert results.converged
    assert files.keys() == results.tables.keys() != set()
    for name, path in files.items():
        numbers = results.tables[name].select_dtypes("number")
        pd.testing.assert_frame_equal(numbers, pd.read_csv(path)[list(numbers)])
    assert main(["report", str(folder)]) == 0
    assert "every stage converged" in (folder / "report.html").read_text()


def test_the_compiler_gets_its_known_faulty_case_right_in_a_new_process():
    code = "import os; os.environ.pop('XLA_FLAGS', 0); import jax, jaxsearch.compiler as c; c.check_arithmetic(); "
    code += "print(jax.numpy.ones(1).dtype)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "float64\n"
