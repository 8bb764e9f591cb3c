"""Setting a config's keys from outside the file, as `--set key=value` does."""

import copy
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsearch.errors import InputError, suggest

# One part of a key: in quotes, or bare up to the next dot that is not within brackets.
_PART = re.compile(r"""(?:"([^"]*)"|'([^']*)'|((?:[^.\["']|\[[^\]]*\])+))(?:\.|$)""")
_INDEXED = re.compile(r"(\w+)\[(\d+)\]")


def parse_value(text: str) -> Any:
    """Read a value as TOML would. What is no TOML value is text, so that a shell needs no quotes within quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.lstrip().startswith(("[", "{")):
            raise InputError(f"{text} is not a TOML list or table: {error}. Text in it needs quotes.") from None
        return text.strip()


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read texts of the form `key=value`."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value. Write it like --set bootstrap.replications=99.")
        overrides[key.strip()] = parse_value(text)
    return overrides


def _parts(key: str) -> list[str]:
    found = list(_PART.finditer(key))
    if not found or "".join(part[0] for part in found) != key or key.endswith("."):
        raise InputError("this is no key. Write it like params.benefit or counterfactual.subsidy.changes[1].scale.")
    return [next(text for text in part.groups() if text is not None) for part in found]


def _position(entries: list[Any], part: str) -> int:
    names = [str(entry.get("name", "")) if isinstance(entry, dict) else "" for entry in entries]
    if part in names:
        return names.index(part)
    if part.isdecimal() and 1 <= int(part) <= len(entries):
        return int(part) - 1
    known = f" {suggest(part, filter(None, names))}" * any(names)
    raise InputError(f"the list has no entry {part!r}. Give a name, or a position from 1 to {len(entries)}.{known}")


def _assign(holder: Any, parts: list[str], value: Any) -> None:
    part, *rest = parts
    if isinstance(holder, dict) and (indexed := _INDEXED.fullmatch(part)) and isinstance(holder.get(indexed[1]), list):
        part, rest = indexed[1], [indexed[2], *rest]
    if not isinstance(holder, dict | list):
        raise InputError(f"the config has the value {holder!r} where this looks for {part!r}.")
    place: Any = _position(holder, part) if isinstance(holder, list) else part
    if rest:
        _assign(holder[place] if isinstance(holder, list) else holder.setdefault(place, {}), rest, value)
    else:
        holder[place] = value


def _composed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_composed(key): _composed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_composed(item) for item in value]
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def with_overrides(raw: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a parsed config with some keys set. An entry of a list goes by its `name`, or its position from 1."""
    raw = copy.deepcopy(raw)
    for key, value in overrides.items():
        try:
            parts = _parts(_composed(key))
            if parts[0] == "data" and parts[2:] and isinstance(file := raw.get("data", {}).get(parts[1]), str):
                raw["data"][parts[1]] = {"file": file}
            # Labels are compared in composed form, as the file's are. File names stay as typed.
            is_file = parts[0] in ("model", "data", "estimate_from")
            _assign(raw, parts, copy.deepcopy(value) if is_file else _composed(value))
        except InputError as error:
            raise InputError(f"cannot set {key}: {error}") from None
    return raw
