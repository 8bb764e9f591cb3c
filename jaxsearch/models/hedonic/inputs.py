"""The `households` table, and the regression of entry rents on attributes."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT
from jaxsearch.data.layout import fold
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.models.hedonic.settings import Numerics

_COLUMNS = (
    Column("household", "id"),
    Column("age", bounds=POSITIVE),
    Column("tenure", bounds=NON_NEGATIVE),
    Column("moves", bounds=UNIT),
    Column("rent", bounds=POSITIVE),
    Column("weight", bounds=POSITIVE, required=False),
    Column("cluster", "id", required=False),
)


def survey_schema(attributes: Sequence[str]) -> Schema:
    """Return the columns of `households`."""
    taken = [fold(name) for name in ("constant", *(column.name for column in _COLUMNS))]
    for name in attributes:
        if not fold(name) or fold(name) in taken:
            raise InputError(
                f"params.attributes has {name!r}, which is blank, repeated or a name of the model's own. Choose "
                'another; [data] households = { file = "...", columns = { ours = "yours" } } maps it to your column.'
            )
        taken.append(fold(name))
    return Schema((*_COLUMNS, *map(Column, attributes)), ("household",))


def checked_survey(table: Table, limits: Numerics) -> pd.DataFrame:
    """Refuse impossible rows and those outside the window. Return the rest in the order of their identifiers."""
    frame, window = table.frame, "Drop the row, or widen the window to match how the sample was selected."
    for column, wrong, problem in (
        ("tenure", frame["tenure"] % 1 != 0, "it must be a whole number of completed years. Round it down."),
        ("moves", frame["moves"] % 1 != 0, "it must be 0 or 1."),
        ("tenure", frame["tenure"] >= frame["age"], "it must be below the age. Give both in years."),
        ("tenure", frame["tenure"] > limits.max_tenure, f"numerics.max_tenure is {limits.max_tenure}. {window}"),
        ("age", frame["age"] > limits.max_age, f"numerics.max_age is {limits.max_age:g}. {window}"),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            table.fail(row, f"{column} is {frame[column].iloc[row]:g}, but {problem}")
    return frame.sort_values("household", ignore_index=True)


class RentRegression(eqx.Module):
    """Least squares of the entry rent on a constant and the attributes."""

    entry_rent: Float[Array, " household"]
    attributes: Float[Array, "household attribute"]

    def __call__(self, weights: Float[Array, " household"]) -> Float[Array, " attribute"]:
        """Return the slopes under some weights."""
        centred = self.attributes - weights @ self.attributes / weights.sum()
        weighted = centred.T * weights
        return jnp.linalg.solve(weighted @ centred, weighted @ self.entry_rent)

    @property
    def design(self) -> np.ndarray:
        """The regressors."""
        return np.column_stack([np.ones(len(self.attributes)), self.attributes])

    @property
    def identified(self) -> bool:
        """Whether no attribute is constant or a combination of others, and a degree of freedom is left."""
        design = self.design / np.maximum(np.abs(self.design).max(axis=0), 1e-300)
        return bool(len(design) > design.shape[1] == np.linalg.matrix_rank(design, rtol=1e-7))

    def table(self, names: Sequence[str], weights: np.ndarray) -> pd.DataFrame:
        """Return the coefficients with classical standard errors."""
        design, rent = self.design * np.sqrt(weights)[:, None], np.asarray(self.entry_rent) * np.sqrt(weights)
        size = np.linalg.norm(design, axis=0)
        inverse = np.linalg.pinv(design / size) / size[:, None]
        estimate = inverse @ rent
        variance = np.sum((rent - design @ estimate) ** 2) / (len(design) - design.shape[1])
        error = np.sqrt(variance * np.sum(inverse**2, axis=1))
        return pd.DataFrame({"term": ["constant", *names], "estimate": estimate, "std_error": error})
