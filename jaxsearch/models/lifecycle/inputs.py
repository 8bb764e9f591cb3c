"""The tables of ages and neighbourhoods."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT
from jaxsearch.data.tables import Column, Schema, Table, read_table

AGES = Schema(
    (
        Column("age", bounds=NON_NEGATIVE),
        Column("survival", bounds=UNIT),
        Column("age_productivity", bounds=NON_NEGATIVE),
        Column("goods_scale", bounds=POSITIVE),
        Column("housing_scale", bounds=POSITIVE),
    ),
    key=("age",),
)
NEIGHBOURHOODS = Schema(
    (
        Column("neighbourhood", "id"),
        Column("weight", bounds=POSITIVE),
        Column("housing_stock", bounds=POSITIVE),
        Column("amenity"),
    ),
    key=("neighbourhood",),
)

Rows: TypeAlias = Table | pd.DataFrame | Mapping[str, ArrayLike]


def in_order(rows: Rows, schema: Schema, name: str) -> Table:
    """Validate a table, a DataFrame or a mapping of columns, and sort it by its key."""
    table = rows if isinstance(rows, Table) else read_table(pd.DataFrame(rows), schema, name)
    return Table(table.frame.sort_values(list(schema.key)), table.origin)


def check_ages(table: Table, years_per_period: int) -> None:
    """Require whole ages one period apart, and death in the last period alone."""
    age, survival = table.frame["age"].to_numpy(), table.frame["survival"].to_numpy()
    if len(age) < 2:
        table.fail(0, "this is the only age. Give at least two, so that an inheritance can arrive.")
    if (broken := age % 1 != 0).any():
        table.fail(int(broken.argmax()), f"age is {age[broken][0]:g}. Write it in whole years.")
    if (uneven := np.diff(age) != years_per_period).any():
        row = int(uneven.argmax())
        table.fail(
            row + 1,
            f"age {age[row + 1]:g} follows {age[row]:g}, but params.years_per_period is {years_per_period}. "
            "Give one row for each period, or change that setting.",
        )
    if survival[-1] != 0:
        table.fail(len(age) - 1, f"survival is {survival[-1]:g} at the last age. Set it to 0, or add older ages.")
    if (early := survival[:-1] == 0).any():
        table.fail(int(early.argmax()), "survival is 0, so nobody reaches the later ages. Raise it, or delete them.")
