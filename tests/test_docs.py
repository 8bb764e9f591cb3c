"""The docs say what the product does."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

from jaxsearch.models.core.family import find_family, model_names
from jaxsearch.runner.config import schema
from scripts import config_reference
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def steps(page):
    """Return a page's blocks as Python statements: files are written, commands run, and code is itself."""
    found = []
    for language, file, text in BLOCK.findall(page.read_text()):
        if file:
            found.append(f"__import__('pathlib').Path({file!r}).write_text({text!r}, encoding='utf-8')")
        elif language == "sh" and "jaxsearch " in text:
            found.append(f"__import__('subprocess').run(['bash', '-ec', {text!r}], check=True)")
        elif language == "python":
            found.append(text)
    return found


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in PAGES if steps(page)], ids=lambda page: page.stem)
def test_the_commands_and_code_of_a_page_run_in_order(page, tmp_path):
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    (tmp_path / "page.py").write_text("\n".join(steps(page)))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_config_fragments_use_only_keys_that_some_model_has():
    schemas = [schema(find_family(name)) for name in model_names()]

    def unknown(kind, fragment):
        try:
            kind.model_validate(fragment)
        except ValidationError as error:
            return [problem["loc"] for problem in error.errors() if problem["type"] == "extra_forbidden"]
        return []

    for page in (page for page in PAGES if not page.stem.startswith("own-")):
        for fragment in (tomllib.loads(text) for kind, _, text in BLOCK.findall(page.read_text()) if kind == "toml"):
            assert min((unknown(kind, fragment) for kind in schemas), key=len) == [], page.name


def test_links_and_the_modules_that_commands_name_exist():
    for page in [*PAGES, *ROOT.glob("experiments/*/README.md")]:
        text = page.read_text()
        for target in re.findall(r"\]\((?!http)([^)#\s]+)(?:#[\w-]+)?\)", BLOCK.sub("", text)):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        for module in re.findall(r"python -m ((?:scripts|experiments)\.[\w.]*\w)", text):
            assert (ROOT / f"{module.replace('.', '/')}.py").is_file(), f"{page.name}: {module}"


def test_the_config_reference_is_current_and_explains_every_key():
    page = config_reference.page()
    assert config_reference.PAGE.read_text() == page, "run python -m scripts.config_reference"
    assert not re.findall(r".*\|  \|$", page, re.MULTILINE)
