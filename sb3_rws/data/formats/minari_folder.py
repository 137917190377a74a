"""Minari datasets, read and written through the ``minari`` package."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_rws.data import layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError, check_size
from sb3_rws.data.options import ReadOptions

DATASET_ID = re.compile(r"([-\w]+/)*[-\w]+-v\d+")


def _minari() -> ModuleType:
    try:
        import minari
    except ImportError:
        raise DatasetError('Minari datasets need the minari package: pip install "minari[hdf5]"') from None
    return minari


def folder_of(dataset_id: str) -> Path:
    """Where Minari keeps the dataset of this id."""
    return Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets", dataset_id)


def read(folder: Path, options: ReadOptions) -> GoalDataset:
    data = next((place for place in (folder / "data", folder) if (place / "metadata.json").is_file()), None)
    if data is None:
        raise DatasetError("it is a folder, but not a Minari dataset: it has no data/metadata.json")
    source = _minari().MinariDataset(data)
    if not isinstance(source.action_space, spaces.Box):
        raise DatasetError(f"the actions are {source.action_space}; only continuous (Box) actions are supported")
    row_size = 4 * (spaces.flatdim(source.observation_space) + spaces.flatdim(source.action_space))
    check_size(int(source.total_steps) * row_size, options.max_bytes)

    def episodes() -> Iterator[dict[str, Any]]:
        for episode in source.iterate_episodes():
            states = episode.observations if isinstance(episode.observations, dict) else {"observation": episode.observations}
            yield layouts.with_achieved_goal(states | {"action": episode.actions}, options)

    stored = source.storage.metadata.get(layouts.METADATA)
    metadata = layouts.decode_metadata(stored) if stored else {"env": source.env_spec.id} if source.env_spec else {}
    return GoalDataset.from_episodes(episodes(), metadata)


def write(dataset: GoalDataset, folder: Path, dataset_id: str, env: gym.Env[Any, Any] | None) -> None:
    """Minari also stores rewards, action bounds and the env's spec, which come from ``env``."""
    minari = _minari()
    if folder.exists():
        raise DatasetError(f"{folder} exists already; a Minari dataset is never overwritten")
    has_rewards = env is not None and "desired_goal" in dataset
    if not has_rewards:
        warnings.warn("Minari's rewards are written as NaN: computing them takes an env and desired goals.", stacklevel=3)

    def buffers() -> Iterator[Any]:
        for states in dataset.episodes():
            actions = states.pop("action")
            rewards = np.full(len(actions), np.nan)
            if "desired_goal" in states:
                goals = states["desired_goal"]
                states["desired_goal"] = np.concatenate([goals, goals[-1:]])
                if env is not None:
                    reward = env.get_wrapper_attr("compute_reward")
                    rewards[:] = [reward(*pair, {}) for pair in zip(states["achieved_goal"][1:], goals, strict=True)]
            is_last = np.arange(len(actions)) == len(actions) - 1
            yield minari.data_collector.EpisodeBuffer(
                observations=states,
                actions=actions,
                rewards=rewards,
                terminations=np.zeros_like(is_last),
                truncations=is_last,
                infos={},
            )

    boxes: dict[str, Any] = {field: spaces.Box(-np.inf, np.inf, array.shape[1:]) for field, array in dataset.arrays.items()}
    action_space = boxes.pop("action")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        draft = Path(scratch, "dataset")
        draft.mkdir()
        storage = minari.dataset.minari_storage.MinariStorage.new(
            draft / "data", spaces.Dict(boxes), action_space if env is None else env.action_space, env and env.spec
        )
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "minari_version": minari.__version__,
                layouts.METADATA: layouts.encode_metadata(dataset),
            }
        )
        storage.update_episodes(buffers())
        draft.rename(folder)
