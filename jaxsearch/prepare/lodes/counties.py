"""Which county a block is in, where that has changed since its census.

A block's code starts with its county at the census, and the crosswalk's `cty` is its county today. They differ for all
of Connecticut, whose eight counties gave way to nine planning regions in 2022, and for a few counties elsewhere.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.lodes.od import area_of, as_text
from jaxsearch.prepare.lodes.places import Geography, bare_name

_CONNECTICUT = "Fairfield,Hartford,Litchfield,Middlesex,New Haven,New London,Tolland,Windham"
FORMER_COUNTIES = {f"09{2 * i + 1:03}": f"{name} County, CT" for i, name in enumerate(_CONNECTICUT.split(","))}
PLANNING_REGIONS = tuple(f"091{digit}0" for digit in range(1, 10))


def vintage_advice(wanted: Collection[str], listed: Collection[str]) -> str:
    """Explain a file that lacks some `wanted` counties because it has Connecticut's other geography, if that is so."""
    if set(wanted) & set(FORMER_COUNTIES) and set(listed) & set(PLANNING_REGIONS):
        return (
            " It has Connecticut's planning regions, which BLS and the Census Bureau now publish in place of the "
            "counties of block codes. Add Connecticut's LODES 8 crosswalk to --geography, with --counties crosswalk, "
            "or give a release from before 2023."
        )
    if set(wanted) & set(PLANNING_REGIONS) and set(listed) & set(FORMER_COUNTIES):
        return " It has Connecticut's former counties, not its planning regions. Add --counties blocks, and name those."
    return ""


def settle_counties(
    geography: Geography, choice: str | None, listed: Collection[str], named: Sequence[str]
) -> tuple[Geography, list[str]]:
    """Give the blocks of each state the codes and the names of one geography, and return notes that say which.

    Args:
        geography: As read.
        choice: "blocks" or "crosswalk". By default a state has the crosswalk's counties if the other inputs need them.
        listed: The counties of a file that has to be matched, such as LAUS.
        named: The places that the user has typed.
    """
    if (blocks := geography.blocks) is None:
        if choice == "crosswalk":
            raise InputError("--counties crosswalk needs the states' LODES crosswalks in --geography.")
        return geography, []
    blocks, notes, census = blocks.copy(), [], area_of(blocks["block"], "county")
    typed, by_code = set(map(bare_name, named)), blocks["county"] != census
    # The crosswalk also moves single blocks over a corrected boundary, which leaves the list of counties as it was.
    abolished = ~census.isin(blocks["county"])
    for state, rows in blocks[abolished].groupby(census[abolished] // 1000):
        before, after = (set(as_text(codes, "county")) for codes in (census[rows.index], rows["county"]))
        new = rows[~rows["county"].isin(census)]
        needed = not after.isdisjoint(listed) and before.isdisjoint(listed)
        needed |= not typed.isdisjoint({*as_text(new["county"], "county"), *map(bare_name, set(new["county_name"]))})
        if choice == "crosswalk" or (choice is None and needed):
            by_code[rows.index] = rows["county"] // 1000 != state
            notes.append(
                f"In state {state:02}, {len(rows):,} blocks count in today's counties or planning regions, as the "
                f"crosswalk gives them ({listing(sorted(after), 9)}), and not in those of their codes "
                f"({listing(sorted(before), 9)})."
            )
        else:
            notes.append(
                f"In state {state:02}, blocks count in the former counties of their codes "
                f"({listing(sorted(before), 9)}). --counties crosswalk gives today's counties or planning regions."
            )
    names = blocks[blocks["county"] == census].groupby("county")["county_name"].first().to_dict()
    names |= {int(code): name for code, name in FORMER_COUNTIES.items()}
    blocks.loc[by_code, "county"] = census[by_code]
    blocks.loc[by_code, "county_name"] = [names.get(code, "") for code in census[by_code]]
    return Geography(blocks, geography.areas), notes


class CountyOf:
    """Returns the county of each block, from the crosswalk wherever its code no longer gives it."""

    def __init__(self, blocks: pd.DataFrame) -> None:
        census = area_of(blocks["block"], "county")
        self._changed = census[blocks["county"] != census].unique()
        self._county = blocks[census.isin(self._changed)].set_index("block")["county"]

    def __call__(self, blocks: NDArray[np.int64]) -> NDArray[np.int64]:
        counties = area_of(blocks, "county")
        changed = np.isin(counties, self._changed)
        rows = self._county.index.get_indexer(blocks[changed])
        if (rows < 0).any():
            raise InputError(
                f"Block {blocks[changed][rows < 0][0]:015} is not in its state's crosswalk. LODES 7 has 2010 blocks "
                "and LODES 8 has 2020 blocks: take the flows and the crosswalks from one version."
            )
        counties[changed] = self._county.to_numpy()[rows]
        return counties
