"""Write the answers against which `jaxsearch benchmark` checks a machine. Run it when an answer is meant to move."""

import argparse
import json
import tempfile
from pathlib import Path

import jaxsearch
from jaxsearch.runner.benchmark import reference_path, sampled_answers
from jaxsearch.runner.examples import bundled


def write(name: str, results: jaxsearch.Results) -> None:
    """Store a run's answers to eight digits, one table on a line."""
    origin = {"versions": results.record["versions"], "device": results.record["device"]["kind"]}
    lines = []
    for table, frame in sampled_answers(results.tables).items():
        columns = {column: [float(f"{value:.8g}") for value in frame[column]] for column in frame}
        lines.append(f"{json.dumps(table)}: {json.dumps(columns, separators=(',', ':'))}")
    tables = ",\n".join(lines)
    reference_path(name).parent.mkdir(exist_ok=True)
    reference_path(name).write_text(f'{{"origin": {json.dumps(origin)}, "tables": {{\n{tables}\n}}}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=list(bundled()), metavar="EXPERIMENT")
    parser.add_argument("folder", nargs="?", type=Path, help="a finished run of it, in place of a new one")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        config = bundled()[args.name] / "config.toml"
        write(args.name, jaxsearch.load_results(args.folder) if args.folder else jaxsearch.run(config, scratch))


if __name__ == "__main__":
    main()
