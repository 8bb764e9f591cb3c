"""Fit the mobility model to real data, each case as a whole command from an empty cache, and print fit and times.

Every real case has spline offers, observed sizes, and a counterfactual with its intervals. The bundled france-100 runs
first, as the yardstick of time.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from jaxsearch.runner.examples import bundled
from scripts.timing import Scoreboard

KEYS = 'offers = "spline"\npopulation = "observed"\n'
COUNTERFACTUAL = '\n[[counterfactual]]\nname = "cheaper"\nchanges = [{ param = "moving_cost", scale = 0.5 }]\n'
LARGEST_GAP = {"us-2018": 0.05, "us-2017": 0.05, "france": 0.08}
_MIGRATION = "state_migration_2017_2018.csv"


def _command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "jaxsearch.cli", *map(str, arguments)]


def _copy(source: Path, folder: Path) -> None:
    # Copying contents alone leaves the files writable, whatever the source's permissions.
    folder.mkdir(parents=True)
    for path in filter(Path.is_file, source.iterdir()):
        shutil.copyfile(path, folder / path.name)


def write_case(case: str, source: Path, folder: Path) -> Path:
    """Write the tables and config of a real case, from the US states' public files or from France's config."""
    config = folder / "config.toml"
    if case == "france":
        _copy(source, folder)
        config.write_text(config.read_text().replace("[estimate]\n", f"[estimate]\n{KEYS}"))
    else:
        if case == "us-2017":
            _copy(source, source := folder.with_name(f"{folder.name}-source"))
            movers = pd.read_csv(source / _MIGRATION, dtype=str)
            movers[movers["year"] == "2017"].assign(year="2018").to_csv(source / _MIGRATION, index=False)
        prepare = _command("prepare", "us-states-mobility", source, "--out", folder)
        subprocess.run(prepare, check=True, capture_output=True)
    config.write_text(config.read_text() + COUNTERFACTUAL)
    return config


def measure_fit(results: jaxsearch.Results) -> dict[str, float]:
    """Return the root mean square gaps in logs, the share of parameters at a bound, and the spread of offer rates."""
    tables = results.tables
    blocks = tables["moment_blocks"].set_index("block")["rms_gap"]
    free = tables["estimates"].query("status != 'fixed'")
    rates = tables["cities"][["offer_rate_unemployed", "offer_rate_employed"]]
    return {
        "worst flow block": blocks[blocks.index.str.match("ue_|ee_|separation")].max(),
        "wage quantiles": np.sqrt(np.mean(np.log(tables["wage_fit"].eval("model / data")) ** 2)),
        "unemployment": blocks["unemployment"],
        "at a bound": (free["status"] == "at bound").mean(),
        "highest offer rate": (rates / rates.median()).max(axis=None),
    }


def _timed_run(config: Path, work: Path) -> tuple[float, float]:
    """Run a config from an empty cache, and return the seconds of wall time and of CPU time."""

    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    environment = os.environ | {"JAXSEARCH_CACHE": str(work / "cache")}
    clock, used = time.perf_counter(), cpu()
    run = subprocess.run(
        _command("run", config, "--out", work / "results"), env=environment, capture_output=True, text=True, check=False
    )
    if run.returncode:
        sys.exit(f"{config} ended with exit status {run.returncode}:\n{run.stderr[-2000:]}")
    return time.perf_counter() - clock, cpu() - used


def main() -> None:
    """Run the cases that the arguments name."""
    cases = ["france-100", *LARGEST_GAP]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("us_states", type=Path, help="the folder that `jaxsearch prepare us-states-mobility` reads")
    parser.add_argument("france", type=Path, help="a folder with the départements' tables and config.toml")
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the results")
    args, board, limit = parser.parse_args(), Scoreboard(), None
    with tempfile.TemporaryDirectory() as scratch:
        for case in (case for case in cases if case in args.cases):
            work = (args.keep or Path(scratch)) / case
            work.mkdir(parents=True)
            if case == "france-100":
                config = bundled()["mobility/france-100"] / "config.toml"
            else:
                config = write_case(case, args.france if case == "france" else args.us_states, work / "inputs")
            wall, cpu = _timed_run(config, work)
            board.add(f"{case}: wall time", wall, "s", at_most=limit)
            board.add(f"{case}: CPU time", cpu, "s")
            results = jaxsearch.load_results(work / "results")
            for stage, facts in results.record["stages"].items():
                if "seconds" in facts:
                    board.add(f"{case}: {stage} stage", facts["seconds"], "s")
            if case == "france-100":
                limit = round(wall)
                continue
            fit, gap = measure_fit(results), 100 * LARGEST_GAP[case]
            board.add(f"{case}: highest offer rate over the median", fit.pop("highest offer rate"), at_most=10)
            targets = {"worst flow block": gap, "wage quantiles": gap, "at a bound": 2}
            for name, value in fit.items():
                board.add(f"{case}: {name}", 100 * value, "%", at_most=targets.get(name))


if __name__ == "__main__":
    main()
