"""List every public name, argument, flag and config key, and add the new ones to tests/public_api.txt."""

import argparse
import inspect
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

import jaxsearch
from jaxsearch.cli import command_parser, source_parser
from jaxsearch.models.core.family import find_family, model_names
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.own.estimation import OwnLikelihood, OwnMoments, OwnPosterior
from jaxsearch.models.core.own.family import Simulate
from jaxsearch.models.core.own.inputs import Span
from jaxsearch.models.core.own.model import Numerics
from jaxsearch.runner.config import Shared, section_in

PIN = Path(__file__).parents[1] / "tests" / "public_api.txt"
# Models have further methods, which serve the runner.
_MODEL_METHODS = ("solve", "outcomes", "tables", "replace", "hold", "labels", "cycle", "draw_shocks", "spectral_radius")


def _arguments(name: str, function: Any) -> Iterator[str]:
    yield name
    if not callable(function) or (isinstance(function, type) and issubclass(function, Exception)):
        return
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if argument.kind == argument.KEYWORD_ONLY else position
        default = f" = {argument.default!r}" if isinstance(argument.default, bool | int | float | str | None) else ""
        yield f"{name}({place}: {argument.name}{default})"


def _python() -> Iterator[str]:
    for name in jaxsearch.__all__:
        public = getattr(jaxsearch, name)
        yield from _arguments(name, public)
        if isinstance(public, type) and issubclass(public, Model):
            for method in filter(partial(hasattr, public), (*_MODEL_METHODS, *public.__abstractmethods__)):
                yield from _arguments(f"{name}.{method}", getattr(public, method))
    yield from (f"Results.{name}" for name in dir(jaxsearch.Results) if not name.startswith("_"))


def _flags(parser: argparse.ArgumentParser) -> Iterator[str]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (flag for command in action.choices.values() for flag in _flags(command))
        elif action.dest != "help":
            yield f"$ {parser.prog} {' '.join(action.option_strings) or action.dest}"


def _keys(prefix: str, section: type[BaseModel]) -> Iterator[str]:
    for key, field in section.model_fields.items():
        yield f"{prefix}{key}" + (f" = {field.default!r}" if isinstance(field.default, int | float | str) else "")
        if inner := section_in(field.annotation):
            yield from _keys(f"{prefix}{key}.", inner)


def surface() -> list[str]:
    """Return one line for each thing that a user's program or config can rely on."""
    lines = [*_python(), *_flags(command_parser()), *_flags(source_parser()), *_keys("config: ", Shared)]
    lines += [*_keys("own: numerics.", Numerics), *_keys("own: estimate.", OwnMoments), *_keys("own: axes.", Span)]
    lines += [*_keys("own, ml: estimate.", OwnLikelihood), *_keys("own, mcmc: estimate.", OwnPosterior)]
    lines += _keys("own: simulate.", Simulate)
    for name in model_names():
        lines += [f"{name}: data.{table}" for table in find_family(name).tables]
        lines += [
            key for section, kind in find_family(name).sections.items() for key in _keys(f"{name}: {section}.", kind)
        ]
    return lines


if __name__ == "__main__":
    PIN.write_text("".join(f"{line}\n" for line in sorted({*PIN.read_text().splitlines(), *surface()})))
