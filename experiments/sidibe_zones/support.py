"""Running the zones model on tables that are in memory."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

import jaxsearch
from jaxsearch import Results
from jaxsearch.errors import ConvergenceError
from jaxsearch.prepare.prepared import config_text


def run_tables(folder: Path, title: str, tables: Mapping[str, pd.DataFrame], sections: str) -> Results:
    """Write the tables and a config into `folder`, and run it. A stage that fails is in the record."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.10g")
    (folder / "config.toml").write_text(config_text("zones", title, ["The data are synthetic."], tables) + sections)
    try:
        return jaxsearch.run(folder / "config.toml", folder / "results")
    except ConvergenceError:
        return jaxsearch.load_results(folder / "results")


def markdown(table: pd.DataFrame) -> str:
    """Return a table of text as Markdown."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows) + "\n"
