"""Computing bootstrap replications in chunks, one file a chunk."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import Replicator, replication_generator
from jaxsearch.runner.batches import gradient_bytes, map_batch
from jaxsearch.runner.devices import choose_devices
from jaxsearch.runner.fitted import Fitted
from jaxsearch.runner.intervals import flat
from jaxsearch.runner.store import write_arrays

# A CPU core is fastest on what fits its cache, and a batch runs for as long as its slowest member.
_CPU_BATCH_BYTES = 16 * 2**20
_LEAST_CHUNK = 8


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
    """Runs replications on this process's devices."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.settings = fitted, fitted.job.config.values.bootstrap
        settings, (objective, point) = self.settings, fitted.linearised()
        self.replicator = Replicator(objective, point, settings.tolerance, settings.max_gradients, settings.steps)
        requested = fitted.job.config.values.execution.devices
        self.devices = choose_devices(requested)
        each = gradient_bytes(fitted.parametrisation, fitted.values)
        fit = max(1, int(settings.memory_gb * 2**30 / each))
        on_cpu = self.devices[0].platform == "cpu"
        if on_cpu and not requested:
            self.devices = self.devices[:fit]
        # CPU devices share one memory, and each accelerator has its own.
        fit = min(max(1, fit // len(self.devices)), max(1, _CPU_BATCH_BYTES // each), 8) if on_cpu else min(fit, 256)
        if settings.batch_size and settings.batch_size * each > 16 * settings.memory_gb * 2**30:
            raise InputError(
                f"bootstrap.batch_size = {settings.batch_size} may need {settings.batch_size * each / 2**30:.0f} GB on "
                f"each device, far above bootstrap.memory_gb ({settings.memory_gb:g}). Lower one or raise the other."
            )
        self.width = (settings.batch_size or fit) * len(self.devices)

    def run(self, replications: Sequence[int], chunks: Chunks, done: Callable[[int], object]) -> None:
        """Compute and store these replications, reporting the size of each chunk to `done`."""
        for chunk in _pieces(replications, self.width * -(-_LEAST_CHUNK // self.width)):
            batches = [self._estimate(batch) for batch in _pieces(chunk, self.width)]
            found = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(chunk)], *batches)
            chunks.write(chunk, found._asdict() | self._outcomes(found.parameters))
            done(len(chunk))

    def _estimate(self, replications: Sequence[int]) -> object:
        redraw, settings = self.fitted.job.estimation.redraw, self.settings
        data = [redraw(replication_generator(settings.seed, index), settings.weights) for index in replications]
        # A short batch repeats its last row, so that one compiled program serves them all.
        return map_batch(self.replicator, np.array(data + data[-1:] * (self.width - len(data))), tuple(self.devices))

    def _outcomes(self, parameters: NDArray) -> dict[str, NDArray]:
        def one(values: NDArray) -> dict[str, NDArray]:
            return {
                f"table {name}": flat(table) for name, table in self.fitted.outcomes(jax.numpy.asarray(values)).items()
            }

        # These reuse the programs of the earlier stages, and threads overlap their small operations.
        rows = [one(parameters[0])]
        with ThreadPoolExecutor(len(self.devices)) as pool:
            rows += pool.map(one, parameters[1:])
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _pieces(items: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (items[first : first + size] for first in range(0, len(items), size))
