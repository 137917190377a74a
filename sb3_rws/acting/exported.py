"""Stores a pipeline as JSON and arrays, and runs it again with its networks in ONNX Runtime."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import actions, guards, inputs, object_planner, objects, pipeline, planner, skills, stages

VERSION = 1
SETTINGS, ARRAYS = "policy.json", "arrays.npz"
CLASSES = {
    name: kind
    for module in (actions, guards, inputs, object_planner, objects, pipeline, planner, skills, stages)
    for name, kind in vars(module).items()
    if is_dataclass(kind)
}


def to_json(value: Any, arrays: inputs.Arrays) -> Any:
    """Return a pipeline, or a part of one, as plain data. Its arrays go into ``arrays``."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"@array": name}
    if is_dataclass(value):
        declaring = next(kind for kind in type(value).__mro__ if "__dataclass_fields__" in vars(kind))
        if CLASSES.get(declaring.__name__) is not declaring:
            raise ValueError(f"{type(value).__name__} is no stage of sb3_rws.acting, so it cannot be exported")
        return {"@class": declaring.__name__} | {one.name: to_json(getattr(value, one.name), arrays) for one in fields(value)}
    if isinstance(value, Mapping):
        return {key: to_json(inner, arrays) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(inner, arrays) for inner in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Return what :func:`to_json` was given, with tuples for lists."""
    if isinstance(value, list):
        return tuple(from_json(inner, arrays) for inner in value)
    if not isinstance(value, dict):
        return value
    if "@array" in value:
        return arrays[value["@array"]]
    parts = {key: from_json(inner, arrays) for key, inner in value.items()}
    kind: Any = CLASSES[parts.pop("@class")] if "@class" in parts else dict
    return kind(**parts)


class Policy:
    """
    An exported policy.

    :param folder: What ``sb3-rws export`` wrote.
    :param out_of_range: What to do with an input far outside the data, in place of the model's own setting:
        ``"warn"``, ``"raise"``, ``"hold"`` or ``"ignore"``.
    :param max_lead: How far a position target may lie from its column, as one number or one per action.
    :param n_threads: For ONNX Runtime. More than one pays only with pictures.
    """

    def __init__(self, folder: Any, out_of_range: str | None = None, max_lead: Any = None, n_threads: int = 1) -> None:
        import onnxruntime

        settings = json.loads(Path(folder, SETTINGS).read_bytes())
        if settings["version"] > VERSION:
            raise ValueError(f"{folder} has format version {settings['version']}, and this code reads up to {VERSION}")
        #: By field, the columns' names and units; the actions' bounds; the steps per second; and the named goals.
        self.names, self.units, self.fps = settings["names"], settings["units"], settings["fps"]
        self.bounds, self.goals = settings["bounds"], settings["goals"]
        with np.load(Path(folder, ARRAYS), allow_pickle=False) as arrays:
            self.pipeline: pipeline.Pipeline = from_json(settings["pipeline"], arrays)
        self.pipeline.inputs = replace(self.pipeline.inputs, names=self.names, goals=self.goals)
        self.pipeline.stages = guards.with_guards(self.pipeline.stages, out_of_range, max_lead)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = n_threads
        self._networks = {
            name: partial(
                _run, onnxruntime.InferenceSession(Path(folder, f"{name}.onnx"), options, ["CPUExecutionProvider"]), keys
            )
            for name, keys in settings["networks"].items()
        }
        self.reset()

    def reset(self) -> None:
        """Start an episode: forget the history, the chunk in play and the plan."""
        self._state: pipeline.State | None = None

    def act(self, observation: Mapping[str, Any], goal: Any = None) -> np.ndarray:
        """
        Return the action, in the log's units.

        :param observation: The dict that ``predict`` takes, or readings by name.
        :param goal: A goal's name, its values, or a dict of its readings and its cameras' pictures. It takes the place of
            ``desired_goal``.
        """
        observation = observation if goal is None else {**observation, "desired_goal": goal}
        action, self._state = self.pipeline(self._networks, observation, self._state, self._state is None)
        return action

    def named(self, action: np.ndarray) -> dict[str, float]:
        """Return an action by the names of its columns, as a LeRobot robot's ``send_action`` takes it."""
        if "action" not in self.names:
            raise ValueError("The log did not name the action's columns")
        return dict(zip(self.names["action"], np.ravel(action).tolist(), strict=True))


def _run(session: Any, keys: Mapping[str, str], arrays: inputs.Arrays) -> list[np.ndarray]:
    return session.run(
        None, {name: arrays[key] if arrays[key].dtype == np.float32 else np.float32(arrays[key]) for name, key in keys.items()}
    )
