"""Saves an agent, and builds one from its file."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.utils import ConstantSchedule, check_for_correct_spaces, get_device, get_system_info

from sb3_rws import migrations
from sb3_rws.core.adapting import Choices
from sb3_rws.core.data_places import remember_place, without_folders
from sb3_rws.core.loop import TrainingDivergedError
from sb3_rws.core.model_files.archive import ModelZip, Source, opened, write_zip, writing
from sb3_rws.core.model_files.classes import NotSaved
from sb3_rws.core.model_files.schema import FIELDS, Saved, from_data, to_data, version_of
from sb3_rws.core.model_files.values import decoded, encoded, not_saved_in
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.envs.access import with_spaces
from sb3_rws.settings import LIBRARIES
from sb3_rws.weightings.absent import AbsentWeighting
from sb3_rws.weightings.base import Weighting

REQUIRED = "algorithm_name", "policy_class", "observation_space", "action_space"


def check_finite(parameters: Mapping[str, Mapping[str, Any]]) -> None:
    """Raise if a model's weights hold a NaN or an infinity."""
    for name, state in parameters.items():
        if not all(value.isfinite().all() for value in state.values() if isinstance(value, th.Tensor)):
            raise TrainingDivergedError(f"The model was not saved: its {name} holds NaN or infinite weights.")


def save_agent(model: Any, path: Source, exclude: Iterable[str], include: Iterable[str]) -> None:
    """Write the schema's attributes and the settings, and as extras a subclass's own attributes and those in ``include``."""
    if isinstance(model.weighting, AbsentWeighting):
        model.weighting.refuse()
    state, names = vars(model), [*FIELDS.values(), *model.setting_rules()]
    left_out = {*exclude, *model._excluded_save_params()} - {*include}
    own = [*_own_attributes(type(model)), *model._extra_names, *include]
    in_torch = {name.partition(".")[0] for group in model._get_torch_save_params() for name in group}
    extras = {name: state[name] for name in own if name in state and name not in {*left_out, *names, *in_torch}}
    for name in [name for name, value in extras.items() if not _is_plain(value)]:
        del extras[name]
        warnings.warn(
            f"The attribute '{name}' is not saved, as a model's file holds only plain data and arrays. "
            "A network is saved if build_networks returns it.",
            stacklevel=3,
        )
    arrays: list[np.ndarray] = []
    data = to_data(Saved({name: state[name] for name in names if name in state and name not in left_out}, extras), arrays)
    variables = {name: recursive_getattr(model, name) for name in model._get_torch_save_params()[1]}
    with writing(path, ".zip") as file:
        write_zip(file, data, arrays, model.get_parameters(), variables, None if "new_steps" in left_out else model.new_steps)
    if model.dataset_record:
        remember_place(model.dataset_record)


def _is_plain(value: Any) -> bool:
    arrays: list[np.ndarray] = []
    return not_saved_in(decoded(encoded(value, arrays), arrays.__getitem__)) is None


def _unbuilt(kind: Any, policy: Any = "MultiInputPolicy", env: Any = None, device: Any = "cpu") -> Any:
    return kind(policy=policy, env=env, device=device, _init_setup_model=False)


def _shipped_base(kind: type) -> type:
    return next(base for base in kind.__mro__ if base.__module__.startswith("sb3_rws."))


def _own_attributes(kind: type) -> list[str]:
    """Return the attributes that a user's subclass declares, or sets in its constructor."""
    if (base := _shipped_base(kind)) is kind:
        return []
    own = [vars(one) for one in kind.__mro__ if one not in base.__mro__ and not one.__module__.startswith(LIBRARIES)]
    declared = [name for one in own for name in (*one, *one.get("__annotations__", ()))]
    has_constructor = any("__init__" in one for one in own)
    names = [*declared, *vars(_unbuilt(kind))] if has_constructor else declared
    shipped = _unbuilt(base)
    return [name for name in names if not hasattr(shipped, name)]


def load_into(
    kind: Any,
    path: Source,
    env: Any,
    device: th.device | str,
    custom_objects: Mapping[str, Any],
    print_system_info: bool,
    allow_pickle: bool,
    given: dict[str, Any],
) -> Any:
    """Return an agent of the class ``kind`` with what the file holds. The arguments are those of its ``load``."""
    with opened(path) as file:
        if print_system_info:
            get_system_info()
            print("== SAVED MODEL SYSTEM INFO ==", file.archive.read("system_info.txt").decode(), sep="\n")
        saved = from_data(file, kind.setting_rules(), allow_pickle, [*custom_objects, *given])
        known = {*FIELDS.values(), *kind.setting_rules(), *saved.extras}
        kind.check_names(given, known)
        attributes = _attributes(kind, file, saved, {k: v for k, v in custom_objects.items() if k in known}, given)
        if version_of(file) <= migrations.LAST_PICKLED_MODEL and attributes.get("dataset_record"):
            attributes["dataset_record"] = without_folders(attributes["dataset_record"])
        tensors, new_episodes = file.tensors(get_device(device)), file.new_episodes()
    if env is not None:
        env, spaces = kind._wrap_env(env, attributes.get("verbose", 0)), map(attributes.get, REQUIRED[2:])
        env = with_spaces(env, *spaces) if attributes.get("has_offline_spaces") else env
        check_for_correct_spaces(env, attributes["observation_space"], attributes["action_space"])
        attributes["n_envs"] = env.num_envs
    model, shipped = _unbuilt(kind, attributes["policy_class"], env, device), _unbuilt(_shipped_base(kind))
    # A file's extras never take the place of anything that the package or the subclass's code relies on.
    extras = {
        name: value.to(model.device) if isinstance(value, th.Tensor) else value
        for name, value in saved.extras.items()
        if not hasattr(shipped, name) and not hasattr(getattr(kind, name, None), "__get__")
    }
    vars(model).update({"_agent_module": None} | extras | attributes, _extra_names=list(extras), _new_episodes=new_episodes)
    with _building(file.name):
        model._setup_model()
        _set_weights(model, tensors)
    model.adapted = None if model.adapted is None else Choices(model.adapted, model.adapted_reasons)
    if vars(model).pop("_has_new_weighting", False):
        model.algorithm_name = kind.__name__
    if model.algorithm_name == kind.__name__:
        model._agent_module = kind.__module__
    return model


def _attributes(kind: Any, file: ModelZip, saved: Saved, replaced: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return what to set on the loaded model: what was saved, and the user's changes."""
    stored, changes = saved.attributes, replaced | given
    before = stored.get("policy_kwargs")
    is_comparable = "policy_kwargs" in given and before is not None and not not_saved_in(before)
    if is_comparable and _as_json(given["policy_kwargs"]) != _as_json(before):
        raise ValueError(f"policy_kwargs shapes the networks, so it must be the saved {before}, not {given['policy_kwargs']}")
    attributes = stored | _with_weighting(kind, stored, changes)
    for name, value in changes.items():
        attributes |= kind.displaced_by(name, value, stored.get("adapted"))
    attributes |= changes
    if "policy_kwargs" in changes:  # the policy's own record of them may name what the file could not hold
        attributes["_policy_settings"] = attributes.get("_policy_settings", {}) | attributes["policy_kwargs"]
    if "weighting_kwargs" in changes:
        attributes["_weighting_settings"] = attributes.get("_weighting_settings", {}) | (attributes["weighting_kwargs"] or {})
    _check_whole(file, {name: value for name, value in attributes.items() if name not in ("learning_rate", "dataset_record")})
    return attributes


def _check_whole(file: ModelZip, attributes: Mapping[str, Any]) -> None:
    """Raise if one of the attributes that a policy is built from is absent, or is what the file could not give."""
    if missing := [name for name in REQUIRED if name not in attributes]:
        raise ValueError(f"{file.name} lacks its {missing[0]}")
    for name in sorted(attributes, key=lambda name: name.startswith("_")):
        if absent := not_saved_in(attributes[name]):
            raise ValueError(
                f"{file.name}: its {name} has {absent!r}. Pass {name}= to load() again, or import a class before you load. "
                "If you trust the file, allow_pickle=True (--allow-pickle) imports the modules that it names."
            )
    if not (isinstance(policy := attributes["policy_class"], type) and issubclass(policy, GoalPolicy)):
        raise ValueError(f"{file.name}: its policy_class is {policy!r:.100}, which is no GoalPolicy")


@contextmanager
def _building(name: str) -> Iterator[None]:
    """Say in one line what goes wrong while a model is built from a file's contents."""
    try:
        yield
    except (RuntimeError, TypeError, LookupError, AttributeError, AssertionError) as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise ValueError(f"{name}: its weights and settings do not make a model ({reason:.400})") from error


def _as_json(value: Any) -> Any:
    """A file of an earlier release has lists for tuples."""
    if isinstance(value, Mapping):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list | tuple) else encoded(value, [])


def _with_weighting(kind: Any, stored: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that change because the model goes on with another weighting than it was saved with."""
    afresh: dict[str, Any] = {"weighting_kwargs": None, "_weighting_settings": {}, "_has_new_weighting": True}
    trained_with = goes_on_with = stored.get("weighting_class", NotSaved("a class"))
    if stored.get("algorithm_name") != kind.__name__ and kind.weighting_class is not None:
        is_same_kind = isinstance(trained_with, type) and issubclass(trained_with, kind.weighting_class)
        goes_on_with = trained_with if is_same_kind else kind.weighting_class
    goes_on_with = changes.get("weighting_class", goes_on_with)
    if isinstance(goes_on_with, NotSaved):  # acting needs no weighting
        return afresh | {"weighting_class": AbsentWeighting, "weighting_kwargs": {"description": goes_on_with.description}}
    if goes_on_with is not None and not (isinstance(goes_on_with, type) and issubclass(goes_on_with, Weighting)):
        raise ValueError(f"weighting_class must be a subclass of Weighting, or None, not {goes_on_with!r:.100}")
    before, after = (getattr(one, "__name__", "uniform sampling") for one in (trained_with, goes_on_with))
    if before == after or (isinstance(trained_with, NotSaved) and goes_on_with and "weighting_class" in changes):
        return {"weighting_class": goes_on_with}
    warnings.warn(f"The model was trained with {before}, and goes on with {after}.", stacklevel=5)
    return afresh | {"weighting_class": goes_on_with}


def _set_weights(model: Any, tensors: dict[str, Any]) -> None:
    """Give a newly built model a file's weights and optimiser states."""
    expected, variables = model.get_parameters(), tensors.pop("pytorch_variables", {})
    tensors["policy"] = migrations.policy_weights(tensors["policy"])
    if model._has_new_weighting:
        tensors = {key: (expected if key.startswith("weighting") else tensors)[key] for key in expected}
    if tensors.keys() != expected.keys():
        raise RuntimeError(f"it has {sorted(tensors)}, and needs {sorted(expected)}")
    model.set_parameters(tensors)
    for name in variables.keys() & model._get_torch_save_params()[1]:
        recursive_getattr(model, name).data = variables[name].data
    optimizers = [part for key in expected if isinstance(part := recursive_getattr(model, key), th.optim.Adam)]
    for weights, state in (item for optimizer in optimizers for item in optimizer.state.items()):
        for key in state.keys() - {"step"}:  # fused Adam trusts their sizes, and would write past their ends
            if state[key].shape != weights.shape:
                raise RuntimeError("an optimiser's state has another shape than its weights")
            state[key] = th.empty_like(weights).copy_(state[key])


def read_parameters(model: Any, path: Source, device: th.device | str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a file's weights, and its ``planning`` and ``planner_graph``. Raise if they would give other commands here."""
    with opened(path) as file:
        saved = from_data(file, model.setting_rules(), allow_pickle=False, replaced=file.data).attributes
        tensors = {name: state for name, state in file.tensors(get_device(device)).items() if name != "pytorch_variables"}
    theirs = saved.get("action_space", model.action_space), saved.get("_policy_settings", model.policy.arguments)
    if _meaning_of_outputs(*theirs) != _meaning_of_outputs(model.action_space, model.policy.arguments):
        raise ValueError(
            f"The actor in {file.name} has other action bounds or other relative actions than this model's, so its "
            "weights would give other commands here. Open the file with load()."
        )
    tensors["policy"] = migrations.policy_weights(tensors["policy"])
    return tensors, {name: saved.get(name) for name in ("planning", "planner_graph")}


def _meaning_of_outputs(action_space: Any, policy_settings: Mapping[str, Any]) -> tuple[Any, ...]:
    acting = policy_settings.get("acting", {})
    targets = acting["targets"] if acting.get("relative_actions") else {}
    return action_space, *(targets.get(name) for name in ("actions", "columns", "scales"))


def load_policy(path: Source, allow_pickle: bool = False) -> GoalPolicy:
    """Return the policy in any agent's file, on the CPU. It needs neither the agent's class nor its weighting."""
    with opened(path) as file:
        needed = {*REQUIRED, "_policy_settings", "planner_graph"}
        saved = from_data(file, ["planning"], allow_pickle, replaced=file.data.keys() - needed).attributes
        weights = file.tensors(th.device("cpu"))
    _check_whole(file, {name: value for name, value in saved.items() if name in needed})
    graph = {"graph": saved["planner_graph"]} if saved["planning"] and saved.get("planner_graph") else {}
    with _building(file.name):
        arguments = saved["observation_space"], saved["action_space"], ConstantSchedule(0.0)
        policy = saved["policy_class"](*arguments, **saved["_policy_settings"] | graph)
        policy.load_state_dict(migrations.policy_weights(weights["policy"]))
    return policy
