"""Helpers that the tests of every model share."""

import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.scenarios.changes import Edits, counterfactual_tables

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"


def public_data(name):
    """Return a folder of real data that lies beside the repository, or skip the test."""
    folder = ROOT.parent / "shared" / "data" / name
    if not folder.is_dir():
        pytest.skip(f"the {name} data are absent")
    return folder


def copy_case(name, folder, extra=""):
    """Copy a case's inputs, append `extra` to its config, and return the config's path."""
    shutil.copytree(CASES / name, folder, ignore=shutil.ignore_patterns("expected"), dirs_exist_ok=True)
    config = folder / "config.toml"
    config.write_text(config.read_text() + "\n" + extra)
    return config


def assert_case_matches(name, out):
    """Run a reference case and compare every expected cell, at the case's own tolerances."""
    case = CASES / name
    results = jaxsearch.run(case / "config.toml", out, progress=False)
    for table, rule in tomllib.loads((case / "check.toml").read_text()).items():
        expected, actual = (
            pd.read_csv(folder / f"{table}.csv", dtype=str, keep_default_na=False).set_index(rule["keys"])
            for folder in (case / "expected", out / "tables")
        )
        assert len(expected)
        for column in expected:
            wanted = expected.loc[expected[column] != "", column]
            found = actual.loc[wanted.index, column].replace("", "nan")
            np.testing.assert_allclose(
                found.astype(float),
                wanted.astype(float),
                rtol=rule.get("rtol", 0),
                atol=rule.get("atol", 0),
                equal_nan=False,
                err_msg=f"{table}: {column}",
            )
    return results


def edit_table(config, table, change):
    """Rewrite one of a config's CSV files through `change`, which sees every cell as text."""
    path = config.parent / f"{table}.csv"
    change(pd.read_csv(path, dtype=str, keep_default_na=False)).to_csv(path, index=False)


def command(*arguments):
    """Return the command line that runs jaxsearch in a new process."""
    return [sys.executable, "-m", "jaxsearch.cli", *map(str, arguments)]


def own_model(folder, extra="", estimate=False):
    """Copy the bundled McCall model without its scenarios, append `extra` to its config, and return that path."""
    shutil.copytree(ROOT / "configs/own/mccall", folder, ignore=shutil.ignore_patterns("__*"), dirs_exist_ok=True)
    config = folder / "config.toml"
    text = config.read_text().partition("[bootstrap]" if estimate else "[estimate]")[0]
    config.write_text((text if estimate else text.replace('targets = "targets.csv"', "")) + extra)
    return config


def grid_search(model, changes, score, points):
    """Return the highest score, and its point, among the counterfactuals that `changes` makes of each point."""
    baseline = solve(model)
    scores = [score(counterfactual_tables(model, baseline, Edits(model, changes(*point)))) for point in points]
    return np.nanmax(scores), points[np.nanargmax(scores)]
