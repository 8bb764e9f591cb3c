"""Write docs/config.md from the schema of every model's config."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.inference.likelihood import LikelihoodSettings
from jaxsearch.inference.moments import MomentSettings
from jaxsearch.models.core.family import find_family, model_names
from jaxsearch.models.core.own.estimation import OwnLikelihood, OwnMoments, OwnPosterior
from jaxsearch.models.core.own.family import Simulate
from jaxsearch.models.core.own.inputs import Span
from jaxsearch.models.core.own.model import Numerics
from jaxsearch.runner.config import Shared, section_in

PAGE = Path(__file__).parents[1] / "docs" / "config.md"
_INTRODUCTION = """# Config reference

`python -m scripts.config_reference` writes this page from the schema. A key with no default is required; one whose
default is "none" may be left out. [Configs, commands and results](running.md) shows them in use.
"""
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_KINDS = {"string": "text", "boolean": "true or false", "object": "table"}
_DATA_NOTE = 'Each line is `table = "file"`, or `table = { file = ... }` with these keys.'
_AXES_NOTE = 'Each line is `axis = ["label", ...]` in order, or `axis = { first = ..., last = ... }`.'
_BASES: dict[str, type[BaseModel]] = {
    "`[estimate]` by moments": MomentSettings,
    "`[estimate]` by maximum likelihood": LikelihoodSettings,
    "`[bootstrap]`": BootstrapSettings,
}

Schema = Mapping[str, Any]


def _kind(field: Schema, definitions: Schema) -> str:
    if "anyOf" in field:
        return " or ".join(_kind(option, definitions) for option in field["anyOf"] if option.get("type") != "null")
    if "$ref" in field:
        named = definitions[field["$ref"].rpartition("/")[2]]
        return "table" if "properties" in named else _kind(named, definitions)
    if "enum" in field or "const" in field:
        return ", ".join(f"`{json.dumps(option)}`" for option in field.get("enum", [field.get("const")]))
    if "prefixItems" in field:
        return f"[{', '.join(_kind(item, definitions) for item in field['prefixItems'])}]"
    if field.get("type") == "array":
        return f"list of {_kind(field['items'], definitions)}"
    if isinstance(field.get("additionalProperties"), dict):
        return f"{_kind(field['additionalProperties'], definitions)}, by name"
    limits = [f" {sign} {field[key]:g}" for key, sign in _LIMITS.items() if key in field]
    return field.get("format", _KINDS.get(field["type"], field["type"])) + ",".join(limits)


def _inner(field: Schema, definitions: Schema) -> Schema | None:
    """Return the table that a field holds, alone, in a list or by name."""
    found = (definitions[name] for name in re.findall(r"#/\$defs/(\w+)", json.dumps(field)))
    return next((named for named in found if "properties" in named), None)


def _rows(table: Schema, definitions: Schema, prefix: str = "", skip: tuple[str, ...] = ()) -> Iterator[str]:
    for key, field in table["properties"].items():
        if key in skip or field.get("type") == "null":
            continue
        inner, default = _inner(field, definitions), field.get("default")
        shown = "" if key in table.get("required", ()) else f"`{json.dumps(default)}`"
        shown = "none" if shown and (default in (None, [], {}) or inner) else shown
        meaning = " ".join((field.get("description") or (inner or {}).get("description", "")).split())
        yield f"| `{prefix}{key}` | {_kind(field, definitions)} | {shown} | {meaning.replace('|', '&#124;')} |"
        if inner:
            yield from _rows(inner, definitions, f"{prefix}{key}.")


def _section(title: str, kind: type[BaseModel], skip: tuple[str, ...] = (), note: str = "") -> str:
    schema = kind.model_json_schema()
    rows = list(_rows(schema, schema.get("$defs", {}), skip=skip))
    table = ["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows] * bool(rows)
    return "\n".join([f"### {title}", "", *[note, ""] * bool(note), *table, ""])


def _model(name: str, link: str, tables: Sequence[str], sections: Mapping[str, type[BaseModel]]) -> Iterator[str]:
    yield f"## [{name}]({link})\n" + f"\nTables: {', '.join(f'`{table}`' for table in tables)}.\n" * bool(tables)
    for section, kind in sections.items():
        same, note = tuple[str, ...](), ""
        for title, base in _BASES.items():
            if issubclass(kind, base) and f"[{section}]" in title:
                same = tuple(key for key, x in base.model_fields.items() if repr(kind.model_fields[key]) == repr(x))
                note = f"The keys of {title} above apply too."
        yield _section(f"`[{section}]`", kind, same, note)


def page() -> str:
    """Return the reference as Markdown."""
    shared = {name: kind for name, field in Shared.model_fields.items() if (kind := section_in(field.annotation))}
    parts = [_INTRODUCTION, "## Every model\n", _section("Top level", Shared, skip=tuple(shared))]
    for name, kind in shared.items():
        title = f"`[[{name}]]`" if name in ("counterfactual", "derivative") else f"`[{name}]`"
        parts.append(_section(title, kind, note=_DATA_NOTE * (name == "data")))
    parts += [_section(title, base) for title, base in _BASES.items() if "estimate" in title]
    for name in model_names():
        parts += _model(name, f"{name}.md", find_family(name).tables, find_family(name).sections)
    parts += _model("Your own model", "own-model.md", (), {"numerics": Numerics, "estimate": OwnMoments})
    shared_keys, note = (
        tuple(LikelihoodSettings.model_fields),
        "The keys of `[estimate]` by maximum likelihood apply too.",
    )
    parts.append(_section('`[estimate]` with `method = "ml"`', OwnLikelihood, shared_keys, note))
    parts += [_section('`[estimate]` with `method = "mcmc"`', OwnPosterior), _section("`[simulate]`", Simulate)]
    parts.append(_section("`[axes]`", Span, note=_AXES_NOTE))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
