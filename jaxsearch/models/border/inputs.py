"""The border model's tables, read and checked against one another."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import listing
from jaxsearch.models.core.study import Inputs

_COUNTY, _YEAR, _SKILL = Column("county", "id"), Column("year"), Column("skill", "id")
SCHEMAS = {
    "flows": Schema(
        (Column("residence", "id"), Column("workplace", "id"), _YEAR, _SKILL, Column("commuters", bounds=NON_NEGATIVE)),
        key=("residence", "workplace", "year", "skill"),
    ),
    "counties": Schema((_COUNTY, Column("state", "id"), Column("division", "id", required=False)), key=("county",)),
    "minimum_wages": Schema(
        (Column("state", "id"), _YEAR, Column("minimum_wage", bounds=POSITIVE)), key=("state", "year")
    ),
    "controls": Schema((_COUNTY, _YEAR), key=("county", "year"), extra=True),
    "totals": Schema(
        (_COUNTY, _YEAR, _SKILL, Column("employment", bounds=NON_NEGATIVE), Column("residents", bounds=NON_NEGATIVE)),
        key=("county", "year", "skill"),
    ),
}
_OPTIONAL = ("controls", "totals")


@dataclass(frozen=True, eq=False)
class BorderData:
    """Tables with the columns of `SCHEMAS`, and whole years."""

    flows: pd.DataFrame
    counties: pd.DataFrame
    minimum_wages: pd.DataFrame
    controls: pd.DataFrame | None = None
    totals: pd.DataFrame | None = None

    def observed_years(self) -> pd.DataFrame:
        """Mark, by workplace state and year, where `flows` has any row from another state, even a zero.

        LODES comes in one such file for each state and year, so a state-year without a row is a file not given.
        """
        state = self.counties.set_index("county")["state"]
        home, work = (self.flows[side].map(state).to_numpy() for side in ("residence", "workplace"))
        seen = pd.crosstab(work[home != work], self.flows["year"].to_numpy()[home != work]) > 0
        return seen.reindex(columns=np.unique(self.flows["year"]), fill_value=False)

    def warnings(self) -> list[str]:
        """Say which state-years are absent, and where shares rest on fewer skills than elsewhere."""
        found, seen = [], self.observed_years().stack()
        if absent := [f"{state} in {year}" for state, year in seen.index[~seen]]:
            found.append(
                f"flows has no commuter from another state into {listing(absent, 12)}. These state-years count as "
                "absent, not as zero, in the mean that chooses the pairs. A row of zeros says that nobody commuted."
            )
        if self.totals is not None:
            short = int((self.totals.groupby(["county", "year"]).size() < self.totals["skill"].nunique()).sum())
            if short:
                found.append(f"{short} county-years of totals lack a skill. Their shares are of the skills given.")
        return found


def read_data(inputs: Inputs) -> BorderData:
    """Read the tables of a config."""
    tables = {
        name: inputs.read(name, schema)
        for name, schema in SCHEMAS.items()
        if name not in _OPTIONAL or name in inputs.sources
    }
    counties, wages = tables["counties"], tables["minimum_wages"]
    for side in ("residence", "workplace"):
        tables["flows"].codes(side, list(counties.frame["county"]), counties.origin)
    counties.codes("state", list(wages.frame["state"].unique()), wages.origin)
    for table in (tables[name] for name in _OPTIONAL if name in tables):
        table.check_spelling("county", list(counties.frame["county"]), counties.origin)
    return BorderData(**{name: _with_whole_years(table) for name, table in tables.items()})


def _with_whole_years(table: Table) -> pd.DataFrame:
    if "year" not in table.frame:
        return table.frame
    if (broken := table.frame["year"] % 1 != 0).any():
        table.fail(int(broken.argmax()), "year is not a whole number. The regressions are annual.")
    return table.frame.astype({"year": int})
