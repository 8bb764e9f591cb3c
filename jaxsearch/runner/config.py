"""Reading a config, with errors that name the key."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, create_model

from jaxsearch.data.tables import Source
from jaxsearch.data.text import decode
from jaxsearch.errors import InputError, suggest
from jaxsearch.files import file_hash
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.models.core.family import Family, find_family, model_names
from jaxsearch.models.core.own.family import custom_family
from jaxsearch.models.core.own.model import FixedPointModel
from jaxsearch.models.core.scenarios.changes import Change, Name, Selection
from jaxsearch.models.core.scenarios.measures import Total
from jaxsearch.models.core.scenarios.policy import Optimize
from jaxsearch.models.core.study import Inputs
from jaxsearch.results import read_record
from jaxsearch.runner.overrides import with_overrides
from jaxsearch.runner.plugins import checked_class, code_digest, find_class
from jaxsearch.settings import Settings


class DataFile(Settings):
    """A table's file, with the settings that settle what it leaves ambiguous."""

    file: str
    """The path, from the config's folder."""
    columns: dict[str, str | list[str]] = {}
    """Your name for each column, by jaxsearch's. An empty one declares it absent; a list joins identifiers."""
    sheet: str | None = None
    """The Excel sheet, when several fit."""
    encoding: str | None = None
    """Any Python codec. A byte-order mark overrides it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    date_format: str | None = None
    """A `strptime` format for every date written as text."""
    member: str | None = None
    """The file in a zip archive, or the data frame in an R workspace, when several fit."""
    missing: list[str] | None = None
    """The texts that mean a missing identifier. With [], NA is a name like any other."""
    codes: Literal["numbers", "text"] | None = None
    """Whether 01001, 1001 and 1001.0 in one column are the same identifier ("numbers") or three ("text")."""
    value_labels: bool = True
    """false reads the codes of a Stata or SPSS file, and not their labels."""
    rows: str | None = None
    """The file is a wide matrix, and each row is one of these, such as "origin" or "workplace"."""
    values: str | None = None
    """The column that the cells of the matrix fill, if the table has several."""
    constants: dict[str, str | float] = {}
    """Columns that the file lacks, each with its value in every row."""


class Counterfactual(Settings):
    """Changes that apply in order to the baseline."""

    name: Name
    """The folder of its tables."""
    changes: list[Change] = Field(min_length=1)
    """The changes to parameters, applied in order."""


class Derivative(Selection):
    """d outcome / d log(param), with the selected entries moving together."""

    name: Name
    """The folder of its tables."""
    jacobian: list[Total] = []
    """Outcomes to differentiate in each selected entry on its own as well, for the table `jacobian`."""


class Intervals(Settings):
    """Which intervals to compute, by bootstrap or else by the delta method."""

    level: float = Field(default=0.95, gt=0, lt=1)
    """The nominal coverage."""
    tables: list[str] | None = None
    """The outcome tables that get intervals, in the baseline and each scenario. The default is all; [] is none."""


class Execution(Settings):
    """Where the bootstrap runs. Nothing here changes a result."""

    executor: Literal["inline", "local", "slurm"] = "inline"
    """This process, worker processes on this machine, or a Slurm job array."""
    devices: int | None = Field(default=None, ge=1)
    """Devices for each process. The default is every accelerator, or on CPU one for each core."""
    jobs: int = Field(default=2, ge=1)
    """Worker processes, or tasks of the job array."""
    timeout_minutes: int = Field(default=60, ge=1)
    """The time limit of each job."""
    slurm: dict[str, Any] = {}
    """submitit's Slurm parameters, such as partition, cpus_per_task, gpus_per_node and mem."""


class Shared(Settings):
    """What the config of any model may hold."""

    model: str
    """A bundled model, one that a package registers, or your own as `file.py:Class`."""
    title: str | None = None
    """The report's heading."""
    notes: list[str] = []
    """Sentences for the top of the report."""
    estimate_from: str | None = None
    """A results folder whose estimate to use. It also gives the keys of that estimation which this config omits."""
    data: dict[str, Annotated[DataFile, BeforeValidator(lambda x: {"file": x} if isinstance(x, str) else x)]] = {}
    counterfactual: list[Counterfactual] = []
    derivative: list[Derivative] = []
    optimize: Optimize | None = None
    bootstrap: BootstrapSettings | None = None
    intervals: Intervals = Intervals()
    execution: Execution = Execution()


@dataclass(frozen=True)
class Config:
    """A validated config. `values` has the shared sections and the model's own."""

    path: Path
    family: Family
    values: Any
    code: str | None = None
    """The digest of the code of a user's model."""
    warnings: tuple[str, ...] = ()
    """What had to be guessed in reading the file."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """The keys that were set from outside the file."""
    own: type[FixedPointModel] | None = None
    """The class of a user's model."""

    def section(self, name: str) -> Any:
        """Return a section, or None if the config or the model lacks it."""
        return getattr(self.values, name, None)

    def anchored(self) -> "Config":
        """Return this config with a path that holds when the working folder changes."""
        return replace(self, path=self.path.absolute())

    def file(self, table: str) -> Path:
        """Return the file of a table."""
        return _beside(self.path, self.values.data[table].file)

    @property
    def estimate_folder(self) -> Path | None:
        """The results folder that the estimate is taken from."""
        return _beside(self.path, self.values.estimate_from) if self.values.estimate_from else None

    def inputs(self) -> Inputs:
        """Return what the model reads."""
        sources = {
            name: Source(self.file(name), **entry.model_dump(exclude={"file"}))
            for name, entry in self.values.data.items()
        }
        return Inputs(sources, self.values)

    def input_hashes(self) -> dict[str, str]:
        """Return the digest of each table's file, and of a user's model."""
        hashes = {name: file_hash(self.file(name)) for name in self.values.data}
        return hashes | ({"model code": self.code} if self.code else {})


def _beside(config: Path, name: str) -> Path:
    return config.parent / Path(name.replace("\\", "/")).expanduser()


def relative_path(path: Path, start: Path) -> str:
    """Return the way from a folder to a path, which holds when both are moved together."""
    try:
        return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()
    except ValueError:
        return path.resolve().as_posix()


def schema(family: Family) -> type[Settings]:
    """Return the settings of a whole config of this model."""
    always = ("params", "numerics")
    sections: dict[str, Any] = {
        name: (kind, Field({}, validate_default=True)) if name in always else (kind | None, None)
        for name, kind in family.sections.items()
    }
    return create_model("Config", __base__=Shared, **sections)


def recorded_values(family: Family, recorded: Mapping[str, Any], defaults: bool = True) -> dict[str, Any]:
    """Return the config of a stored run with the keys added since, or without any key that has its default."""
    try:
        return schema(family).model_validate(recorded).model_dump(exclude_defaults=not defaults)
    except ValidationError:
        return dict(recorded)


def read_config(
    path: str | Path,
    model: type[FixedPointModel] | None = None,
    overrides: Mapping[str, Any] | None = None,
    like: Config | None = None,
) -> Config:
    """Read and validate a config file, without reading its tables. `model` takes the place of its `model` line.

    If `like` names the same model, its class is used again, and so are the programs compiled for it.
    """
    path = Path(path)
    raw, warnings = _parse(path)
    try:
        raw = with_overrides(raw, overrides or {})
        if model is not None:
            raw["model"] = f"class {checked_class(model).__name__}"
        elif not isinstance(raw.get("model"), str):
            raise InputError(f'it has no model = "..." line above its first section. {suggest("", model_names())}')
        own = like.own if like and like.values.model == raw["model"] else model
        own = own or (None if raw["model"] in model_names() else find_class(raw["model"], path.parent))
        recorded = _source_config(raw, path)
        family = (
            custom_family(own, estimate_method(raw) or estimate_method(recorded)) if own else find_family(raw["model"])
        )
        raw |= _inherited(raw, family, recorded)
        code = code_digest(own) if own else None
        config = checked_config(Config(path, family, raw, code, warnings, dict(overrides or {}), own))
        if model and config.values.execution.executor != "inline":
            raise InputError('worker processes find a model by its name. Write model = "file.py:Class" in the config.')
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    return config


def checked_config(unchecked: Config) -> Config:
    """Validate a config whose `values` are still a dict."""
    kind = schema(unchecked.family)
    try:
        config = replace(unchecked, values=kind.model_validate(unchecked.values))
    except ValidationError as error:
        raise InputError("\n  ".join(_explain(kind, problem) for problem in error.errors()[:5])) from None
    _check_links(config)
    return config


def estimate_method(config: Mapping[str, Any]) -> Any:
    """Return the `method` of an unvalidated config's `[estimate]`, or None."""
    return section.get("method") if isinstance(section := config.get("estimate"), dict) else None


def _source_config(raw: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Return the config recorded in the folder that `estimate_from` names, if there is one."""
    if not isinstance(source := raw.get("estimate_from"), str):
        return {}
    try:
        recorded = read_record(_beside(path, source))["config"]
    except InputError as error:
        raise InputError(f"estimate_from: {error}") from None
    if recorded["model"] != raw["model"] and {recorded["model"], raw["model"]} & set(model_names()):
        raise InputError(f"estimate_from: {source} holds results of the model {recorded['model']!r}.")
    return recorded


def _inherited(raw: Mapping[str, Any], family: Family, recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sections that an estimate depends on, filled up from the config that it was made with."""
    recorded = recorded_values(family, recorded, defaults=False)
    names = [name for name in family.sections if name not in (*family.later, "bootstrap")]
    return {
        name: recorded[name] | raw.get(name, {})
        for name in names
        if isinstance(recorded.get(name), dict) and isinstance(raw.get(name, {}), dict)
    }


_STRAY_SPACE = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*'|#[^\n]*)|\xa0""", re.DOTALL)


def _parse(path: Path) -> tuple[dict[str, Any], tuple[str, ...]]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    text, warnings = decode(content, str(path), "save the config as UTF-8.")
    # Text copied from a web page has no-break spaces, which TOML allows only in strings and comments.
    text = _STRAY_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        # Labels are compared in composed form, as the tables' are. File names stay as typed.
        files = {key: value for key, value in tomllib.loads(text).items() if key in ("model", "data", "estimate_from")}
        return tomllib.loads(unicodedata.normalize("NFC", text)) | files, warnings
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Text needs straight quotes, and paths take /.") from None


def _explain(kind: type[BaseModel], problem: Mapping[str, Any]) -> str:
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    if problem["type"] == "extra_forbidden":
        for part in problem["loc"][:-1]:
            if part in kind.model_fields:
                kind = section_in(kind.model_fields[part].annotation) or kind
        return f"unknown key {place}. {suggest(problem['loc'][-1], kind.model_fields)}"
    if problem["type"] == "missing":
        return f"{place} is missing."
    if problem["type"] == "list_type" and isinstance(problem["input"], dict) and len(problem["loc"]) == 1:
        return f"write [[{place}]], with double brackets."
    shown = "" if isinstance(problem["input"], dict) else f" is {problem['input']!r}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{place}{shown}: {reason}."


def section_in(annotation: Any) -> type[BaseModel] | None:
    """Return the section that a field holds, alone, in a list or by name."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def _check_links(config: Config) -> None:
    values = config.values
    tables = config.family.tables
    for name in values.data:
        if name not in tables:
            raise InputError(f"unknown table data.{name}. {suggest(name, tables)}")
        if not config.file(name).is_file():
            raise InputError(f"data.{name} is {config.file(name)}, which is not a file. Paths start at the config.")
    names = [
        scenario.name.casefold()
        for scenario in (*values.counterfactual, *values.derivative, values.optimize)
        if scenario
    ]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"two counterfactuals, derivatives or policy searches are named {name!r}. Rename one.")
