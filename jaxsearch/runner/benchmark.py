"""Running bundled experiments on this machine, to check their answers against stored ones and to time them."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxsearch import progress
from jaxsearch.errors import InputError, suggest
from jaxsearch.results import StoredRun, read_record
from jaxsearch.runner.agreement import Agreement, Gaps, agreement, answers
from jaxsearch.runner.examples import bundled

REFERENCES = Path(__file__).with_name("references")
"""What each experiment gave on CPU. `python -m scripts.reference_answers` writes the files."""
_MOST_ROWS = 200
_COMMAND = "import sys; sys.path[:] = {!r}; from jaxsearch.cli import main; sys.exit(main())"


class Trial(NamedTuple):
    """One experiment, run twice."""

    name: str
    device: str
    seconds: list[float]
    """Of the whole command: from an empty cache, and then into a new folder."""
    found: Agreement

    def row(self) -> str:
        """Return a row of a Markdown table under `HEADING`."""
        times = [f"{seconds:.1f} s" for seconds in self.seconds] + [""] * (2 - len(self.seconds))
        gaps = [f"{gap:.1g}" if self.found.compared else "" for gap in self.found.gaps]
        verdict = "NO" if self.found.faults else "yes"
        return f"| {' | '.join([self.name, self.device, *times, f'{self.found.compared:,}', *gaps, verdict])} |"


HEADING = (
    "| Experiment | Device | First run | Second run | Numbers | Estimates | Errors | Levels | Agrees |\n"
    "|---|---|---|---|---|---|---|---|---|"
)


def reference_path(name: str) -> Path:
    """Return the file of an experiment's stored answers."""
    return REFERENCES / f"{name.replace('/', '-')}.json"


def sampled_answers(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return a run's answers, with long tables thinned to evenly spaced rows."""
    return {name: table.iloc[:: -(-len(table) // _MOST_ROWS)] for name, table in answers(tables).items()}


def choose(names: Sequence[str]) -> list[str]:
    """Return the experiments to run: these, or all that have stored answers."""
    known = [name for name in bundled() if reference_path(name).is_file()]
    for name in (name for name in names if name not in known):
        raise InputError(f"There are no stored answers for {name!r}. {suggest(name, known)}")
    return list(dict.fromkeys(names)) or known


def run_command(name: str, out: Path, cache: Path) -> tuple[float, str]:
    """Run an experiment in a new process. Return its seconds, and why it failed if it did."""
    arguments = ["run", str(bundled()[name] / "config.toml"), "--out", str(out), "--quiet"]
    environment: dict[str, Any] = os.environ | {"JAXSEARCH_CACHE": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _COMMAND.format(list(map(str, sys.path))), *arguments],
        env=environment,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    failure = f"the run ended with status {done.returncode}: {done.stderr.strip()[-1000:]}" if done.returncode else ""
    return time.perf_counter() - start, failure


def trials(names: Sequence[str]) -> Iterator[Trial]:
    """Run each experiment twice, and check both runs. Nothing is left on disk, and the user's cache is not used."""
    for name in names:
        stored = json.loads(reference_path(name).read_text(encoding="utf-8"))
        reference = {table: pd.DataFrame(columns, dtype=float) for table, columns in stored["tables"].items()}
        device, seconds, checks = "", [], []
        with tempfile.TemporaryDirectory() as scratch:
            for run in ("first", "second"):
                with progress.doing(f"{name}, {run} run"):
                    taken, failure = run_command(name, out := Path(scratch) / run, Path(scratch) / "cache")
                if failure:
                    checks.append(Agreement(Gaps(), 0, [failure]))
                    break
                results = StoredRun(out, read_record(out))
                device = "{count} x {kind}".format(**results.record["device"])
                seconds.append(taken)
                checks.append(agreement(sampled_answers(results.tables), reference))
        yield Trial(name, device, seconds, max(checks, key=lambda check: (len(check.faults), check.gaps)))
