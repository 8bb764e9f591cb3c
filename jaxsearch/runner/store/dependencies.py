"""What each stage depends on, and so which stages an edit outdates.

A run is described by a flat dict of keys such as `params.benefit`, `data.flows` and `counterfactual.subsidy`. A stage
names the keys that it reads, where `params` stands for every key below it.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsearch.models.core.own.inputs import PROGRAM
from jaxsearch.results import record_text
from jaxsearch.runner.config import recorded_values
from jaxsearch.runner.job import Job

Keys = dict[str, Any]

SCENARIO_KINDS = ("counterfactual", "derivative")
_WITHOUT_EFFECT = ("title", "notes", "estimate_from", "execution", "bootstrap.batch_size", "bootstrap.memory_gb")
_AFTER_THE_BASELINE = (*SCENARIO_KINDS, "optimize", "bootstrap", "intervals")
# A limit decides whether a solve ends, and not where. Users are told to raise it when a scenario fails.
_LIMITS = ("numerics.max_iterations",)


def _within(key: str, names: Iterable[str]) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in names)


def flatten(config: Mapping[str, Any], inputs: Mapping[str, str]) -> Keys:
    """Return the keys of a resolved config and of the digests of its inputs. A file counts by its content."""
    keys: Keys = {name: digest for name, digest in inputs.items() if name not in config["data"]}
    for section, value in json.loads(record_text(config)).items():
        if section == "model":
            keys[section] = value.removeprefix("class ").rpartition(":")[2]
        elif section == "data":
            keys |= {f"data.{name}": source | {"file": inputs.get(name)} for name, source in value.items()}
        elif section in SCENARIO_KINDS:
            keys[section] = [scenario["name"] for scenario in value]
            keys |= {f"{section}.{scenario['name']}": scenario for scenario in value}
        elif isinstance(value, dict):
            keys |= {section: True} | {f"{section}.{key}": item for key, item in value.items()}
    return {key: value for key, value in keys.items() if not _within(key, _WITHOUT_EFFECT)}


def digest(content: Any) -> str:
    """Return the SHA-256 digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Dependencies:
    """The keys of a job, and those that each of its results reads."""

    def __init__(self, job: Job) -> None:
        self.job, self.keys = job, flatten(job.config.values.model_dump(), job.inputs)

    def changes(self, config: Mapping[str, Any], inputs: Mapping[str, str]) -> list[str]:
        """Return the keys in which a recorded run differs from this one."""
        old = flatten(recorded_values(self.job.config.family, config), inputs)
        changed = [key for key in self.keys | old if self.keys.get(key) != old.get(key)]
        # A traced program is comparable only within one version of JAX, and it changes with the model's other inputs.
        versions = {keys.get(PROGRAM, "").partition(" ")[0] for keys in (self.keys, old)}
        if len(versions) > 1 or self.of_estimate(key for key in changed if key != PROGRAM):
            return [key for key in changed if key != PROGRAM]
        return changed

    def of_baseline(self, keys: Iterable[str], further: Iterable[str] = ()) -> list[str]:
        """Return those of `keys` that the baseline reads, or that lie within `further`."""
        later, further = (*_AFTER_THE_BASELINE, *self.job.config.family.later), tuple(further)
        return [key for key in keys if not _within(key, later) or _within(key, self.job.study.estimate_reads + further)]

    def of_estimate(self, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` that the estimate reads."""
        return [key for key in self.of_baseline(keys) if key not in _LIMITS]

    @property
    def draw_sections(self) -> tuple[str, ...]:
        """The sections that the bootstrap's parameter draws read, beyond the estimate's."""
        return ("bootstrap", *self.job.study.bootstrap_reads)

    def of_draws(self, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` that a replication's parameters read."""
        ignored = (*_LIMITS, "bootstrap.replications")
        return [key for key in self.of_baseline(keys, self.draw_sections) if key not in ignored]

    def of_scenario(self, name: str, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` that a counterfactual or a derivative reads."""
        search = self.job.config.values.optimize
        own = [f"{kind}.{name}" for kind in SCENARIO_KINDS]
        return self.of_baseline(keys, [*own, "optimize"] if search and search.name == name else own)

    def of_stage(self, stage: str, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` that a stage reads. For the simulation and intervals, that is apart from scenarios."""
        kind, _, name = stage.partition(" ")
        if stage in self.job.study.stages:
            return self.of_baseline(keys, self.job.study.stages[stage].reads)
        if kind in SCENARIO_KINDS:
            return self.of_scenario(name, keys)
        if stage == "estimate":
            return self.of_estimate(keys)
        further = {"inputs": (), "baseline": (), "optimize": ("optimize",), "simulate": ("simulate",)}
        return self.of_baseline(
            keys, (further | {"delta": ("intervals",), "bootstrap": ("intervals", *self.draw_sections)})[stage]
        )
