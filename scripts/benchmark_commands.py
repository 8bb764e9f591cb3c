"""Time whole commands of HEAD against release 0.1.0, as a user runs them. docs/benchmarks.md gives the method."""

import argparse
import io
import json
import os
import platform
import resource
import shutil
import site
import subprocess
import sys
import tarfile
import tempfile
import time
import venv
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from jaxsearch.results import StoredRun, read_record
from jaxsearch.runner.agreement import agreement, answers
from scripts.timed_command import PARTS

ROOT = Path(__file__).parents[1]
RELEASE = "16fb5ff"
# Everything else is left out of the commands' environment, and HOME is a new folder.
_USERS_VARIABLES = ("PATH", "LANG", "LC_ALL", "TMPDIR", "LD_LIBRARY_PATH")
_MORE_COUNTERFACTUAL = """
[[counterfactual]]
name = "more_offers"
changes = [{ param = "offer_rate_unemployed", scale = 1.1 }]
"""
_BUSY_TARGET = 2.2


class Case(NamedTuple):
    """A bundled experiment's targets, as shares of the release's time. None leaves a run out."""

    first: float
    second: float | None
    added: float | None = None
    """For one more counterfactual on a finished run, as a share of the release's second run."""


CASES = {
    "mobility/example": Case(0.4, 0.4, 0.3),
    "wages/example": Case(0.6, 0.6),
    "border/example": Case(0.6, 0.6),
    "commuting/example": Case(0.6, 0.6),
    "sorting/example": Case(0.6, 0.6),
    "zones/example": Case(0.6, 0.6),
    "lifecycle/example": Case(0.6, 0.6),
    "own/mccall": Case(0.6, 0.6),
    "hedonic/example": Case(0.3, 0.3),
    "mobility/france-100": Case(0.4, None),
}


class Timing(NamedTuple):
    """One command."""

    wall: float
    cpu: float
    parts: dict[str, float]
    out: Path

    def split(self) -> str:
        """Return the seconds of each part. Starting and leaving Python count as importing."""
        parts = self.parts | {"import": self.wall - sum(x for name, x in self.parts.items() if name != "import")}
        return " / ".join(f"{parts.get(name, 0):.1f}" for name in PARTS)


class Installation:
    """A commit, installed by pip into an environment of its own that shares this one's libraries."""

    def __init__(self, commit: str, folder: Path) -> None:
        self.source, self.python, self.home = folder / "source", folder / "venv/bin/python", folder / "home"
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(self.source, filter="data")
        venv.create(folder / "venv", symlinks=True)
        (packages,) = (folder / "venv").glob("lib/*/site-packages")
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", str(packages), str(self.source)]
        subprocess.run([sys.executable, *install], check=True)
        (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
        self.environment = {name: os.environ[name] for name in _USERS_VARIABLES if name in os.environ}
        self.environment["HOME"] = str(self.home)
        self.home.mkdir()
        # Matplotlib lists the fonts once, and the libraries are read from disk once. Neither is jaxsearch's time.
        check = "import jaxsearch.runner.api, matplotlib.figure, scipy.stats; print(jaxsearch.__file__)"
        found = subprocess.check_output([self.python, "-c", check], env=self.environment, cwd=self.home, text=True)
        if not Path(found.strip()).resolve().is_relative_to(packages.resolve()):
            raise SystemExit(f"{commit} was installed, but Python imports {found}")

    def empty_cache(self) -> None:
        shutil.rmtree(self.home / ".cache/jaxsearch", ignore_errors=True)

    def run(self, config: Path, folder: str) -> Timing:
        """Run a config into a folder of this installation's home."""
        out, parts = self.home / folder, self.home / "parts.json"
        command = [self.python, "-P", ROOT / "scripts/timed_command.py", parts, "run", config, "--out", out]
        start, used = time.perf_counter(), _children_cpu()
        done = subprocess.run(list(map(str, command)), env=self.environment, cwd=self.home, capture_output=True)
        wall = time.perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"status {done.returncode}: {' '.join(done.stderr.decode()[-400:].split())}")
        return Timing(wall, _children_cpu() - used, json.loads(parts.read_text()), out)


def _children_cpu() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


@contextmanager
def busy_neighbour() -> Iterator[None]:
    """Keep one core busy within a block."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _verdict(new: Path, old: Path) -> str:
    """Say whether a run has the answers of another, with the largest gaps in estimates, errors and levels."""
    found, wanted = (answers(StoredRun(folder, read_record(folder)).tables) for folder in (new, old))
    result = agreement(found, wanted)
    gaps = ", ".join(f"{gap:.1g}" for gap in result.gaps)
    return f"NO: {'; '.join(result.faults[:4])} ({len(result.faults)} in all)" if result.faults else f"yes: {gaps}"


def _row(name: str, old: Timing, new: Timing, target: float) -> None:
    ratio = new.wall / old.wall
    cells = [
        name,
        f"{old.wall:.1f}",
        f"{new.wall:.1f}",
        f"{ratio:.2f}",
        f"{target:g}",
        "yes" if ratio <= target else "no",
    ]
    cells += [f"{old.cpu:.0f} / {new.cpu:.0f}", old.split(), new.split(), _verdict(new.out, old.out)]
    print(f"| {' | '.join(cells)} |", flush=True)


def measure(name: str, old: Installation, new: Installation, busy: bool) -> None:
    """Print the rows of one experiment. Both commits run the release's copy of it."""
    case, label, config = CASES[name], name.replace("/", "-"), old.source / "configs" / name / "config.toml"
    old.empty_cache()
    new.empty_cache()
    quiet = {}
    for run, target in (("first", case.first), ("second", case.second)):
        if target:
            before, quiet[run] = (side.run(config, f"{label}-{run}") for side in (old, new))
            _row(f"{name}, {run} run", before, quiet[run], target)
    if case.added:
        (edited := config.with_name("edited.toml")).write_text(config.read_text() + _MORE_COUNTERFACTUAL)
        shutil.copytree(quiet["second"].out, new.home / f"{label}-added")
        _row(f"{name}, one more counterfactual", before, new.run(edited, f"{label}-added"), case.added)
    if busy:
        new.empty_cache()
    with busy_neighbour() if busy else nullcontext():
        for run in quiet if busy else ():
            beside = new.run(config, f"{label}-{run}-busy")
            _row(f"{name}, {run} run beside a busy process, against HEAD alone", quiet[run], beside, _BUSY_TARGET)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument(
        "--busy",
        nargs="*",
        metavar="CASE",
        help="the cases that also run beside a busy process (default: all that are run)",
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the installations and results")
    args = parser.parse_args()
    if unknown := {*args.cases, *(args.busy or ())} - set(CASES):
        parser.error(f"unknown case {min(unknown)}")
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        old, new = (
            Installation(commit, (args.keep or Path(scratch)).resolve() / commit) for commit in (RELEASE, "HEAD")
        )
        machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
        print(f"{machine}, JAX {version('jax')}. Seconds; the parts are {' / '.join(PARTS)}.\n")
        columns = ["Run", "0.1.0", "Now", "Ratio", "Target", "Met", "CPU", "Parts, 0.1.0", "Parts, now", "Same answers"]
        print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
        for name in dict.fromkeys(args.cases or CASES):
            try:
                measure(name, old, new, args.busy is None or name in args.busy)
            except RuntimeError as error:
                print(f"| {name} failed with {error} |", flush=True)
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
