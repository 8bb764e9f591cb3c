"""Write the inputs of the bundled mobility configs again: `python -m experiments.schmutz_sidibe.inputs`."""

from pathlib import Path

from experiments.schmutz_sidibe.printed import prepare_printed
from jaxsearch.files import write_whole
from jaxsearch.prepare.synthetic.mobility import french_economy, prepare_synthetic
from jaxsearch.results import table_text

CONFIGS = Path(__file__).parents[2] / "configs" / "mobility"


def main() -> None:
    """Write the tables. The synthetic experiments keep their configs, which ask for more than the estimate."""
    printed = prepare_printed()
    write_whole(CONFIGS / "france-printed" / "config.toml", printed.config)
    synthetic = {
        name: prepare_synthetic(french_economy(count)) for name, count in (("example", 12), ("france-100", 100))
    }
    for name, prepared in (synthetic | {"france-printed": printed}).items():
        for table, frame in prepared.tables.items():
            write_whole(CONFIGS / name / f"{table}.csv", table_text(frame))


if __name__ == "__main__":
    main()
