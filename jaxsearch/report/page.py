"""Putting a page together, as a file or for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxsearch.models.core.exhibits import Chart, Panel, Section, Sheet
from jaxsearch.models.core.family import Family, find_family, model_names
from jaxsearch.models.core.own.family import PLAIN
from jaxsearch.report.sections import Sections, config_text
from jaxsearch.report.sheets import Printed
from jaxsearch.report.studio import draw_all
from jaxsearch.results import REPORT, StoredRun


def draw(chart: Chart) -> str:
    """Return a chart's image. Matplotlib is slow to import, and a second process may do all the drawing."""
    from jaxsearch.report import drawing

    return drawing.draw(chart)


@dataclass(frozen=True)
class Page:
    """What a report or a comparison says."""

    title: str
    subtitle: str
    sections: Sequence[Section]
    warnings: Sequence[str] = ()
    failures: Sequence[tuple[str, str]] = ()
    """A heading and a reason for each run that is not complete."""
    notes: Sequence[str] = ()
    config: str = ""
    versions: str = ""

    @property
    def charts(self) -> list[Chart]:
        """Every chart of the page."""
        panels = [part for section in self.sections for part in section.parts if isinstance(part, Panel)]
        return [chart for panel in panels for chart in panel.charts]

    def html(self, whole: bool = True) -> str:
        """Return a self-contained document, or only the part that a notebook embeds."""
        loader = PackageLoader("jaxsearch.report", ".")
        environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
        environment.tests["sheet"] = lambda part: isinstance(part, Sheet)
        template, images = environment.get_template("report.html"), iter(draw_all(self.charts, draw))
        return template.render(page=self, whole=whole, next_image=lambda: next(images), printed=Printed)

    def latex_files(self) -> dict[str, str]:
        """Return the LaTeX tables by their paths."""
        sheets = [part for section in self.sections for part in section.parts if isinstance(part, Sheet)]
        return {f"latex/{sheet.latex_name}.tex": Printed(sheet).latex() for sheet in sheets if sheet.latex_name}


def family_of(results: StoredRun) -> Family:
    """Return the family that reports on a run. That of a user's model needs none of their code."""
    name = results.record["config"]["model"]
    return find_family(name) if name in model_names() else PLAIN


def failure(results: StoredRun) -> str:
    """Say why a run is not complete."""
    return results.record["error"] or "It was stopped, or is still going."


def report_page(results: StoredRun) -> Page:
    """Return the report of a run."""
    record, config, family = results.record, results.record["config"], family_of(results)
    subtitle = [family.title, record["started"][:10], f"jaxsearch {record['versions']['jaxsearch']}"]
    versions = "".join(f"{name} {version}, " for name, version in record["versions"].items())
    return Page(
        config["title"] or family.title,
        " · ".join(subtitle + ["every stage converged"] * results.converged),
        list(Sections(results, family)),
        results.warnings,
        [] if results.converged else [("This run is not complete.", failure(results))],
        config["notes"],
        config_text(config),
        f"{versions}on {record['device']['kind']}.",
    )


def report_files(results: StoredRun) -> dict[str, str]:
    """Return the report and the LaTeX tables, by their paths within the results folder."""
    page = report_page(results)
    return {REPORT: page.html()} | page.latex_files()
