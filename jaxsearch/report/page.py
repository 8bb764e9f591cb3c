"""Putting the report together."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxsearch.models.core.custom_family import PLAIN
from jaxsearch.models.core.exhibits import Sheet
from jaxsearch.models.core.family import find_family, model_names
from jaxsearch.report.drawing import draw
from jaxsearch.report.sections import Sections, config_text
from jaxsearch.report.sheets import Printed
from jaxsearch.results import StoredRun


def report_files(results: StoredRun) -> dict[str, str]:
    """Return the report and the LaTeX tables, by their paths within the results folder."""
    config = results.record["config"]
    family = find_family(config["model"]) if config["model"] in model_names() else PLAIN
    sections = list(Sections(results, family))
    environment = Environment(loader=PackageLoader("jaxsearch.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.tests["sheet"] = lambda part: isinstance(part, Sheet)
    page = environment.get_template("report.html").render(
        title=config["title"] or family.title,
        model=family.title,
        record=results.record,
        sections=sections,
        draw=draw,
        printed=Printed,
        config=config_text(config),
    )
    sheets = [part for section in sections for part in section.parts if isinstance(part, Sheet) and part.latex_name]
    return {"report.html": page} | {f"latex/{sheet.latex_name}.tex": Printed(sheet).latex() for sheet in sheets}
