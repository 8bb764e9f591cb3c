"""Every bundled experiment, from its own files and from the same data as people save them."""

import gzip
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.data import tables as reader
from jaxsearch.models.core import study
from jaxsearch.models.core.family import model_names
from jaxsearch.results import text_columns
from jaxsearch.runner.config import read_config
from jaxsearch.runner.examples import bundled, copy_example, titles

CONFIGS = [(name, file) for name, folder in bundled().items() for file in titles(folder)]
EXAMPLES = [f"{name}/example" for name in model_names()] + ["own/mccall"]


def european(rows, path):
    cells = rows.replace(r"^(-?\d+)\.(\d+(e[-+]?\d+)?)$", r"\1,\2", regex=True).rename(
        columns=lambda x: f" {x.upper()} "
    )
    lines = cells.to_csv(sep=";", index=False, lineterminator="\r\n").splitlines(keepends=True)
    text = "Tableau 1 : données\r\n\r\n" + "".join(lines[:2]) + "\r\n" + "".join(lines[2:]) + "\r\nSource : enquête\r\n"
    path.write_bytes(text.encode("utf-16"))


def typed(rows):
    """Turn into numbers the columns that a statistics package would, which leaves codes such as 01 as text."""
    numeric = [name for name in rows if rows[name].str.fullmatch(r"(-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?)?").all()]
    return rows.assign(**{name: rows[name].replace("", "nan").astype(float) for name in numeric})


FORMS = {
    "txt": european,
    "tsv.gz": lambda rows, path: path.write_bytes(
        gzip.compress(rows.to_csv(sep="\t", index=False).encode("utf-8-sig"))
    ),
    "parquet": lambda rows, path: typed(rows).to_parquet(path),
    "dta": lambda rows, path: typed(rows).to_stata(path, write_index=False, version=118),
    "xlsx": lambda rows, path: typed(rows).to_excel(path, index=False, startrow=2),
}


def resave(example, folder, form):
    """Copy an experiment with its rows shuffled, its tables in another form, and its config as Notepad saves it."""
    copy_example(example, folder)
    config = folder / "config.toml"
    for file in tomllib.loads(text := config.read_text()).get("data", {}).values():
        rows = pd.read_csv(folder / file, dtype=str, keep_default_na=False).sample(frac=1, random_state=0)
        FORMS[form](rows, folder / file.replace("csv", form))
    config.write_bytes(re.sub(r'\.csv"', f'.{form}"', text).replace("\n", "\r\n").encode("utf-16"))
    return config


def in_order(table):
    return table.sort_values(text_columns(table) or list(table), kind="stable").reset_index(drop=True)


@pytest.fixture
def tables_read(monkeypatch):
    """Return a function that loads a config and gives each table as the model received it."""
    found, check_key = {}, reader._check_key

    def record(table, key):
        found[re.split(r"[./\\]", table.origin.rpartition("/")[2])[0]] = table.frame.sort_values(list(table.frame))
        check_key(table, key)

    def load(path):
        found.clear()
        config = read_config(path)
        assert isinstance(config.family.load(config.inputs()), study.Study)
        return {name: table.reset_index(drop=True) for name, table in found.items()}

    monkeypatch.setattr(reader, "_check_key", record)
    return load


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_model_reads_the_same_tables_from_every_form(example, tables_read, tmp_path):
    clean = tables_read(bundled()[example] / "config.toml")
    assert clean
    for form in FORMS:
        found = tables_read(resave(example, tmp_path / form, form))
        for name, table in clean.items():
            # Excel stores 16 digits.
            pd.testing.assert_frame_equal(found[name], table, rtol=1e-15, atol=0, obj=f"{name}.{form}")


@pytest.mark.slow
@pytest.mark.parametrize(("example", "file"), CONFIGS)
def test_a_bundled_config_converges(example, file, tmp_path):
    results = jaxsearch.run(bundled()[example] / file, tmp_path / "clean", progress=False)
    assert results.converged
    if example in EXAMPLES and file == "config.toml":
        again = jaxsearch.run(resave(example, tmp_path / "saved", "txt"), tmp_path / "again", progress=False)
        for name, table in results.tables.items():
            scale = np.nan_to_num(table.select_dtypes(float).abs().max().max())
            pd.testing.assert_frame_equal(
                in_order(again.tables[name]), in_order(table), rtol=1e-6, atol=1e-9 * scale, obj=name
            )
