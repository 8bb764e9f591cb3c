"""Opening a results folder for a job: keeping what still holds, and taking an estimate from another folder."""

import platform
import shutil
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

import jaxsearch
from jaxsearch import progress
from jaxsearch.errors import InputError, listing
from jaxsearch.files import write_whole
from jaxsearch.results import FORMAT_VERSION, RECORD, StoredRun, read_record
from jaxsearch.runner.config import relative_path
from jaxsearch.runner.store.chunks import Chunks
from jaxsearch.runner.store.dependencies import SCENARIO_KINDS, Dependencies, digest
from jaxsearch.runner.store.writer import ESTIMATE_FILE, PARAMETER_DRAWS, Store, make_fingerprint, state_folder

BY_SCENARIO = ("simulate", "bootstrap", "delta")
"""The stages that hold a set of tables for each scenario."""


def _header(needs: Dependencies, folder: Path, continuing: str | None) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "pandas")}
    device, config = jax.local_devices()[0], needs.job.config
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "error": None,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "config": config.values.model_dump(),
        "config_file": relative_path(config.path, folder),
        "fingerprint": make_fingerprint(digest(needs.keys), continuing),
        "inputs": needs.job.inputs,
        "versions": {"jaxsearch": jaxsearch.__version__, "python": platform.python_version()} | libraries,
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.local_device_count()},
        "kept": [],
        "computed": [],
    }


class Earlier:
    """A stored run, set against a job."""

    def __init__(self, folder: Path, needs: Dependencies) -> None:
        self.folder, self.needs, self.record = folder, needs, read_record(folder)
        self.state, self.stages = state_folder(folder, self.record["fingerprint"]), self.record["stages"]
        config, inputs = self.record["config"], self.record["inputs"]
        self.changes = needs.changes(config, inputs)
        self.estimate_changes = needs.of_estimate(self.changes)
        # Draws outlive their [bootstrap] section, so the record holds their settings apart.
        self.draw_settings = self.record.get("draws") or {name: config.get(name) for name in needs.draw_sections}
        self.draw_changes = needs.of_draws(needs.changes(config | self.draw_settings, inputs))
        if estimate := self.stages.get("estimate"):
            estimate.setdefault("version", self.record["versions"]["jaxsearch"])
            estimate.setdefault("level", config["intervals"]["level"])
            # Release 0.1.0 let a table of the model overwrite one of the estimate.
            for name in self.stages.get("baseline", {}).get("tables", ()):
                estimate["tables"].pop(name, None)

    @property
    def has_estimate(self) -> bool:
        """Whether the folder holds a converged estimate. Its record is absent while its tables are being replaced."""
        if entry := self.stages.get("estimate"):
            return bool(entry["converged"] and entry["tables"])
        return (self.state / ESTIMATE_FILE).is_file()

    @property
    def has_draws(self) -> bool:
        """Whether the folder holds replications, finished or not, of a bootstrap that has not failed."""
        if entry := self.stages.get("bootstrap"):
            return entry["converged"]
        return bool(Chunks(self.state / PARAMETER_DRAWS).scan())

    def refuse_losses(self) -> None:
        """Raise an error if running the job here would discard an estimate or a bootstrap."""
        elsewhere, wanted = "Undo that, choose another --out", self.needs.job.config.values.bootstrap
        if self.has_estimate and self.estimate_changes:
            lost, cause = "an estimate", self.estimate_changes
        elif self.has_draws and self.estimate_changes:
            lost, cause = "a bootstrap", self.estimate_changes
        elif self.has_draws and self.draw_changes and (wanted or not (self.state / PARAMETER_DRAWS).is_dir()):
            lost, cause = "a bootstrap", self.draw_changes
            elsewhere += " (where estimate_from can name this folder, to keep the estimate)" * self.has_estimate
        else:
            return
        raise InputError(
            f"{self.folder} holds {lost} from another config or other data: {differences(cause)}. Nothing was "
            f"changed. {elsewhere}, or start anew with --force."
        )

    def require_estimate(self) -> None:
        """Raise an error unless the folder holds the job's estimate, whole."""
        entry, path = self.stages.get("estimate", {}), self.needs.job.config.path
        if not entry.get("converged") or not self.needs.job.study.estimator:
            raise InputError(f"{self.folder} holds no converged estimate of {path}.")
        if self.estimate_changes:
            raise InputError(
                f"{self.folder} holds no converged estimate of {path} and its present data: "
                f"{differences(self.estimate_changes)}. To move a parameter from its estimate, use a counterfactual."
            )
        if not (self.state / ESTIMATE_FILE).is_file():
            raise InputError(f"{self.state / ESTIMATE_FILE} is missing. Copy the results folder whole, with `state`.")


def differences(keys: list[str]) -> str:
    """Say which keys differ. A section that came or went stands for the keys in it."""
    whole = [key for key in keys if key not in SCENARIO_KINDS]
    named = [key for key in whole if "." not in key or key.partition(".")[0] not in whole] or keys
    return f"{listing(named)} {'differs' if len(named) == 1 else 'differ'}"


def open_store(folder: Path, needs: Dependencies, force: bool) -> Store:
    """Return the folder with the job's config in its record, and with only the results that hold for that config."""
    kept: dict[str, Any] = {"stages": {}, "files": []}
    continuing = None
    if (folder / RECORD).exists() and force:
        store = Store(folder, read_record(folder))
        store.clear()
    elif (folder / RECORD).exists():
        earlier = Earlier(folder, needs)
        earlier.refuse_losses()
        store, wanted = Store(folder, earlier.record), needs.job.config.values.bootstrap
        _drop_outdated(store, earlier)
        if earlier.estimate_changes:
            shutil.rmtree(store.state, ignore_errors=True)
        elif wanted and earlier.draw_changes:
            for name in (PARAMETER_DRAWS, "outcomes"):
                shutil.rmtree(store.state / name, ignore_errors=True)
        continuing = None if earlier.estimate_changes else store.record["fingerprint"]
        kept = {"stages": store.stages, "files": store.files.names, "draws": earlier.draw_settings}
    record = _header(needs, folder, continuing) | kept
    if needs.job.config.values.bootstrap:
        record["draws"] = {name: record["config"][name] for name in needs.draw_sections}
    store = Store(folder, record)
    store.claim_report()
    return store


def _drop_outdated(store: Store, earlier: Earlier) -> None:
    needs, planned = earlier.needs, earlier.needs.job.stage_names()
    gone = []
    for name, entry in store.stages.items():
        if name not in planned:
            reason = "removed, since the config no longer has it"
        elif keys := needs.of_stage(name, earlier.changes):
            reason = f"outdated, since {differences(keys)}"
        elif entry.get("version") != jaxsearch.__version__ and name not in ("estimate", "bootstrap"):
            reason = "outdated, since another version of jaxsearch computed it"
        else:
            continue
        gone.append(name)
        if name != "inputs":
            progress.say(f"{name}: {reason}")
    if gone or earlier.changes:
        store.withdraw_report()
    holding = [name.partition(" ")[2] for name in store.stages if _is_scenario(name) and name not in gone]
    for name in BY_SCENARIO:
        if name in store.stages:
            _keep_scenarios(name, store.stages[name], holding)
    store.drop(gone)


def _is_scenario(stage: str) -> bool:
    return stage.partition(" ")[0] in SCENARIO_KINDS


def scenario_of(stage: str, table: str) -> str | None:
    """Return the scenario of a table such as `subsidy/careers` or `delta/subsidy.cities`. The baseline is None."""
    name, mark, _ = table.partition("/") if stage == "simulate" else table.partition("/")[2].partition(".")
    return name if mark else None


def _keep_scenarios(stage: str, entry: dict[str, Any], holding: list[str]) -> None:
    tables = {name: x for name, x in entry["tables"].items() if scenario_of(stage, name) in (None, *holding)}
    covered = [name for name in entry.get("scenarios", ()) if name in holding]
    if len(tables) < len(entry["tables"]) or len(covered) < len(entry.get("scenarios", ())):
        entry |= {"tables": tables, "scenarios": covered, "trimmed": True}


def take_estimate(store: Store, source: Earlier) -> None:
    """Copy what the store lacks of another folder's estimate, and of its parameter draws if they are the job's."""
    source.require_estimate()
    if not (store.finished("estimate") and (store.state / ESTIMATE_FILE).is_file()):
        stored = StoredRun(source.folder, source.record).tables
        tables = {name: stored[name] for name in source.stages["estimate"]["tables"]}
        replace_estimate(store, (source.state / ESTIMATE_FILE).read_bytes())
        origin = {"taken_from": relative_path(source.folder, store.folder)}
        store.commit("estimate", source.stages["estimate"] | origin, tables)
        progress.say(f"estimate: taken from {source.folder}")
    if source.needs.job.config.values.bootstrap and not source.draw_changes:
        Chunks(store.state / PARAMETER_DRAWS).take_parameters(Chunks(source.state / PARAMETER_DRAWS))


def replace_estimate(store: Store, content: bytes) -> None:
    """Store an estimate's arrays, after dropping every stage that was computed from other ones."""
    path = store.state / ESTIMATE_FILE
    if not (path.is_file() and path.read_bytes() == content):
        store.withdraw_report()
        store.drop([name for name in store.stages if name != "inputs"])
        write_whole(path, content)
