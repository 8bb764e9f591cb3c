"""The Census Bureau's list of counties that touch."""

import re
from pathlib import Path

import pandas as pd

from jaxsearch.data.containers import reading
from jaxsearch.errors import InputError


def read_adjacency(path: Path) -> pd.DataFrame:
    """Return `county` and `neighbour`, in both orders and without a county's row for itself.

    The 2010 file has tabs and gives a county on its first row only. Later ones have bars and a header.
    """
    with reading(path):
        lines = path.read_bytes().decode("latin-1").split("\n")
    pairs, county = set(), ""
    for number, line in enumerate(lines, 1):
        if not line.strip() or (number == 1 and "GEOID" in line):
            continue
        cells = [cell.strip() for cell in re.split(r"[\t|]", line)] + [""] * 3
        county, neighbour = cells[1] or county, cells[3]
        if not re.fullmatch(r"\d{5} \d{5}", f"{county} {neighbour}"):
            raise InputError(
                f"{path.name}, line {number}: columns 2 and 4 are not five-digit county codes. "
                "Use the Census Bureau's county adjacency file as published."
            )
        pairs |= {(county, neighbour), (neighbour, county)}
    return pd.DataFrame(sorted(pair for pair in pairs if pair[0] != pair[1]), columns=["county", "neighbour"])
