"""Computing bootstrap replications in chunks, one file a chunk."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, replication_generator
from jaxsearch.models.core.study import Resampler
from jaxsearch.numerics.batches import map_batch, map_threads, on_cpu, usable_cores
from jaxsearch.runner.devices import choose_devices
from jaxsearch.runner.fitted import Fitted
from jaxsearch.runner.store import write_arrays

_LARGEST_HOST_BATCH, _LARGEST_BATCH = 32, 256
_LEAST_CHUNK = 8
# Memory is estimated from above, so a batch size that the user sets may exceed the budget by this factor.
_OVERDRAFT = 8


class Chunks:
    """The finished replications of a run."""

    def __init__(self, state: Path) -> None:
        self.folder, self._seen = state / "bootstrap", dict[Path, NDArray]()

    def scan(self) -> dict[Path, NDArray]:
        """Return the replications in each file. A damaged file counts as not done."""
        for path in sorted(set(self.folder.glob("*.npz")) - self._seen.keys()):
            try:
                with np.load(path) as chunk:
                    self._seen[path] = chunk["replication"]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
        return self._seen

    def missing(self, count: int) -> list[int]:
        """Return which of the first `count` replications are not done."""
        return sorted(set(range(count)).difference(*(done.tolist() for done in self.scan().values())))

    def write(self, replications: Sequence[int], arrays: dict[str, NDArray]) -> None:
        """Store a chunk."""
        name = f"{replications[0]:06}-{replications[-1]:06}-{len(replications)}.npz"
        write_arrays(self.folder / name, arrays | {"replication": np.array(replications)})

    def read(self, name: str, count: int) -> NDArray:
        """Return one array of the first `count` replications, in order."""
        found = None
        for path, replications in self.scan().items():
            if (wanted := replications < count).any():
                with np.load(path) as chunk:
                    values = chunk[name]
                found = np.empty((count, *values.shape[1:]), values.dtype) if found is None else found
                found[replications[wanted]] = values[wanted]
        assert found is not None, "Replications are read only once they are all done."
        return found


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
        self.width, self._rows = len(self.devices) * batch_size, 0

    def _batch_size(self, settings: BootstrapSettings) -> int:
        each, affordable = self.resampler.bytes_each, _affordable(settings, self.resampler)
        if settings.batch_size:
            if settings.batch_size > _OVERDRAFT * affordable:
                raise InputError(
                    f"bootstrap.batch_size = {settings.batch_size} may need {settings.batch_size * each / 2**30:.0f} "
                    f"GB, far above bootstrap.memory_gb ({settings.memory_gb:g}). Lower one or raise the other."
                )
            return settings.batch_size
        if not self.resampler.on_device:
            return min(affordable, _LARGEST_HOST_BATCH)
        # A CPU core is fastest on what fits its cache, and a batch runs for as long as its slowest member.
        return 1 if on_cpu() else min(affordable, _LARGEST_BATCH)

    def run(self, replications: Sequence[int], chunks: Chunks, done: Callable[[int], object]) -> None:
        """Compute and store these replications, reporting the size of each chunk to `done`."""
        for chunk in _pieces(replications, self.width * -(-_LEAST_CHUNK // self.width)):
            batches = [self._estimate(batch) for batch in _pieces(chunk, self.width)]
            found = {
                name: np.concatenate([getattr(b, name) for b in batches])[: len(chunk)] for name in Replication._fields
            }
            outcomes = self._outcomes(found["parameters"])
            found["parameters"] = found["parameters"][:, : len(self.fitted.fit.names)]
            chunks.write(chunk, found | outcomes)
            done(len(chunk))

    def _estimate(self, replications: Sequence[int]) -> Replication:
        draws = [self.resampler.draw(replication_generator(self.seed, index)) for index in replications]
        if not self.resampler.on_device:
            return self.resampler.estimate(np.array(draws))
        # The first batch is the longest, and is spread evenly over the devices. A shorter one repeats its last row, so
        # that one compiled program serves them all.
        self._rows = max(self._rows, len(self.devices) * -(-len(draws) // len(self.devices)))
        draws += draws[-1:] * (self._rows - len(draws))
        return map_batch(self.resampler.estimate, np.array(draws), tuple(self.devices))

    def _outcomes(self, parameters: NDArray) -> dict[str, NDArray]:
        def one(values: NDArray) -> dict[str, NDArray]:
            return {f"table {name}": table.flat() for name, table in self.fitted.outcomes(values).items()}

        rows = list(map_threads(one, list(parameters)))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _affordable(settings: BootstrapSettings, resampler: Resampler) -> int:
    return max(1, int(settings.memory_gb * 2**30 / resampler.bytes_each))


def _pieces(items: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (items[first : first + size] for first in range(0, len(items), size))
