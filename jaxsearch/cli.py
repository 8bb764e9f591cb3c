"""The command line. Each command imports what it needs, so that `--help` starts at once."""

import argparse
import errno
import gc
import importlib
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

from jaxsearch import __version__, progress
from jaxsearch.errors import InputError, JaxsearchError
from jaxsearch.runner.overrides import parse_overrides, parse_value

_INTERRUPTED = 130
_RUNS_CODE = "If the config's model is a Python file, that file is executed. Treat such a config as you would a script."


def _show(line: object) -> None:
    progress.write(str(line), sys.stdout)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        progress.write(f"warning: {warning}", sys.stderr)


def _run(args: argparse.Namespace) -> None:
    from jaxsearch.runner.api import run

    out = args.out or args.config.parent / "results"
    results = run(args.config, out, force=args.force, progress=not args.quiet, overrides=parse_overrides(args.set))
    _warn(results.warnings)
    _show(results.folder / "report.html")


def _check(args: argparse.Namespace) -> None:
    from jaxsearch.runner.api import check

    checked = check(args.config, overrides=parse_overrides(args.set))
    _warn(checked.warnings)
    _show(f"{args.config} and its tables are valid. The run needs roughly {checked.memory_gb:.1f} GB of memory.")


def _sweep(args: argparse.Namespace) -> None:
    from jaxsearch.runner.comparing import PAGE, sweep

    out, values = args.out or args.config.parent / "sweep", list(map(parse_value, args.values))
    overrides = parse_overrides(args.set)
    _warn(
        sweep(
            args.config, args.key, values, out, force=args.force, progress=not args.quiet, overrides=overrides
        ).warnings
    )
    _show(out / PAGE)


def _compare(args: argparse.Namespace) -> None:
    from jaxsearch.runner.comparing import PAGE, compare

    _warn(compare(args.folders, args.out, names=args.names).warnings)
    _show(args.out / PAGE)


def _report(args: argparse.Namespace) -> None:
    from jaxsearch.runner.api import rebuild_report

    _show(rebuild_report(args.folder))


def _init(args: argparse.Namespace) -> None:
    from jaxsearch.runner.examples import bundled, copy_example, titles

    if args.example is None:
        for name, folder in bundled().items():
            for file, title in titles(folder).items():
                _show(f"{name if file == 'config.toml' else '    ' + file:28} {title}")
        _show("\nCopy one with: jaxsearch init EXAMPLE [DIR]")
        return
    folder = args.folder or Path(args.example.replace("/", "-"))
    copy_example(args.example, folder)
    _show(f"Next: jaxsearch run {folder / 'config.toml'}")
    for file in list(titles(bundled()[args.example]))[1:]:
        _show(f"  or: jaxsearch run {folder / file} --out {folder / Path(file).stem}")


def _benchmark(args: argparse.Namespace) -> None:
    from jaxsearch.runner.benchmark import HEADING, choose, trials

    names, faults = choose(args.experiments), []
    _show(HEADING)
    for trial in trials(names):
        _show(trial.row())
        sys.stdout.flush()
        faults += [f"{trial.name}: {fault}" for fault in trial.found.faults]
    if faults:
        raise JaxsearchError("\n  ".join(["This machine does not give the stored answers.", *faults]))


def source_parser() -> argparse.ArgumentParser:
    """Return the parser of `prepare`, which imports every model."""
    from jaxsearch.prepare.sources import SOURCES

    parser = argparse.ArgumentParser(prog="jaxsearch prepare", description="Write a model's tables and a config.")
    sources = parser.add_subparsers(metavar="SOURCE")
    for name, module in SOURCES.items():
        summary = (module.__doc__ or "").splitlines()[0]
        source = sources.add_parser(name, help=summary, description=summary)
        module.add_arguments(source)
        source.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
        source.set_defaults(prepare=module.from_arguments)
    return parser


def _prepare(args: argparse.Namespace) -> None:
    from jaxsearch.results import table_text
    from jaxsearch.runner.api import check
    from jaxsearch.runner.devices import enable_cache
    from jaxsearch.runner.examples import write_new
    from jaxsearch.runner.job import reader_warnings

    options = source_parser().parse_args(args.rest or ["--help"])
    _warn(enable_cache())
    with reader_warnings() as records:
        prepared = options.prepare(options)
    _warn([*(record.getMessage() for record in records), *prepared.warnings])
    files = {f"{name}.csv": table_text(table) for name, table in prepared.tables.items()}
    files["config.toml"] = prepared.config
    with tempfile.TemporaryDirectory() as scratch:
        write_new(Path(scratch), files)
        try:
            check(Path(scratch) / "config.toml")
        except InputError as error:
            cause = str(error).replace(f"{scratch}{os.sep}", "")
            raise InputError(f"The tables would not run, so nothing was written. {cause}") from None
    write_new(options.out, files)
    _show(f"Next: jaxsearch run {options.out / 'config.toml'}")


def command_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    parser = argparse.ArgumentParser(
        prog="jaxsearch",
        description="Structural models of spatial labour markets.",
        epilog="Exit status: 0 done, 2 bad config or data, 3 did not converge, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsearch {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show the traceback of an error")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a config; after an edit, only what changed", epilog=_RUNS_CODE)
    run.add_argument("config", type=Path)
    run.add_argument("--out", type=Path, metavar="DIR", help="the results folder (default: results, beside the config)")
    sweep = commands.add_parser("sweep", help="run a config at several values of one key", epilog=_RUNS_CODE)
    sweep.add_argument("config", type=Path)
    sweep.add_argument("key", help="as in --set, such as params.benefit")
    sweep.add_argument("values", nargs="+", metavar="value")
    sweep.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder of the runs (default: sweep, beside the config)"
    )
    for command in (run, sweep):
        command.add_argument("--force", action="store_true", help="remove what jaxsearch wrote there, and start anew")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    compare = commands.add_parser("compare", help="set the estimates, fit and outcomes of runs side by side")
    compare.add_argument("folders", nargs="+", type=Path, metavar="dir")
    compare.add_argument("--out", type=Path, default=Path("comparison"), metavar="DIR", help="(default: comparison)")
    compare.add_argument("--names", nargs="+", metavar="NAME", help="the heading of each run (default: its folder)")
    check = commands.add_parser(
        "check", help="validate a config and its tables, and estimate the memory", epilog=_RUNS_CODE
    )
    check.add_argument("config", type=Path)
    for command in (run, sweep, check):
        command.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, as in params.benefit=0.5"
        )
    init = commands.add_parser("init", help="list the bundled experiments, or copy one out to edit")
    init.add_argument("example", nargs="?")
    init.add_argument("folder", nargs="?", type=Path, metavar="dir")
    prepare = commands.add_parser("prepare", help="turn a public format into a model's tables", add_help=False)
    report = commands.add_parser("report", help="rebuild the report from stored results")
    report.add_argument("folder", type=Path, metavar="dir")
    benchmark = commands.add_parser("benchmark", help="check this machine's answers against stored ones, and time it")
    benchmark.add_argument(
        "experiments", nargs="*", metavar="experiment", help="as in init (default: all with answers)"
    )
    actions = {
        benchmark: _benchmark,
        run: _run,
        sweep: _sweep,
        compare: _compare,
        check: _check,
        init: _init,
        prepare: _prepare,
        report: _report,
    }
    for command, action in actions.items():
        command.add_argument("--traceback", action="store_true", default=argparse.SUPPRESS, help=argparse.SUPPRESS)
        command.set_defaults(action=action)
    return parser


@contextmanager
def _own_process(args: argparse.Namespace) -> Iterator[None]:
    """Save time in ways that would not do within a caller's program, and show any long wait."""
    if args.action is _init:
        yield
        return
    from jaxsearch.report.studio import second_process

    with (
        second_process() if args.action in (_run, _sweep, _report) else nullcontext(),
        progress.showing(not getattr(args, "quiet", False)),
    ):
        # What importing creates is never garbage, and Python would search it again and again, at the exit too.
        gc.disable()
        # The benchmark leaves JAX, and with it a GPU's memory, to the processes that it starts.
        if args.action is not _benchmark:
            with progress.doing("importing JAX"):
                importlib.import_module("jaxsearch.runner.api")
        gc.freeze()
        gc.enable()
        yield
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = command_parser()
    args, rest = parser.parse_known_args(arguments)
    args.rest = rest
    if args.rest and args.action is not _prepare:
        parser.error(f"unrecognized arguments: {' '.join(args.rest)}")
    try:
        with _own_process(args) if arguments is None else nullcontext():
            args.action(args)
    except KeyboardInterrupt:
        print("Interrupted. Finished work is kept, and the same command resumes.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        known = isinstance(error, JaxsearchError | OSError)
        hint = "" if known else f" ({type(error).__name__}). This is unexpected; --traceback shows where"
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            hint = ". The disk is full. Finished work is kept: free some space, and the same command resumes."
        print(f"error: {error}{hint}", file=sys.stderr)
        return error.exit_status if isinstance(error, JaxsearchError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
