"""The results object that users hold. Opening one imports no JAX, and runs no code of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsearch.results import StoredRun, read_record

if TYPE_CHECKING:
    from jaxsearch.runner.questions import Answer


@dataclass(frozen=True, repr=False)
class Results(StoredRun):
    """A results folder. In a notebook it shows as its report."""

    _origin: tuple[Any, Any] = field(default=(None, None), init=False, compare=False)
    """The config, read or as a path, and the model's class, as far as the caller gave them."""

    def counterfactual(
        self,
        changes: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        name: str = "counterfactual",
        intervals: bool | Sequence[str] = True,
    ) -> "Answer":
        """Solve a counterfactual at the estimate, as `[[counterfactual]]` does. The folder is left as it is.

        Args:
            changes: One change or several, such as `{"param": "benefit", "scale": 1.2, "where": {"city": "Lyon"}}`.
            name: Its name in headings and warnings.
            intervals: Whether the tables get intervals as the run's did, or which tables do.

        Returns:
            Its `tables` and their `intervals` as DataFrames by name, and its `warnings`.
        """
        from jaxsearch.runner.questions import ask

        settings = {"name": name, "changes": [changes] if isinstance(changes, Mapping) else changes}
        return ask(self.folder, *self._origin, "counterfactual", settings, intervals)

    def derivative(
        self,
        param: str,
        where: Mapping[str, Any] | None = None,
        *,
        jacobian: Sequence[str | Mapping[str, Any]] = (),
        name: str = "derivative",
        intervals: bool | Sequence[str] = True,
    ) -> "Answer":
        """Return d outcome / d log(param) at the estimate, as `[[derivative]]` does, and like `counterfactual`."""
        from jaxsearch.runner.questions import ask

        settings = {"name": name, "param": param, "where": where or {}, "jacobian": jacobian}
        return ask(self.folder, *self._origin, "derivative", settings, intervals)

    def _repr_html_(self) -> str:
        from jaxsearch.report.page import report_page

        return report_page(self).html(whole=False)


def with_origin(folder: Path, config: Any, model: Any) -> Results:
    """Open a folder, and remember where its model and its data are."""
    results = Results(folder, read_record(folder))
    object.__setattr__(results, "_origin", (config, model))
    return results


def load_results(folder: str | Path, *, config: str | Path | None = None, model: type | None = None) -> Results:
    """Open the results of a run, finished or not. The keywords serve only `counterfactual` and `derivative`.

    Args:
        folder: The results folder.
        config: A config that names the run's model and its tables. Give it if the tables have moved, or if the model
            is a file of your own: a results folder cannot by itself make any file run.
        model: Your own model's class, in place of that file.
    """
    return with_origin(Path(folder), config, model)
