"""Write the tables of configs/border/example again: `python -m experiments.perez_perez_border.example`."""

from pathlib import Path

from jaxsearch.files import write_whole
from jaxsearch.models.border.inputs import BorderData
from jaxsearch.prepare.synthetic.border import synthetic_border
from jaxsearch.results import table_text


def write_tables(data: BorderData, folder: Path) -> None:
    """Write each table as `<table>.csv`."""
    for name, table in vars(data).items():
        write_whole(folder / f"{name}.csv", table_text(table))


if __name__ == "__main__":
    write_tables(synthetic_border(), Path(__file__).parents[2] / "configs" / "border" / "example")
