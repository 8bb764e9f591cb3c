"""Single numbers made of a model's outcomes, as policy searches and Jacobians name them."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import model_validator

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.models.core.model import Axes, Outcomes
from jaxsearch.models.core.scenarios.changes import Labels, describe_where, mask_of
from jaxsearch.settings import Settings


class Total(Settings):
    """The sum or the mean of an outcome over some cells. A bare string stands for `outcome`."""

    outcome: str
    """A column of an outcome table. Write `table.column` if several tables have it."""
    where: dict[str, Labels] = {}
    """The labels to keep along each axis. An axis that is left out is kept whole."""
    aggregate: Literal["sum", "mean"] = "sum"
    """How the cells are combined. The mean is unweighted."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"outcome": value} if isinstance(value, str) else value

    @property
    def title(self) -> str:
        """Its name in tables."""
        return "mean " * (self.aggregate == "mean") + self.outcome + describe_where(self.where)


def find_outcome(name: str, tables: Mapping[str, Outcomes]) -> tuple[str, str]:
    """Return the table and the column that `column` or `table.column` names."""
    known = {f"{table}.{column}": (table, column) for table in tables for column in tables[table].names}
    found = [full for full, (_, column) in known.items() if name in (full, column)]
    if len(found) > 1:
        raise InputError(f"several tables have the outcome {name!r}. Write one of {listing(found)}.")
    if not found:
        hints = known if "." in name else dict.fromkeys(column for _, column in known.values())
        raise InputError(f"{name!r} is not an outcome of this model. {suggest(name, hints)}")
    return known[found[0]]


class Measure(eqx.Module):
    """A `Total` as a weight on each cell."""

    title: str = eqx.field(static=True)
    table: str = eqx.field(static=True)
    column: str = eqx.field(static=True)
    weights: Array

    def __init__(self, total: Total, tables: Mapping[str, Outcomes], labels: Axes) -> None:
        self.title, (self.table, self.column) = total.title, find_outcome(total.outcome, tables)
        mask = mask_of(total.outcome, tables[self.table].axes, total.where, labels)
        self.weights = jnp.asarray(mask / np.sum(mask) if total.aggregate == "mean" else 1.0 * mask)

    def __call__(self, tables: Mapping[str, Outcomes]) -> Float[Array, ""]:
        # A cell that is left out may be NaN.
        return jnp.sum(self.weights * jnp.where(self.weights > 0, tables[self.table][self.column], 0.0))

    def level(self, tables: Mapping[str, Outcomes], labels: Axes) -> float:
        """Return the total, or raise an InputError that names the cells which leave it undefined."""
        table, weights = tables[self.table], np.asarray(self.weights)
        cells = np.where(weights > 0, np.asarray(table[self.column]), 0.0)
        if (undefined := ~np.isfinite(cells)).any():
            if undefined.sum() == np.count_nonzero(weights):
                raise InputError(f"{self.title} is undefined in the baseline. Choose another outcome, or other cells.")
            first = {axis: [labels[axis][i]] for axis, i in zip(table.axes, np.argwhere(undefined)[0], strict=True)}
            raise InputError(
                f"{self.title} has undefined cells in the baseline: {undefined.sum():,}, the first at"
                f"{describe_where(first)}. Leave them out with `where`."
            )
        return float(np.sum(weights * cells))
