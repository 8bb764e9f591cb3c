"""Time the border regressions beside pyfixest, their bootstrap, and reading a large LODES file."""

import gzip
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.inference.linear.wild import WildBootstrap, wild_weights
from jaxsearch.models.border.equations import Sample, build_sample, retained_pairs
from jaxsearch.models.border.settings import Specification
from jaxsearch.prepare.lodes.od import read_od
from jaxsearch.prepare.synthetic.border import synthetic_border
from scripts.timing import Scoreboard, in_new_process, seconds

# pyfixest clusters on at most two dimensions.
COMMON: dict[str, Any] = {"controls": ["log_population", "gas_price"], "cluster": ["residence", "workplace"]}
REGRESSIONS: dict[str, dict[str, Any]] = {
    "panel": {"design": "panel"},
    "panel, division-year effects": {"design": "panel", "absorb": ["division_year"]},
    "within": {"design": "within_residence"},
    "within, pair effects": {"design": "within_residence", "absorb": ["pair_effects"]},
    "event study": {"design": "within_residence", "event_window": 3},
}
OD_ROWS, OD_PIECE = 10_000_000, 1_000_000


def beside_pyfixest(board: Scoreboard, sample: Sample) -> None:
    """Give both the same rows with integer codes, and time the fit with its covariance."""
    import pyfixest

    effects = {f"effect{i}": effect.groups for i, effect in enumerate(sample.absorb)}
    clusters = {f"cluster{i}": codes for i, codes in enumerate(sample.cluster)}
    frame = pd.DataFrame({"y": sample.rows["outcome"].to_numpy(), **sample.terms, **effects, **clusters})
    formula = f"y ~ {' + '.join(sample.terms)} | {' + '.join(effects)}"
    theirs = partial(pyfixest.feols, formula, frame, vcov={"CRV1": "+".join(clusters)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.testing.assert_allclose(sample.fit().estimate, theirs().coef(), atol=1e-5)
        ours, other = seconds(sample.fit, 9), seconds(theirs, 9)
    name = f"{sample.specification.name}, {len(frame):,} rows"
    board.add(name, 1000 * ours, "ms")
    board.add(f"{sample.specification.name}: pyfixest's time over ours", other / ours, "x", at_least=1)


def bootstrap(sample: Sample) -> None:
    """Draw 999 replications in the runner's batches, and invert the tests."""
    wild = WildBootstrap(sample.fit(), sample.wage_terms)
    weights = wild_weights(np.random.default_rng(0), 999 * wild.clusters).reshape(999, -1)
    wild.tests(np.concatenate([wild.pieces(batch) for batch in np.array_split(weights, 32)]), 0.95)


def write_od(path: Path) -> None:
    """Write a synthetic file of 2,000 tracts, in which each draws its workers from the 1,000 around it."""
    rng = np.random.default_rng(0)
    work = np.sort(rng.integers(2000, size=OD_PIECE))
    tracts = {"w_geocode": work, "h_geocode": (work + rng.integers(-500, 500, OD_PIECE)) % 2000}
    blocks = {
        name: 6 * 10**13 + t // 40 * 10**10 + t * 10**4 + rng.integers(50, size=OD_PIECE) for name, t in tracts.items()
    }
    counts = dict.fromkeys(["S000", *(f"S{kind}0{i}" for kind in "AEI" for i in (1, 2, 3))], 1)
    header, _, rows = pd.DataFrame(blocks | counts | {"createdate": 20200101}).to_csv(index=False).partition("\n")
    path.write_bytes(gzip.compress(f"{header}\n".encode()) + gzip.compress(rows.encode(), 1) * (OD_ROWS // OD_PIECE))


def time_reading(path: Path, level: str) -> float:
    """Return the seconds that one pass takes."""
    start = time.perf_counter()
    assert read_od([path], level).frame["low"].sum() == OD_ROWS
    return time.perf_counter() - start


def main() -> None:
    """Print the table."""
    board, data = Scoreboard(), synthetic_border(states=(6, 7), years=16)
    pairs = retained_pairs(data, 150)
    for name, settings in REGRESSIONS.items():
        beside_pyfixest(board, build_sample(data, pairs, Specification(name=name, **settings, **COMMON)))
    three_way = partial(build_sample, data, pairs, Specification(name="panel", design="panel"))
    board.add("panel from the tables, three-way clusters", 1000 * seconds(lambda: three_way().fit()), "ms")
    board.add("its wild bootstrap, 999 replications", seconds(partial(bootstrap, three_way()), 1), "s")
    with tempfile.TemporaryDirectory() as folder:
        write_od(path := Path(folder) / "ca_od_main_JT00_2019.csv.gz")
        for level, areas in (("county", "50 counties"), ("tract", "2,000 tracts")):
            elapsed, peak = in_new_process(time_reading, path, level)
            board.add(f"10 million gzipped LODES rows to {areas}", elapsed, "s")
            board.add(f"peak memory, {areas}", peak, "GB")


if __name__ == "__main__":
    main()
