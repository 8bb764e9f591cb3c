"""The worker panel as arrays, with a stated rule for each kind of unusable row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.tables import Table
from jaxsearch.errors import InputError
from jaxsearch.models.wages.settings import Params

MISSING, NONPOSITIVE, REPEATED = "missing value", "non-positive wage", "repeated worker-year"
WEIGHTLESS = "zero weight"
_IDENTIFIERS = ("worker", "year", "area", "industry", "occupation", "establishment")
_LARGEST_LOG_WAGE = 50


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows of a panel. Identifiers are positions among sorted labels, and -1 where blank."""

    columns: dict[str, NDArray]
    labels: dict[str, pd.Index]
    origin: str
    dropped: tuple[pd.DataFrame, ...] = ()
    """The rows left out so far, each with its reason."""
    weight_column: str | None = None

    def __len__(self) -> int:
        return len(self.columns["worker"])

    def __getitem__(self, name: str) -> NDArray:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of areas, years and industries. A panel without industries has one."""
        return len(self.labels["area"]), len(self.labels["year"]), len(self.labels["industry"])

    @cached_property
    def weights(self) -> NDArray | None:
        """Each row's weight, scaled to a mean of 1 so that its unit does not matter, or None without weights."""
        if self.weight_column is None:
            return None
        relative = self[self.weight_column] / self[self.weight_column].max()
        return relative / relative.mean()

    def places(self) -> NDArray:
        """Return each row's position in a flat array of areas by years."""
        return self["area"] * self.shape[1] + self["year"]

    def cells(self) -> NDArray:
        """Return each row's position in a flat array of areas by years by industries."""
        return self.places().astype(np.intp) * self.shape[2] + self["industry"]

    def take(self, rows: NDArray) -> "Panel":
        """Return the rows at some positions."""
        return replace(self, columns={name: values.take(rows) for name, values in self.columns.items()})

    def without(self, unwanted: NDArray, reason: str) -> "Panel":
        """Leave rows out, and record why."""
        if not unwanted.any():
            return self
        if unwanted.all():
            raise InputError(f"{self.origin}: no row is left after dropping those marked {reason!r}. Check the panel.")
        keys = {
            name: pd.array(self.labels[name]).take(self[name][unwanted], allow_fill=True) for name in _IDENTIFIERS[:4]
        }
        record = pd.DataFrame(keys).assign(reason=reason)
        return replace(self.take(np.flatnonzero(~unwanted)), dropped=(*self.dropped, record))


def clean_panel(table: Table, params: Params, used: Sequence[str] = (), carried: Sequence[str] = ()) -> Panel:
    """Return one row a worker and year, sorted by both.

    Args:
        table: The panel as it was read.
        params: The covariates and the rules.
        used: Further columns that every row needs, such as occupation.
        carried: Columns that describe cells or areas, which may be blank.
    """
    frame = table.frame
    wage = "log_wage" if "log_wage" in frame else "wage"
    if wage not in frame:
        raise InputError(
            f"{table.origin} has neither log_wage nor wage. Add one, or name yours with "
            '[data] panel = { file = "...", columns = { wage = "..." } }.'
        )
    wanted = (*_IDENTIFIERS[:4], *used, "age", wage, *params.covariates, params.weights)
    needed = [name for name in wanted if name and name in frame]
    columns = {name: frame[name].to_numpy(float) for name in (*needed, *carried) if name not in _IDENTIFIERS}
    columns |= {"industry": np.zeros(len(frame), dtype=np.int32), "position": np.arange(len(frame), dtype=np.int32)}
    labels = {"industry": pd.Index(["all"])}
    for name in (name for name in needed if name in _IDENTIFIERS):
        if isinstance(values := frame[name].array, pd.Categorical):
            codes, labels[name] = values.codes, values.categories
        else:
            codes, labels[name] = pd.factorize(frame[name], sort=True)
        columns[name] = codes.astype(np.int32)
    labels["year"] = whole_years(table, labels["year"])
    panel = Panel(columns, labels, table.origin, weight_column=params.weights)

    incomplete = np.zeros(len(panel), dtype=bool)
    for name in needed:
        blank = panel[name] < 0 if name in _IDENTIFIERS else np.isnan(panel[name])
        if params.missing_values == "error":
            fix = 'A marker such as NA counts as blank. Fill it in, or set params.missing_values = "drop".'
            _stop(table, panel, blank, f"{name} is blank", fix)
        incomplete |= blank
    panel = _with_log_wage(table, panel.without(incomplete, MISSING), params)
    if params.weights:
        _stop(table, panel, panel[params.weights] < 0, f"the weight {params.weights} is negative", "Correct it.")
        panel = panel.without(panel[params.weights] == 0, WEIGHTLESS)
    panel = _one_row_a_year(table, panel, params)
    del panel.columns["position"]
    return panel


def whole_years(table: Table, years: pd.Index) -> pd.Index:
    """Return a table's distinct years as integers."""
    for year in years[(years % 1 != 0) | (np.abs(years) > 1e9)]:
        row = int(np.argmax(table.frame["year"] == year))
        table.fail(row, f"year is {year:g}. Number the periods with whole numbers.")
    return years.astype("Int64")


def _stop(table: Table, panel: Panel, flagged: NDArray, problem: str, fix: str) -> None:
    if count := int(flagged.sum()):
        table.fail(int(panel["position"][flagged].min()), f"{problem} ({count:,} such rows in all). {fix}")


def _with_log_wage(table: Table, panel: Panel, params: Params) -> Panel:
    if "log_wage" in panel:
        fix = "If these are wages in levels, name the column wage."
        _stop(table, panel, np.abs(panel["log_wage"]) > _LARGEST_LOG_WAGE, "log_wage is too large for a log", fix)
        return panel
    if params.nonpositive_wages == "error":
        fix = 'Correct it, or set params.nonpositive_wages = "drop".'
        _stop(table, panel, panel["wage"] <= 0, "wage is not positive", fix)
    panel = panel.without(panel["wage"] <= 0, NONPOSITIVE)
    panel.columns["log_wage"] = np.log(panel.columns.pop("wage"))
    return panel


def _sorted(key: NDArray) -> tuple[NDArray, NDArray]:
    """Return sorted keys and their positions. Sorting the two as one number is several times faster than argsort."""
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 63:
        return np.sort(key), np.argsort(key)
    packed = key << bits
    packed |= np.arange(len(key))
    packed.sort()
    return packed >> bits, packed & (2**bits - 1)


def _one_row_a_year(table: Table, panel: Panel, params: Params) -> Panel:
    key = panel["worker"].astype(np.int64) * panel.shape[1] + panel["year"]
    if (key[1:] > key[:-1]).all():
        return panel
    key, order = _sorted(key)
    earlier = np.append(key[1:] == key[:-1], False)
    repeated = earlier | np.roll(earlier, 1)
    # Ties in the wage are settled by the other columns, and never by the order of the file.
    rows = order[repeated]
    others = [panel[name][rows] for name in sorted(panel.columns, reverse=True) if name != "position"]
    order[repeated] = rows[np.lexsort([*others, panel["log_wage"][rows], key[repeated]])]
    panel = panel.take(order)
    if params.repeated_rows == "error":
        fix = 'Keep one, or set params.repeated_rows to "highest_wage" or "drop".'
        _stop(table, panel, repeated, "this worker has another row in the same year", fix)
    return panel.without(repeated if params.repeated_rows == "drop" else earlier, REPEATED)
