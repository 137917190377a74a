"""The names and import paths of earlier releases, and what each is today. No other module knows of them."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

#: Classes, functions, attributes and keywords. One with a module in front had that name only there.
NAMES = {
    **dict.fromkeys(
        ("Adapting", "DatasetUser", "FineTuning", "OfflineLoop", "Planning", "ReleasedHooks", "SafeSaving"), "OfflineAlgorithm"
    ),
    "ClimbingAgent": "DDPGBCAgent",
    "climbing_loss": "ddpg_bc_loss",
    "sb3_rws.data.formats.minari_folder.read": "read_folder",
    "sb3_rws.experiments.estimates.MAX_DISAGREEMENT": "MAX_WIDTH",
    "data_traits": "data_statistics",
    "DataTraits": "DataStatistics",
    "Eyes": "PictureEncoder",
    "eyes": "picture_encoder",
    "eyes_for": "picture_encoder_for",
    "focus_goals": "goal_mask",
    "focused_columns": "goal_mask_columns",
    "is_pulled": "uses_q_weight",
    "leap": "stride",
    "LEAP_TO_STEP": "JUMP_TO_STEP",
    "leaps": "jumps",
    "Lots": "RandomNumbers",
    "lots": "random_numbers",
    "picture_steps": "encoder_steps",
    "priced": "with_edge_costs",
    "pull": "q_weight",
    "REPRICING_GROWTH": "GRAPH_REFRESH_GROWTH",
    "seen": "encode_dataset",
    "train_to_see": "pretrain",
    "traits": "statistics",
    "traits_of": "statistics_of",
    "uphill": "q_term",
    "WithPull": "WithQWeight",
}
#: For each module that is gone or has lost names, the modules that have them now.
MODULES = {
    "algorithms.base": "core.agent",
    "algorithms.data_source": "core.data_source core.agent",
    "algorithms.interrupts": "core.interrupts",
    "algorithms.loop": "core.loop core.agent",
    "algorithms.persistence": "core.saving core.agent",
    "algorithms.policies": "core.policy",
    "algorithms.rws": "core.rws",
    "core.adapting": "core.agent",
    "core.data_source": "core.agent",
    "core.fine_tuning": "core.agent",
    "core.loop": "core.agent",
    "core.persistence": "core.saving core.agent",
    "core.planning": "planning.edge_costs core.agent",
    "core.pulling": "core.q_weight",
    "core.reference": "",
    "core.released_hooks": "core.agent",
    "core.step": "core.learner",
    "data.ends": "",
    **{f"data.formats.{name}": "data.storage" for name in ("csv_log", "hdf5", "minari_folder", "native", "npz", "pickled")},
    "data.layouts": "data.formats.arrays",
    "experiments.callbacks": "fitting.estimate_callback",
    "experiments.checkpoints": "core.checkpoints",
    "experiments.dataset_summary": "fitting.dataset_summary",
    "experiments.dynamics": "fitting.dynamics",
    "experiments.estimates": "fitting.estimates fitting.simulator",
    "experiments.fit_page": "fitting.page fitting.html",
    "experiments.fitting": "fitting.fit",
    "experiments.plots": "files",
    "experiments.statistics": "statistics",
    "loading": "data.loading",
    "networks.cnn": "",
    "networks.encoder": "sampling.inputs",
    "networks.eyes": "networks.picture_encoder",
    "policies": "",
    "policies.edge_costs": "planning.edge_costs",
    "policies.flat": "core.policy",
    "policies.graph": "planning.graph acting.planner",
    "policies.hierarchical": "core.policy",
    "policies.memory": "acting.memory",
    "policies.planner": "planning.planner acting.planner",
    "sampling.advantage": "weightings.advantage",
    "sampling.compatibility": "envs.spaces",
    "sampling.density": "weightings.density",
    "sampling.env_access": "envs.access",
    "sampling.focus": "sampling.goal_mask",
    "sampling.goals": "",
    "sampling.gofar": "weightings.gofar",
    "sampling.plug_in": "weightings.plug_in",
    "sampling.reachability": "weightings.reachability",
    "sampling.rewards": "envs.goal_tests",
    "sampling.traits": "sampling.data_statistics",
    "sampling.weighting": "weightings.base",
    "tasks.offline_env": "envs.offline",
}


def renamed(values: Mapping[str, Any], names: Mapping[str, str] = NAMES) -> dict[str, Any]:
    """Return ``values`` under today's names. Of a value under both names, the one under the earlier counts."""
    return {names.get(name, name): values[name] for name in sorted(values, key=names.__contains__)}


def with_aliases(kind: Class) -> Class:
    """Let a class's attributes and keywords be read, set, passed and overridden under their earlier names."""
    for old, new in NAMES.items():
        if old in vars(kind) and hasattr(kind, new):
            setattr(kind, new, vars(kind)[old])
    for name, member in list(vars(kind).items()):
        parameters = inspect.signature(member).parameters if inspect.isfunction(member) else ()
        if keywords := {old: new for old, new in NAMES.items() if new in parameters and old not in parameters}:
            setattr(kind, name, _taking(keywords, member))
    for old, new in NAMES.items():
        if new in vars(kind) or new in inspect.get_annotations(kind):
            # A method is bound as it is, so that an override can call super() by the earlier name.
            setattr(kind, old, vars(kind)[new] if inspect.isfunction(vars(kind).get(new)) else _Alias(new))
    return kind


def _taking(keywords: Mapping[str, str], function: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(function)(lambda *args, **kwargs: function(*args, **renamed(kwargs, keywords)))


class _Alias:
    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, kind: type) -> Any:
        return getattr(kind if instance is None else instance, self.name)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.name, value)


class _Importer:
    """Makes each module of :data:`MODULES` that is gone, and lets each that remains find the names that it lost."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("sb3_rws.") or name.removeprefix("sb3_rws.") not in MODULES:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self, is_package=name == "sb3_rws.policies")  # type: ignore[arg-type]
        spec.loader.create_module = self.create_module
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(_look_up, module)
        return module

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__all__"] = [name for home in _homes(module) for name in (*vars(home), *NAMES) if name[0] != "_"]
        module.__all__[:] = [name for name in dict.fromkeys(module.__all__) if hasattr(module, name)]


def _homes(module: ModuleType) -> list[ModuleType]:
    return [import_module(f"sb3_rws.{home}") for home in MODULES[module.__name__.removeprefix("sb3_rws.")].split()]


def _look_up(module: ModuleType, name: str) -> Any:
    for home in () if name.startswith("__") else (module, *_homes(module)):
        if (current := NAMES.get(f"{module.__name__}.{name}") or NAMES.get(name, name)) in vars(home):
            return vars(home)[current]
    raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")


sys.meta_path.insert(0, _Importer())
