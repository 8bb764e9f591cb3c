"""Run the exercises of Pérez Pérez (2022, section 6) on synthetic zones and on Rhode Island, beside his figures."""

import argparse
import json
import tempfile
import tomllib
from pathlib import Path

import pandas as pd

import jaxsearch
from jaxsearch import Results, cli
from jaxsearch.models.commuting.sweep import ALL_SKILLS
from jaxsearch.prepare.prepared import config_text
from jaxsearch.prepare.synthetic.commuting import draw_tables, synthetic_zones
from jaxsearch.results import table_text

# As in the paper: 20 zones with shapes from 6 to 20, 13 years, and 26 counties that raise their minimum wage.
SIZES = [8, 4, 12, 6, 5, 10, 3, 7, 9, 4, 6, 11, 5, 8, 3, 7, 12, 4, 6, 9]
SHAPES = [6 + 14 * zone / 19 for zone in range(20)]
YEARS, SECOND_COUNTIES = 13, 6

PUBLISHED = {
    "Fréchet shape, PPML": "about 6 to 20",
    "Equal shape across zones, p-value": "below 0.01",
    "GMM less PPML, median": "negative",
    "Low-wage employment probability": "-1.3 to -1.5",
    "Mid-wage employment probability": "slightly up",
    "High-wage employment probability": "slightly up",
    "Low-wage searchers": "up in 15 of 26",
    "Low-wage in-commuters": "about 1 in 21 of 26, -0.5 in 5",
    "Low-wage residents": "about -0.5",
    "Low-wage in-commuters at rises of 1, 5, 10%": "falls with the rise",
    "Low-wage utility, %: search, employed, unemployed": "0.15, 1.77, -0.04",
    "Mid-wage utility, %": "-0.03, -0.04, -0.04",
    "High-wage utility, %": "0.10, -0.05, -0.04",
    "Utility of all skills, %": "0.07, 0.36, -0.04",
    "A 10% rise: low-wage jobs in the area, %": "",
}
"""Section 6, footnote 28 and table 7 of the paper. Elasticities and utilities are for a rise of 5%."""


def _run(folder: Path, files: dict[str, str]) -> Results:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return jaxsearch.run(folder / "config.toml", folder / "results", force=True)


def synthetic_run(folder: Path) -> Results:
    """Estimate every zone by both methods, and raise the minimum wage in each centre and in six other counties."""
    zones = synthetic_zones(SIZES, SHAPES)
    tables = draw_tables(zones, YEARS)
    counties = [zone.model.locations[0] for zone in zones] + [z.model.locations[1] for z in zones[:SECOND_COUNTIES]]
    note = "The data are synthetic, drawn from this model, with true shapes that rise evenly from 6 in A to 20 in T."
    config = config_text("commuting", "The paper's exercises in 20 synthetic zones", [note], tables)
    config += '\n[estimate]\nmethods = ["ppml", "gmm"]\n\n[sweep.areas]\n'
    config += "".join(f'{county} = ["{county}"]\n' for county in counties)
    return _run(folder, {f"{name}.csv": table_text(table) for name, table in tables.items()} | {"config.toml": config})


def rhode_island_run(folder: Path, data: Path, level: str, place: str) -> Results:
    """Prepare the 2019 LODES files as a user would, add a sweep and a derivative, and run them."""
    flows = [str(data / "lodes" / f"ri_od_{part}_JT00_2019.csv.gz") for part in ("main", "aux")]
    arguments = ["--od", *flows, "--geography", str(data / "lodes" / "ri_xwalk.csv.gz"), "--level", level]
    arguments += ["--laus", str(data / "us-counties" / "laucnty19.xlsx"), "--minimum-wage", "10.50"]
    with tempfile.TemporaryDirectory() as scratch:
        if status := cli.main(["prepare", "lodes", *arguments, "--raise-in", place, "--out", scratch]):
            raise SystemExit(status)
        files = {path.name: path.read_text(encoding="utf-8") for path in Path(scratch).iterdir()}
    config = tomllib.loads(files["config.toml"])
    area = json.dumps(config["counterfactual"][0]["changes"][0]["where"]["location"])
    if "sweep" not in config:
        files["config.toml"] += f'\n[sweep.areas]\n"{place}" = {area}\n'
    files["config.toml"] += (
        f'\n[[derivative]]\nname = "d_wage"\nparam = "wage"\nwhere = {{ location = {area}, skill = ["low"] }}\n'
    )
    return _run(folder, files)


def _spread(values: pd.Series) -> str:
    if len(values) == 1:
        return f"{values.iloc[0]:.2f}"
    return f"{values.mean():.2f} ({values.min():.2f} to {values.max():.2f})"


def figures(results: Results) -> list[str]:
    """Return one cell for each row of `PUBLISHED`: means over areas, with their range."""
    tables = results.tables
    shapes = tables["estimates"].set_index("method")["estimate"]
    sweep, welfare = tables["sweep"], tables["sweep_welfare"].query("rise == 0.05")
    low, mid, high = (sweep[(sweep["rise"] == 0.05) & (sweep["skill"] == skill)] for skill in ("low", "mid", "high"))
    by_rise = sweep.query("skill == 'low'").groupby("rise")["in_commuters"].mean()
    utility = welfare.groupby("skill")[["search_utility", "employed_utility", "unemployed_utility"]].mean()
    shape, test, gap = _spread(shapes[["ppml"]]), "", ""
    jobs = _spread(10 * sweep.query("skill == 'low' and rise == 0.1")["employment"])
    if "equal_shape" in tables:
        p_value = tables["equal_shape"].set_index("method").loc["ppml", "p_value"]
        test = "below 0.001" if p_value < 0.001 else f"{p_value:.3f}"
        gap = f"{pd.Series(shapes['gmm'].to_numpy() - shapes['ppml'].to_numpy()).median():.2f}"
    if "bootstrap/sweep" in tables:
        drawn = tables["bootstrap/estimates"].iloc[0]
        shape += f" [{drawn['lower']:.2f}, {drawn['upper']:.2f}]"
        drawn = tables["bootstrap/sweep"].query("skill == 'low' and rise == 0.1 and outcome == 'employment'").iloc[0]
        jobs += f" [{10 * drawn['lower']:.2f}, {10 * drawn['upper']:.2f}]"
    rising = f", up in {(low['searchers'] > 0).sum()} of {len(low)}" if len(low) > 1 else ""
    return [
        shape,
        test,
        gap,
        *(_spread(rows["employment_probability"]) for rows in (low, mid, high)),
        _spread(low["searchers"]) + rising,
        _spread(low["in_commuters"]),
        _spread(low["residents"]),
        ", ".join(f"{value:.2f}" for value in by_rise),
        *(", ".join(f"{value:.2f}" for value in utility.loc[skill]) for skill in ("low", "mid", "high", ALL_SKILLS)),
        jobs,
    ]


def main() -> None:
    """Run the experiments, and print the table of the README."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a folder with lodes/ and us-counties/, for Rhode Island")
    parser.add_argument("--out", type=Path, default=Path("results/perez_perez_commuting"))
    args = parser.parse_args()
    columns = {"Paper": list(PUBLISHED.values()), "20 synthetic zones": figures(synthetic_run(args.out / "synthetic"))}
    for level, place in (("county", "Providence County"), ("tract", "Providence")) if args.data else ():
        results = rhode_island_run(args.out / f"rhode_island_{level}", args.data, level, place)
        columns[f"{place}, by {level}"] = figures(results)
    rows = [["", *columns], ["---"] * (len(columns) + 1), *zip(PUBLISHED, *columns.values(), strict=True)]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    (args.out / "comparison.md").write_text(table, encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
