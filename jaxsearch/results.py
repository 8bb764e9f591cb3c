"""The format of a results folder, and reading one."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsearch.errors import InputError, suggest

FORMAT_VERSION = 1
RECORD, REPORT = "run.json", "report.html"

# One part of a path that we write. It cannot be `..`, start a hidden file, or name a drive or another separator.
PATH_PART = r"[^./\\:\x00][^/\\:\x00]*"
_OWN_FILE = re.compile(rf"report\.html|latex/{PATH_PART}\.tex|tables(/{PATH_PART}){{1,2}}\.csv")

# Text that a spreadsheet would run as a formula, after any apostrophes. A plain number, such as a code -1, is not.
_FORMULA = r"'*(?![+-]\d+$)[=+\-@\t\r]"
# pandas reads floats exactly by default from 3.1 on, where asking for it is deprecated.
_EXACT_FLOATS = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}


def table_path(name: str) -> str:
    """Return where a table lies within a results folder."""
    return f"tables/{name}.csv"


def text_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that hold identifiers or other text."""
    return [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]


def table_text(table: pd.DataFrame) -> str:
    """Write a table as CSV at full precision, with an apostrophe before any text that looks like a formula."""
    guarded = {name: table[name].str.replace(f"^(?={_FORMULA})", "'", regex=True) for name in _risky(table, _FORMULA)}
    return table.assign(**guarded).to_csv(index=False, lineterminator="\n")


def _risky(table: pd.DataFrame, pattern: str) -> list[str]:
    match = re.compile(pattern).match
    return [
        name
        for name in text_columns(table)
        if any(isinstance(x, str) and match(x) for x in table[name].unique().tolist())
    ]


def record_text(record: Mapping[str, Any]) -> str:
    """Write a run's record as strict JSON, in which NaN is null and an infinity is a string."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(record), indent=1, ensure_ascii=False, default=str) + "\n"


def read_record(folder: Path) -> dict[str, Any]:
    """Read the `run.json` of a results folder."""
    path = folder / RECORD
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = int(record["format_version"])
    except FileNotFoundError:
        raise InputError(f"{folder} has no {RECORD}. Give the folder that `jaxsearch run` wrote.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a jaxsearch record, or is damaged. Choose another folder.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this jaxsearch reads up to {FORMAT_VERSION}. Upgrade it.")
    try:
        damage = _damage(record)
    except (KeyError, TypeError, AttributeError):
        damage = "it lacks a part that every record has"
    if damage:
        raise InputError(f"{path} is damaged: {damage}. Restore it, or choose another folder.")
    return record


def _damage(record: dict[str, Any]) -> str | None:
    """Say what is wrong with a record. It may come from anyone, and its names become paths that we write or remove."""
    if not re.fullmatch("[0-9a-f]{64}", record["fingerprint"]):
        return "its fingerprint is not 64 hexadecimal digits"
    tables = [table_path(name) for stage in record["stages"].values() for name in stage["tables"].keys()]  # noqa: SIM118
    if foreign := [name for name in record["files"] + tables if not _OWN_FILE.fullmatch(name)]:
        return f"it lists {foreign[0]!r}, which is no file that jaxsearch writes"
    parts = [record["config"]["data"], record["config"]["intervals"], record["inputs"], record["versions"]]
    return None if all(isinstance(part, dict) for part in parts) else "a part of it is not a table of keys"


class Tables(Mapping[str, pd.DataFrame]):
    """The tables of a run, read when asked for. Those of a scenario are named like `subsidy/cities`."""

    def __init__(self, folder: Path, text: Mapping[str, list[str]], prefix: str = "") -> None:
        self._folder, self._stored = folder, {name.removeprefix(prefix): name for name in text}
        self._text = {name.removeprefix(prefix): columns for name, columns in text.items()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._text:
            raise KeyError(f"There is no table {name!r}. {suggest(name, self._text)}")
        path = self._folder / table_path(self._stored[name])
        if not path.is_file():
            raise InputError(f"{path} is missing. Run the config again to restore it.")
        text = dict.fromkeys(self._text[name], str)
        table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""], **_EXACT_FLOATS)
        for column in _risky(table, f"'{_FORMULA}"):
            table[column] = table[column].str.replace(f"^'(?={_FORMULA})", "", regex=True)
        return table

    def __contains__(self, name: object) -> bool:
        return name in self._text

    def __iter__(self) -> Iterator[str]:
        return iter(self._text)

    def __len__(self) -> int:
        return len(self._text)

    def __repr__(self) -> str:
        return f"Tables({list(self)})"


@dataclass(frozen=True)
class StoredRun:
    """What can be read from a results folder without its model or its data."""

    folder: Path
    record: dict[str, Any]
    """The contents of `run.json`."""

    @property
    def tables(self) -> Tables:
        """Every table as a DataFrame, by name."""
        stages = self.record["stages"].values()
        return Tables(self.folder, {name: text for stage in stages for name, text in stage["tables"].items()})

    @property
    def converged(self) -> bool:
        """Whether every stage that the config asks for has finished and converged."""
        return self.record["status"] == "done"

    @property
    def warnings(self) -> list[str]:
        """What a reader of the tables has to know."""
        return self.record["warnings"]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.folder)!r}, status={self.record['status']!r})"


def qualified(stage: str, table: str) -> str:
    """Return the name under which a stage stores a table whose plain name is taken."""
    folder, mark, name = table.rpartition("/")
    return f"{folder}{mark}{stage}.{name}"


def stage_tables(run: StoredRun, stage: str) -> Tables:
    """Return the tables of one stage, by the names that it gave them."""
    return Tables(run.folder, run.record["stages"].get(stage, {}).get("tables", {}), qualified(stage, ""))
