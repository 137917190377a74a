"""Reads what an agent is built from out of its file."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.utils import ConstantSchedule, check_for_correct_spaces, get_device, get_system_info
from stable_baselines3.common.vec_env import VecEnv

from sb3_rws import migrations
from sb3_rws.core.adapting import Choices
from sb3_rws.core.config import with_weighting_class
from sb3_rws.core.data_places import without_folders
from sb3_rws.core.feature import Features
from sb3_rws.core.learner import Learner
from sb3_rws.core.model_files.archive import ModelZip, Source, opened
from sb3_rws.core.model_files.classes import NotSaved
from sb3_rws.core.model_files.saving import shipped_base, unbuilt
from sb3_rws.core.model_files.schema import DESCRIBING, FIELDS, Saved, building, from_data, version_of
from sb3_rws.core.model_files.values import encoded, not_saved_in
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.envs.access import with_spaces
from sb3_rws.weightings.absent import AbsentWeighting
from sb3_rws.weightings.base import Weighting

REQUIRED = "algorithm_name", "policy_class", "observation_space", "action_space"


class OtherWeightingWarning(UserWarning):
    """A loaded model goes on with another weighting than it was trained with."""


class SavedAgent(NamedTuple):
    """
    :param name: The file's.
    :param attributes: What to set on an agent before its networks are built, by key of the schema or by name.
    :param keeps_weighting: Whether the saved weighting is the one that the agent goes on with.
    """

    name: str
    attributes: dict[str, Any]
    tensors: dict[str, Any]
    keeps_weighting: bool

    def fitted(self, env: VecEnv) -> VecEnv:
        """Return ``env`` as the model takes it. Raise if it has other spaces."""
        spaces = self.attributes["observation_space"], self.attributes["action_space"]
        env = with_spaces(env, *spaces) if self.attributes.get("has_offline_spaces") else env
        check_for_correct_spaces(env, *spaces)
        self.attributes["n_envs"] = env.num_envs
        return env


def read_agent(
    kind: type[Learner],
    path: Source,
    device: th.device | str,
    custom_objects: Mapping[str, Any],
    print_system_info: bool,
    allow_pickle: bool,
    given: dict[str, Any],
) -> SavedAgent:
    """Return what a file holds for an agent of the class ``kind``. The arguments are those of its ``load``."""
    given = with_weighting_class(getattr(given.pop("config", None), "__dict__", {}) | given)
    with opened(path) as file:
        if print_system_info:
            get_system_info()
            print("== SAVED MODEL SYSTEM INFO ==", file.archive.read("system_info.txt").decode(), sep="\n")
        saved = from_data(file, kind.setting_rules(), allow_pickle, [*custom_objects, *given])
        known = {*FIELDS, *kind.setting_rules(), *saved.extras}
        kind.check_names(given, known)
        changes = {name: value for name, value in custom_objects.items() if name in known} | given
        _check_class(kind, saved.attributes)
        weighting, keeps_weighting = _with_weighting(kind, saved.attributes, changes)
        attributes = _attributes(kind, file, Saved(saved.attributes | weighting, saved.extras), changes, given)
        if version_of(file) <= migrations.LAST_PICKLED_MODEL and attributes.get("dataset_record"):
            attributes["dataset_record"] = without_folders(attributes["dataset_record"])
        tensors, attributes["training_data.new_episodes"] = file.tensors(get_device(device)), list(file.new_episodes())
    with building(file.name):
        attributes["features"] = Features(attributes.get("features"))
    if attributes.get("adapted") is not None:
        attributes["adapted"] = Choices(attributes["adapted"], attributes.get("adapted_reasons"))
    # A file's extras never take the place of anything that the package or the subclass's code relies on.
    shipped = unbuilt(shipped_base(kind))
    extras = {
        name: value.to(get_device(device)) if isinstance(value, th.Tensor) else value
        for name, value in saved.extras.items()
        if name.isidentifier() and not hasattr(shipped, name) and not hasattr(getattr(kind, name, None), "__get__")
    }
    attributes = {name: value for name, value in attributes.items() if name not in DESCRIBING}
    return SavedAgent(file.name, extras | attributes | {"extra_names": list(extras)}, tensors, keeps_weighting)


def _check_class(kind: type, stored: Mapping[str, Any]) -> None:
    names = [base.__name__ for base in kind.__mro__]
    if stored.get("losses_of", names[0]) not in names and stored.get("algorithm_name") != names[0]:
        raise ValueError(f"The file holds a {stored.get('algorithm_name')} model, which {kind.__name__} cannot load")


def _attributes(
    kind: type[Learner], file: ModelZip, saved: Saved, changes: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Return what to set on the loaded model: what was saved, and the user's changes."""
    attributes, before = dict(saved.attributes), saved.attributes.get("policy_kwargs")
    is_comparable = "policy_kwargs" in given and before is not None and not not_saved_in(before)
    if is_comparable and _as_json(given["policy_kwargs"]) != _as_json(before):
        raise ValueError(f"policy_kwargs shapes the networks, so it must be the saved {before}, not {given['policy_kwargs']}")
    for name, value in changes.items():
        attributes |= kind.displaced_by(name, value, attributes.get("adapted"))
    attributes |= changes
    if "policy_kwargs" in changes:  # the policy's own record of them may name what the file could not hold
        attributes["policy_settings"] = attributes.get("policy_settings", {}) | attributes["policy_kwargs"]
    if "weighting_kwargs" in changes:
        attributes["weighting_settings"] = attributes.get("weighting_settings", {}) | (attributes["weighting_kwargs"] or {})
    _check_whole(file, {name: value for name, value in attributes.items() if name not in ("learning_rate", "dataset_record")})
    return attributes


def _check_whole(file: ModelZip, attributes: Mapping[str, Any]) -> None:
    """Raise if one of the attributes that a policy is built from is absent, or is what the file could not give."""
    if missing := [name for name in REQUIRED if name not in attributes]:
        raise ValueError(f"{file.name} lacks its {missing[0]}")
    for name in sorted(attributes, key=lambda name: name.endswith("_settings")):
        if absent := not_saved_in(attributes[name]):
            raise ValueError(
                f"{file.name}: its {name} has {absent!r}. Pass {name}= to load() again, or import a class before you load. "
                "If you trust the file, allow_pickle=True (--allow-pickle) imports the modules that it names."
            )
    if not (isinstance(policy := attributes["policy_class"], type) and issubclass(policy, GoalPolicy)):
        raise ValueError(f"{file.name}: its policy_class is {policy!r:.100}, which is no GoalPolicy")


def _as_json(value: Any) -> Any:
    """A file of an earlier release has lists for tuples."""
    if isinstance(value, Mapping):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list | tuple) else encoded(value, [])


def _with_weighting(kind: type[Learner], stored: Mapping[str, Any], changes: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """Return the attributes of the weighting that the model goes on with, and whether that is the saved one."""
    afresh: dict[str, Any] = {"weighting_kwargs": None, "weighting_settings": {}}
    trained_with = goes_on_with = stored.get("weighting_class", NotSaved("a class"))
    if stored.get("algorithm_name") != kind.__name__ and kind.weighting_class is not None:
        is_same_kind = isinstance(trained_with, type) and issubclass(trained_with, kind.weighting_class)
        goes_on_with = trained_with if is_same_kind else kind.weighting_class
    goes_on_with = changes.get("weighting_class", goes_on_with)
    if isinstance(goes_on_with, NotSaved):  # acting needs no weighting
        absent = {"weighting_class": AbsentWeighting, "weighting_kwargs": {"description": goes_on_with.description}}
        return afresh | absent, False
    if goes_on_with is not None and not (isinstance(goes_on_with, type) and issubclass(goes_on_with, Weighting)):
        raise ValueError(f"weighting_class must be a subclass of Weighting, or None, not {goes_on_with!r:.100}")
    before, after = (getattr(one, "__name__", "uniform sampling") for one in (trained_with, goes_on_with))
    if before == after or (isinstance(trained_with, NotSaved) and goes_on_with and "weighting_class" in changes):
        return {"weighting_class": goes_on_with}, True
    warnings.warn(f"The model was trained with {before}, and goes on with {after}.", OtherWeightingWarning, stacklevel=4)
    return afresh | {"weighting_class": goes_on_with}, False


def set_weights(model: BaseAlgorithm, saved: SavedAgent, variable_names: Iterable[str]) -> None:
    """Give a newly built model a file's weights and optimiser states."""
    expected, tensors = model.get_parameters(), saved.tensors
    variables = tensors.pop("pytorch_variables", {})
    tensors["policy"] = migrations.policy_weights(tensors["policy"])
    if not saved.keeps_weighting:
        tensors = {key: (expected if key.startswith("weighting") else tensors)[key] for key in expected}
    if tensors.keys() != expected.keys():
        raise RuntimeError(f"it has {sorted(tensors)}, and needs {sorted(expected)}")
    model.set_parameters(tensors)
    for name in variables.keys() & variable_names:
        recursive_getattr(model, name).data = variables[name].data
    optimizers = [part for key in expected if isinstance(part := recursive_getattr(model, key), th.optim.Adam)]
    for weights, state in (item for optimizer in optimizers for item in optimizer.state.items()):
        for key in state.keys() - {"step"}:  # fused Adam trusts their sizes, and would write past their ends
            if state[key].shape != weights.shape:
                raise RuntimeError("an optimiser's state has another shape than its weights")
            state[key] = th.empty_like(weights).copy_(state[key])


def read_parameters(model: Learner, path: Source, device: th.device | str) -> tuple[dict[str, Any], Features]:
    """Return a file's weights, and its features. Raise if they would give other commands here."""
    with opened(path) as file:
        keys = [name.removeprefix("_") for name in file.data]
        saved = from_data(file, model.setting_rules(), allow_pickle=False, replaced=keys).attributes
        tensors = {name: state for name, state in file.tensors(get_device(device)).items() if name != "pytorch_variables"}
    with building(file.name):
        features = Features(saved.get("features"))
    theirs = saved.get("action_space", model.action_space), [feature.meaning_of_outputs() for feature in features]
    if theirs != (model.action_space, [feature.meaning_of_outputs() for feature in model.features]):
        raise ValueError(
            f"The actor in {file.name} has other action bounds or other relative actions than this model's, so its "
            "weights would give other commands here. Open the file with load()."
        )
    tensors["policy"] = migrations.policy_weights(tensors["policy"])
    return tensors, features


def load_policy(path: Source, allow_pickle: bool = False) -> GoalPolicy:
    """Return the policy in any agent's file, on the CPU. It needs neither the agent's class nor its weighting."""
    with opened(path) as file:
        needed = {*REQUIRED, "policy_settings", "features"}
        unneeded = {name.removeprefix("_") for name in file.data} - needed
        saved = from_data(file, ["planning"], allow_pickle, replaced=unneeded).attributes
        weights = file.tensors(th.device("cpu"))
    _check_whole(file, {name: value for name, value in saved.items() if name in needed})
    with building(file.name):
        arguments = saved["observation_space"], saved["action_space"], ConstantSchedule(0.0)
        policy = saved["policy_class"](*arguments, **saved["policy_settings"], features=Features(saved["features"]))
        policy.load_state_dict(migrations.policy_weights(weights["policy"]))
    return policy
