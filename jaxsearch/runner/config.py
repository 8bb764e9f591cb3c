"""Reading a config, with errors that name the key."""

import hashlib
import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError, create_model

from jaxsearch.data.tables import Source
from jaxsearch.errors import InputError, suggest
from jaxsearch.files import file_hash
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.models.core.family import Family, find_family, model_names
from jaxsearch.models.core.scenarios import Change, Selection
from jaxsearch.models.core.study import Inputs
from jaxsearch.settings import Settings

_RESERVED_NAMES = ("bootstrap", "delta", "baseline")


def _folder_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w+-]{0,63}", name) or name.casefold() in _RESERVED_NAMES:
        raise ValueError(f"it names a folder, so use letters, digits, _, + and -, and none of {_RESERVED_NAMES}")
    return name


Name = Annotated[str, AfterValidator(_folder_name)]


class DataFile(Settings):
    """A table's file, with the settings that settle what it leaves ambiguous."""

    file: str
    columns: dict[str, str] = {}
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None


class Counterfactual(Settings):
    """Changes that apply in order to the baseline."""

    name: Name
    changes: list[Change] = Field(min_length=1)


class Derivative(Selection):
    """d outcome / d log(param), with the selected entries moving together."""

    name: Name


class Intervals(Settings):
    """Which intervals to compute, by bootstrap or else by the delta method."""

    level: float = Field(default=0.95, gt=0, lt=1)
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


class _Shared(Settings):
    model: str
    title: str | None = None
    notes: list[str] = []
    data: dict[str, Annotated[DataFile, BeforeValidator(lambda x: {"file": x} if isinstance(x, str) else x)]] = {}
    counterfactual: list[Counterfactual] = []
    derivative: list[Derivative] = []
    bootstrap: BootstrapSettings | None = None
    intervals: Intervals = Intervals()
    execution: Execution = Execution()


@dataclass(frozen=True)
class Config:
    """A validated config. `values` has the shared sections and the model's own."""

    path: Path
    family: Family
    values: Any

    def section(self, name: str) -> Any:
        """Return a section, or None if the config or the model lacks it."""
        return getattr(self.values, name, None)

    def file(self, table: str) -> Path:
        """Return the file of a table."""
        return self.path.parent / Path(self.values.data[table].file.replace("\\", "/")).expanduser()

    def inputs(self) -> Inputs:
        """Return what the model reads."""
        sources = {
            name: Source(self.file(name), **entry.model_dump(exclude={"file"}))
            for name, entry in self.values.data.items()
        }
        return Inputs(sources, self.values)

    def input_hashes(self) -> dict[str, str]:
        """Return the digest of each table's file."""
        return {name: file_hash(self.file(name)) for name in self.values.data}

    def fingerprint(self) -> str:
        """Return a digest of the data and of every setting that a stored result depends on."""
        neutral: Any = {
            "title": True,
            "notes": True,
            "execution": True,
            "bootstrap": {"replications", "batch_size", "memory_gb"},
            "data": {"__all__": {"file"}},
        }
        content = [self.values.model_dump(exclude=neutral, exclude_defaults=True), self.input_hashes()]
        return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def schema(family: Family) -> type[Settings]:
    """Return the settings of a whole config of this model."""
    always = ("params", "numerics")
    sections: dict[str, Any] = {
        name: (kind, Field({}, validate_default=True)) if name in always else (kind | None, None)
        for name, kind in family.sections.items()
    }
    return create_model("Config", __base__=_Shared, **sections)


def read_config(path: str | Path) -> Config:
    """Read and validate a config file, without reading its tables."""
    path = Path(path)
    raw = _parse(path)
    try:
        if not isinstance(raw.get("model"), str):
            raise InputError(f'it has no model = "..." line above its first section. {suggest("", model_names())}')
        family = find_family(raw["model"])
        kind = schema(family)
        try:
            config = Config(path, family, kind.model_validate(raw))
        except ValidationError as error:
            raise InputError("\n  ".join(_explain(kind, problem) for problem in error.errors()[:5])) from None
        _check_links(config)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config


def _parse(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Text needs straight quotes, and paths take /.") from None


def _explain(kind: type[BaseModel], problem: Mapping[str, Any]) -> str:
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    if problem["type"] == "extra_forbidden":
        for part in problem["loc"][:-1]:
            if part in kind.model_fields:
                kind = _section_in(kind.model_fields[part].annotation) or kind
        return f"unknown key {place}. {suggest(problem['loc'][-1], kind.model_fields)}"
    if problem["type"] == "missing":
        return f"{place} is missing."
    if problem["type"] == "list_type" and isinstance(problem["input"], dict) and len(problem["loc"]) == 1:
        return f"write [[{place}]], with double brackets."
    shown = "" if isinstance(problem["input"], dict) else f" is {problem['input']!r}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{place}{shown}: {reason}."


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _check_links(config: Config) -> None:
    values = config.values
    tables = config.family.tables
    for name in values.data:
        if name not in tables:
            raise InputError(f"unknown table data.{name}. {suggest(name, tables)}")
        if not config.file(name).is_file():
            raise InputError(f"data.{name} is {config.file(name)}, which is not a file. Paths start at the config.")
    names = [scenario.name.casefold() for scenario in (*values.counterfactual, *values.derivative)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"two counterfactuals or derivatives are named {name!r}. Rename one.")
