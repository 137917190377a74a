"""Reads a sweep file into the runs that it stands for."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.experiments.evaluation import TEST_SEED
from sb3_rws.tasks.catalog import TASKS, DatasetName, task_of
from sb3_rws.tasks.experts import BuiltInExpert
from sb3_rws.zoo import HYPERPARAMS

DEFAULTS: dict[str, Any] = {
    "algos": None,
    "tasks": None,
    "datasets": ["expert-0.5"],
    "seeds": [0],
    "params": {},
    "variants": {"": {}},
    "config": None,
    "test_episodes": 100,
    "test_seed": TEST_SEED,
    "curve_points": 4,
}
_KINDS = {
    "algos": list,
    "tasks": list,
    "datasets": list,
    "seeds": list,
    "params": dict,
    "variants": dict,
    "test_episodes": int,
    "test_seed": int,
    "curve_points": int,
}


@dataclass(frozen=True)
class Run:
    """One agent trained once."""

    algo: str
    task: str
    dataset: str
    variant: str
    seed: int
    hyperparams: dict[str, Any]
    test_episodes: int
    test_seed: int
    curve_points: int

    @property
    def key(self) -> str:
        """Identifies the run in a results file. A new expert, or a change to a default that it uses, makes it another run."""
        settings = _merged(_class_defaults(self.algo), self.hyperparams)
        identity = json.dumps([asdict(self) | {"hyperparams": settings}, _expert_of(self.dataset)], default=str)
        canonical = json.dumps(json.loads(identity, parse_int=float), sort_keys=True)  # 10 and 10.0 are one setting
        return hashlib.sha256(canonical.encode()).hexdigest()[:12]

    def __str__(self) -> str:
        return " ".join(filter(None, [self.algo, self.variant, self.dataset, f"seed {self.seed}"]))


def _class_defaults(algo: str) -> dict[str, Any]:
    def of(kind: Any) -> dict[str, Any]:
        return {name: getattr(kind, name) for name in kind.setting_rules()} if kind else {}

    agent = ALGORITHMS[algo]
    weighting = of(agent.weighting_class) | agent.weighting_defaults
    return of(agent) | {"policy_kwargs": agent.policy_defaults, "weighting_kwargs": weighting}


@cache
def _expert_of(dataset: str) -> str | None:
    name = None if Path(dataset).exists() else DatasetName.parse(dataset)
    return None if name is None else BuiltInExpert(name.task).fingerprint


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold a YAML mapping")
    return content


def zoo_hyperparams(algo: str, task: str, config: Path | None = None) -> dict[str, Any]:
    """What ``rl_zoo3.train --algo <algo> --env <task>`` would use."""
    if algo not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm '{algo}'. There are: {', '.join(ALGORITHMS)}")
    entries = _read_yaml(config or HYPERPARAMS / f"{algo}.yml")
    if task not in entries and "default" not in entries:
        raise ValueError(f"{config} has neither an entry for {task} nor a default")
    return entries.get(task) or entries["default"]


def _merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later layers win, and nested dicts such as ``policy_kwargs`` are merged too."""
    merged: dict[str, Any] = {}
    for name, value in (item for layer in layers for item in layer.items()):
        merged[name] = merged[name] | value if isinstance(value, dict) and isinstance(merged.get(name), dict) else value
    return merged


def read_grid(path: Path) -> list[Run]:
    """Every run of a sweep file once, in the file's order."""
    shared = _read_yaml(path)
    blocks = shared.pop("grids", [{}])
    if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
        raise ValueError(f"{path}: grids must be a list of mappings")
    runs = (run for block in blocks for run in _block_runs(path, DEFAULTS | shared | block))
    return list({run.key: run for run in runs}.values())


def _block_runs(path: Path, block: dict[str, Any]) -> Iterator[Run]:
    if unknown := block.keys() - DEFAULTS.keys():
        raise ValueError(f"{path}: unknown keys {sorted(unknown)}. The keys are grids, {', '.join(DEFAULTS)}.")
    for name, kind in _KINDS.items():
        if not isinstance(block[name], kind):
            raise ValueError(f"{path}: {name} must be a {kind.__name__}, not {block[name]!r}")
    config = block["config"] and path.parent / block["config"]
    for task, dataset, seed, algo, variant in product(
        *(block[name] for name in ("tasks", "datasets", "seeds", "algos", "variants"))
    ):
        if str(dataset).startswith("expert-") and not Path(dataset).exists():
            if task_of(task) is None:
                raise ValueError(f"{path}: '{task}' is none of the tasks {', '.join(TASKS)}, so name its datasets")
            dataset = f"{task_of(task)}/{dataset}"
        hyperparams = _merged(zoo_hyperparams(algo, task, config), block["params"], block["variants"][variant] or {})
        yield Run(
            algo,
            task,
            dataset,
            str(variant),
            seed,
            hyperparams,
            block["test_episodes"],
            block["test_seed"],
            block["curve_points"],
        )
