"""The sources of `jaxsearch prepare`."""

import argparse
from typing import Protocol

from jaxsearch.prepare import baseball, germany, us_states_sorting
from jaxsearch.prepare.lodes import command as lodes
from jaxsearch.prepare.mobility import j2j, migration, us_states
from jaxsearch.prepare.prepared import Prepared
from jaxsearch.prepare.synthetic import commuting, hedonic, mobility, regions, sorting, wages, zones


class Command(Protocol):
    """A module whose docstring is the summary that `--help` prints."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """Declare the command-line arguments."""

    def from_arguments(self, args: argparse.Namespace) -> Prepared:
        """Run the step on parsed arguments."""


SOURCES: dict[str, Command] = {
    "lodes": lodes,
    "migration": migration,
    "j2j": j2j,
    "us-states-mobility": us_states,
    "us-states-sorting": us_states_sorting,
    "germany": germany,
    "baseball": baseball,
    "synthetic-commuting": commuting,
    "synthetic-hedonic": hedonic,
    "synthetic-mobility": mobility,
    "synthetic-regions": regions,
    "synthetic-sorting": sorting,
    "synthetic-wages": wages,
    "synthetic-zones": zones,
}
