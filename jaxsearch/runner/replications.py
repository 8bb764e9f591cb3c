"""Computing bootstrap replications in chunks, one file a chunk."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import jaxsearch
from jaxsearch import progress
from jaxsearch.files import file_hash
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, replication_generator
from jaxsearch.models.core.estimator import Resampler
from jaxsearch.models.core.stage import Arrays
from jaxsearch.numerics.batches import map_batch, map_threads, on_cpu, usable_cores
from jaxsearch.numerics.chebyshev import Values, checked_interpolant
from jaxsearch.runner.devices import choose_devices
from jaxsearch.runner.stages.fitted import Fitted, baseline_of
from jaxsearch.runner.store.chunks import TABLE, Chunks
from jaxsearch.runner.store.dependencies import Dependencies, digest
from jaxsearch.runner.store.writer import ESTIMATE_FILE, PARAMETER_DRAWS

_LARGEST_HOST_BATCH, _LARGEST_BATCH = 32, 256
_LEAST_CHUNK = 8
# A gradient that forms this many bytes takes so long that calling it from Python costs little. That saves compiling it
# again inside a loop, and lets each core take the next replication as soon as it is free.
_LARGE_GRADIENT = 2**25
# Memory is estimated from above, so a batch size that the user sets may exceed the budget by this factor.
_OVERDRAFT = 8
# A difference below this share of an outcome's level is the solver's noise.
_NOISE = 1e-8


class Draws:
    """The stored replications of a run: their parameters, and apart from them the outcomes of each scenario.

    Each scenario's folder is named by what it depends on, so a new or edited one starts empty, and is filled from the
    parameters without estimating again.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fit, self._root = fitted.fit, fitted.state / "outcomes"
        self.parameters = Chunks(fitted.state / PARAMETER_DRAWS)
        self.outcomes: dict[str | None, Chunks] = {}
        """By scenario. The baseline is None."""
        if fitted.has_outcomes:
            needs, estimate = Dependencies(fitted.job), file_hash(fitted.state / ESTIMATE_FILE)
            shared = [*needs.of_draws(needs.keys), "intervals.tables"]
            for name in (None, *(scenario.name for scenario in fitted.job.scenarios(fitted.stages))):
                keys = {key: needs.keys[key] for key in (*shared, *needs.of_scenario(name or "", needs.keys))}
                self.outcomes[name] = Chunks(self._root / digest([name, keys, estimate, jaxsearch.__version__])[:16])

    def missing(self, count: int) -> list[int]:
        """Return which of the first `count` replications lack their parameters or an outcome."""
        return sorted(
            set(range(count)) - self.parameters.done().intersection(*map(Chunks.done, self.outcomes.values()))
        )

    def write_parameters(self, replications: Sequence[int], found: Replication[Arrays]) -> None:
        """Store a chunk. On disk its tables stand side by side, in the order of `bootstrap/draws`."""
        arrays = found._asdict()
        tables = arrays.pop("estimates")
        arrays["parameters"] = np.hstack([tables[name] for name in self._fit.replicated])
        self.parameters.write(replications, arrays)

    def replicated(self, replications: Sequence[int]) -> Arrays:
        """Return the tables of some stored replications, with a row for each replication."""
        ends = np.cumsum([len(table.rows) for table in self._fit.replicated.values()])
        parts = np.split(self.parameters.read("parameters", replications), ends, axis=1)[:-1]
        return dict(zip(self._fit.replicated, parts, strict=True))

    def table(self, name: str, count: int) -> NDArray:
        """Return the draws of an outcome table, with a row for each replication."""
        return self.outcomes[_scenario(name)].read(TABLE + name, range(count))

    def remove_outdated(self) -> None:
        """Remove the outcomes of scenarios that the config no longer has."""
        for folder in set(self._root.glob("*")) - {chunks.folder for chunks in self.outcomes.values()}:
            shutil.rmtree(folder, ignore_errors=True)


def _scenario(table: str) -> str | None:
    return table.partition(".")[0] if "." in table else None


class Replications:
    """Runs replications in this process, on its devices."""

    def __init__(self, fitted: Fitted) -> None:
        values = fitted.job.config.values
        self.fitted, self.seed = fitted, values.bootstrap.seed
        self.resampler = fitted.fit.resampler(values.bootstrap)
        self.devices = choose_devices(values.execution.devices)
        if not self.resampler.on_device:
            self.devices = self.devices[:1]
        elif on_cpu() and not values.execution.devices:
            self.devices = self.devices[: _affordable(values.bootstrap, self.resampler)]
        batch_size = self._batch_size(values.bootstrap)
        if on_cpu() and batch_size > 1:
            # A batched LAPACK call waits for the thread pool that it runs in, and hangs if no thread is free.
            self.devices = self.devices[: max(1, usable_cores() - 1)]
        self.batch_size, self._rows, self._used = batch_size, 0, tuple(self.devices)
        self._traceable: dict[tuple[str, ...], Callable[[Any], Any]] = {}
        """The outcomes of some scenarios as a function of the parameters. Keeping it keeps its compiled program."""
        by_default = on_cpu() and batch_size == 1 and not values.execution.devices
        fits = _affordable(values.bootstrap, self.resampler) >= usable_cores()
        large = self.resampler.bytes_each >= _LARGE_GRADIENT
        self._from_host = self.resampler.from_host if by_default and large and fits else None
        self._curves: dict[tuple[str | None, ...], Callable[[float], Values] | None] = {}

    def _batch_size(self, settings: BootstrapSettings) -> int:
        each, affordable = self.resampler.bytes_each, _affordable(settings, self.resampler)
        if settings.batch_size:
            # The size of a replication is known only once the estimate is, and the batch size changes no result.
            if settings.batch_size > _OVERDRAFT * affordable:
                progress.say(
                    f"  bootstrap.batch_size = {settings.batch_size} may need {settings.batch_size * each / 2**30:.0f} "
                    f"GB, so batches are of {affordable}. Raise bootstrap.memory_gb for larger ones."
                )
                return affordable
            return settings.batch_size
        if not self.resampler.on_device:
            return min(affordable, _LARGEST_HOST_BATCH)
        # A CPU core is fastest on what fits its cache, and a batch runs for as long as its slowest member.
        return 1 if on_cpu() else min(affordable, _LARGEST_BATCH)

    def run(self, replications: Sequence[int], draws: Draws, done: Callable[[int], object]) -> None:
        """Compute and store what these replications lack, reporting the size of each chunk to `done`."""
        estimated, solved = draws.parameters.done(), {name: x.done() for name, x in draws.outcomes.items()}
        stored = [index for index in replications if index in estimated]
        new = [index for index in replications if index not in estimated]

        def lacking(chunk: Sequence[int]) -> list[str | None]:
            return [name for name, have in solved.items() if not have.issuperset(chunk)]

        def store(chunk: Sequence[int], names: list[str | None], tables: Arrays) -> None:
            for name in names:
                draws.outcomes[name].write(chunk, {TABLE + x: tables[x] for x in tables if _scenario(x) == name})
            done(len(chunk))

        def finish(chunk: Sequence[int]) -> None:
            names = lacking(chunk)
            store(chunk, names, self._outcomes(self.fitted.with_scenarios(names), chunk, draws) if names else {})

        for chunk in _pieces(stored, self._chunk_size(self.share(len(stored)))):
            finish(chunk)
        if self._from_host:
            names = lacking(new)
            rows = map_threads(partial(self._whole, self.fitted.with_scenarios(names) if names else None), new)
            for chunk in _pieces(new, _LEAST_CHUNK):
                found, tables = jax.tree.map(lambda *parts: np.array(parts), *islice(rows, len(chunk)))
                draws.write_parameters(chunk, found)
                store(chunk, names, tables)
            return
        for chunk in _pieces(new, self._chunk_size(width := self.share(len(new)))):
            batches = [self._estimate(batch) for batch in _pieces(chunk, width)]
            draws.write_parameters(chunk, _joined(batches, len(chunk)))
            finish(chunk)

    def share(self, count: int) -> int:
        """Split so many replications evenly over the fewest batches and over the devices. Return a batch's length.

        A shorter last batch repeats its last row, so that one compiled program serves them all.
        """
        self._used = tuple(self.devices[: max(count, 1)])
        rounds = max(1, -(-count // (len(self._used) * self.batch_size)))
        self._rows = len(self._used) * max(1, -(-count // (rounds * len(self._used))))
        return self._rows

    @staticmethod
    def _chunk_size(width: int) -> int:
        return width * -(-_LEAST_CHUNK // width)

    def _on_devices(self, function: Callable[[Any], Any], rows: NDArray) -> Any:
        return map_batch(function, rows[np.minimum(np.arange(self._rows), len(rows) - 1)], self._used)

    def _estimate(self, replications: Sequence[int]) -> Replication[Arrays]:
        draws = np.array([self.resampler.draw(replication_generator(self.seed, index)) for index in replications])
        if self._from_host:
            return jax.tree.map(lambda *parts: np.array(parts), *map(self._from_host, draws))
        if self.resampler.on_device:
            return self._on_devices(self.resampler.estimate, draws)
        return self.resampler.estimate(draws)

    def _whole(self, fitted: Fitted | None, index: int) -> tuple[Replication[Arrays], Arrays]:
        """Return one replication's estimate, and the outcomes of `fitted` at it."""
        found = jax.tree.map(lambda batch: batch[0], self._estimate([index]))
        return found, self._solved(fitted, index, found.estimates, found.converged) if fitted else {}

    def _solved(self, fitted: Fitted, index: int, tables: Arrays, converged: bool) -> Arrays:
        """Solve the model of one replication. One that did not converge has no outcomes."""
        if not converged:
            return {name: np.nan * table.flat() for name, table in fitted.outcomes_at_estimate().items()}
        model = fitted.model_fit.replicated_model(tables, replication_generator(self.seed, index))
        return {name: table.flat() for name, table in fitted.outcomes_of(model).items()}

    def _outcomes(self, fitted: Fitted, chunk: Sequence[int], draws: Draws) -> Arrays:
        """Return the outcomes of some stored replications. An accelerator takes them in the estimates' batches."""
        tables, converged = draws.replicated(chunk), draws.parameters.read("converged", chunk)
        if self.resampler.on_device and not on_cpu():
            # A model that cannot be solved would keep its whole batch waiting.
            values = np.where(converged[:, None], tables["estimates"], fitted.model_fit.values)
            function = self._traceable.setdefault(tuple(fitted.scenario_names), fitted.flat_outcomes)
            fitted.solve_at_estimate()
            found = _joined([self._on_devices(function, rows) for rows in _pieces(values, self._rows)], len(chunk))
            return {name: np.where(converged[:, None], table, np.nan) for name, table in found.items()}

        span, scenarios = self.resampler.smooth_within, tuple(fitted.scenario_names)
        if span and scenarios not in self._curves:
            self._curves[scenarios] = _outcome_curve(fitted, *span)
        curve = self._curves.get(scenarios)

        def one(row: int) -> Arrays:
            if span and curve and converged[row] and span[0] <= tables["estimates"][row].item() <= span[1]:
                return curve(tables["estimates"][row].item())
            return self._solved(fitted, chunk[row], {name: x[row] for name, x in tables.items()}, converged[row])

        rows = list(map_threads(one, list(range(len(chunk)))))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _outcome_curve(fitted: Fitted, lower: float, upper: float) -> Callable[[float], Values] | None:
    """Return the outcomes as a function of the one parameter, or None if they cannot be interpolated."""

    def outcomes(value: float) -> Values:
        return {name: table.flat() for name, table in fitted.outcomes(np.array([value])).items()}

    centre = outcomes(fitted.model_fit.values.item())
    noise = {name: _NOISE * np.maximum(np.abs(x), np.abs(baseline_of(name, centre))) for name, x in centre.items()}
    return checked_interpolant(outcomes, lower, upper, noise)


def _joined(batches: Sequence[Any], rows: int) -> Any:
    """Join batches, and drop the rows that only padded the last."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *batches)


def _affordable(settings: BootstrapSettings, resampler: Resampler) -> int:
    return max(1, int(settings.memory_gb * 2**30 / resampler.bytes_each))


def _pieces(items: Any, size: int) -> Iterator[Any]:
    return (items[first : first + size] for first in range(0, len(items), size))
