"""The regions model: from data to fundamentals, and from fundamentals to an equilibrium."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.errors import ConvergenceError, InputError, listing, suggest
from jaxsearch.models.core.declared import declared_defaults, filled
from jaxsearch.models.core.model import Axes, Outcomes
from jaxsearch.models.regions import equations, outcomes
from jaxsearch.models.regions.inversion import Data, fitted_flows, invert
from jaxsearch.models.regions.parameters import Numerics, Parameters
from jaxsearch.models.regions.solve import Equilibrium, own_elasticities, solve_equilibrium


class Regions(Parameters):
    """A closed country whose workers choose a home and a workplace, and whose locations trade with one another."""

    def __init__(
        self,
        wage: ArrayLike,
        workers: ArrayLike,
        distance_km: ArrayLike,
        housing_price: ArrayLike = 1.0,
        *,
        locations: Sequence[str] = (),
        baseline_flows: Literal["observed", "fitted"] = "observed",
        pair_tables: bool = True,
        numerics: Numerics | Mapping[str, Any] | None = None,
        **constants: ArrayLike,
    ) -> None:
        """Invert data, whose matrices have a row for each residence. The keywords are those of `[params]`."""
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, None)
        self.locations = tuple(locations) or tuple(map(str, range(np.size(wage))))
        self.pair_tables, self.numerics, size = pair_tables, Numerics.of(numerics), len(self.locations)
        if baseline_flows not in ("observed", "fitted"):
            raise InputError(f'baseline_flows is {baseline_flows!r}; it must be "observed" or "fitted".')
        if len(set(self.locations)) < max(size, 2):
            raise InputError("The model needs at least two locations, each with a name of its own.")
        domains = self.constant_domains()
        for name, value in (declared_defaults(type(self)) | constants).items():
            if name not in domains:
                raise InputError(f"{name!r} is not a constant of the model. {suggest(name, domains)}")
            object.__setattr__(self, name, filled(name, value, ()))
        given, shapes = (wage, workers, distance_km, housing_price), ((size,), (size, size), (size, size), (size,))
        data = Data(*map(filled, Data._fields, given, shapes))
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((data, constants))):
            self._check(data)
        if baseline_flows == "fitted":
            data = data._replace(workers=fitted_flows(self, data))
        for name, value in invert(self, data).items():
            object.__setattr__(self, name, value)
        if not isinstance(self.productivity, jax.core.Tracer) and np.isnan(self.productivity).any():
            raise ConvergenceError(
                "The inversion found no fundamentals that reproduce the data. Raise numerics.max_iterations, or check "
                "whether the elasticities and distances leave locations with next to no trade or commuting."
            )

    def _check(self, data: Data) -> None:
        limits = dict.fromkeys(Data._fields, POSITIVE) | {"workers": NON_NEGATIVE}
        for name, bounds in (limits | {name: x.bounds for name, x in self.constant_domains().items()}).items():
            values = np.asarray(getattr(data if name in limits else self, name))
            if not (inside := bounds.contains(values)).all():
                cell = np.unravel_index(np.argmin(inside), values.shape)
                place = " and ".join(repr(self.locations[i]) for i in cell)
                raise InputError(f"{name} is {values[cell]:g}{place and ' for ' + place}; it must be {bounds}.")
        require_workers("workers", data.workers, self.locations)

    @property
    def labels(self) -> Axes:
        """The locations under each of their five names, and the rows of `aggregates`."""
        axes = ("location", "residence", "workplace", "origin", "destination")
        return dict.fromkeys(axes, self.locations) | {"name": outcomes.AGGREGATES}

    def solve(self) -> Equilibrium:
        """Return the wages and costs of living that clear every market."""
        return solve_equilibrium(self)

    def outcomes(self, solution: Equilibrium) -> dict[str, Outcomes]:
        """Return the tables `summary`, `aggregates` and `locations`, and with `pair_tables`, `flows` and `trade`."""
        return outcomes.outcome_tables(self, solution)

    def elasticities(self, solution: Equilibrium) -> Outcomes:
        """Return the elasticities of each location's jobs, residents, wage and rent to its own productivity."""
        return own_elasticities(self, solution)

    def starting_from(self, solution: Equilibrium) -> Self:
        return self.replace(start=(solution.wage, solution.cost_of_living))

    def validate(self) -> None:
        """Raise `InputError` at a parameter outside its domain, or a location that nobody would choose."""
        super().validate()
        require_workers("amenity", self.amenity, self.locations, "Leave it above 0 for one of its pairs.")

    def size_advice(self) -> str:
        return "Merge locations: memory grows with the square of their number."

    def explain_failure(self, solution: Equilibrium) -> str:
        advice = ["Raise numerics.max_iterations, or try a smaller change.", *self._several_equilibria()]
        return " ".join([super().explain_failure(solution), *advice])

    def _several_equilibria(self) -> list[str]:
        text = (
            "Agglomeration outweighs the forces that spread people out, so there may be several equilibria, and this "
            "one may be unstable. Lower agglomeration_elasticity, housing_supply_elasticity or frechet_shape."
        )
        return [text] if equations.net_agglomeration(jax.device_get(self)) >= 0 else []

    def warnings(self, solution: Equilibrium) -> list[str]:
        """Point out that equilibria may be several, or that the country has fallen into parts."""
        found = self._several_equilibria()
        if (apart := outcomes.cut_off(np.asarray(outcomes.linked_pairs(self, solution)))).any():
            found.append(
                f"Next to no goods or commuters pass between {listing(np.array(self.locations)[apart])} and the rest. "
                "Their relative wage hangs on what little does, so its error may be far above the residual."
            )
        return found


def require_workers(
    origin: str,
    workers: ArrayLike,
    locations: Sequence[str],
    advice: str = "Merge each such location with a neighbour, or drop it from every table.",
) -> None:
    """Refuse a matrix by residence and workplace in which a row or a column is all 0."""
    for axis, lacking in enumerate(("jobs", "residents")):
        if (empty := ~np.asarray(workers).any(axis=axis)).any():
            places = listing(repr(locations[i]) for i in np.flatnonzero(empty).tolist())
            raise InputError(f"{origin} leaves {places} without {lacking}, which every location needs. {advice}")
