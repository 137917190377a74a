"""Which dataset an agent trains on, and what its saved file remembers of that."""

import io
import warnings
from pathlib import Path
from typing import Any

from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import load_from_pkl
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_rws.data import DatasetError, GoalDataset
from sb3_rws.data.errors import MissingGoalError
from sb3_rws.data.loading import CATALOGS, DatasetSource, load_dataset
from sb3_rws.envs.access import goal_columns_of, goal_test_of
from sb3_rws.envs.goal_tests import RewardFunction
from sb3_rws.envs.offline import OfflineEnv
from sb3_rws.sampling.buffer import VEC_NORMALIZE_REFUSAL


class DatasetChangedWarning(UserWarning):
    """A model goes on training on other data than it was saved with."""


class DatasetUser(OffPolicyAlgorithm):
    """Finds the dataset and the reward when training needs them, so that a loaded model predicts without either."""

    env_id: str | None
    dataset: DatasetSource | None
    dataset_kwargs: dict[str, Any] | None
    compute_reward: RewardFunction | None
    #: The source, fingerprint and size of the data that the model was last trained on.
    dataset_record: dict[str, Any] | None = None
    _has_own_reward = False
    #: The dataset in use, and the options that it was read with.
    _applied_kwargs: tuple[GoalDataset | None, dict[str, Any]] = (None, {})

    def _find_dataset(self) -> GoalDataset:
        source, kwargs, record = self.dataset, self.dataset_kwargs or {}, self.dataset_record
        if source is None and record is not None:
            source, kwargs = record["source"], self.dataset_kwargs or record["kwargs"]
            if source is None and (source := self._dataset_of_env()) is None:
                raise DatasetError(
                    "A saved model holds no dataset. To go on training, pass it again: load(path, env, dataset=...)"
                )
        if source is self._applied_kwargs[0] and kwargs == self._applied_kwargs[1] and isinstance(source, GoalDataset):
            dataset = source
        else:
            dataset = self._load(self._default_dataset() if source is None else source, kwargs)
        if record is not None and record["fingerprint"] != dataset.fingerprint:
            warnings.warn(
                f"Continuing on different data: the model was trained on {record['source'] or 'a dataset'} (fingerprint "
                f"{record['fingerprint']}), and now gets {dataset.source or 'another'} ({dataset.fingerprint}). "
                "It keeps its input statistics.",
                DatasetChangedWarning,
                stacklevel=2,
            )
        self.dataset, self.dataset_kwargs, self._applied_kwargs = dataset, kwargs, (dataset, kwargs)
        self.dataset_record = {
            "source": dataset.source,
            "kwargs": kwargs,
            "fingerprint": dataset.fingerprint,
            "n_episodes": dataset.n_episodes,
            "n_transitions": dataset.n_transitions,
        }
        return dataset

    def _load(self, source: DatasetSource, options: dict[str, Any]) -> GoalDataset:
        try:
            return load_dataset(source, **options)
        except MissingGoalError:
            if self.env is None or (columns := goal_columns_of(self.env)) is None:
                raise
        return load_dataset(source, **options | {"goal_columns": columns})

    def _dataset_of_env(self) -> GoalDataset | None:
        envs = (env.unwrapped for env in getattr(getattr(self.env, "unwrapped", None), "envs", ()))
        return next((env.dataset for env in envs if isinstance(env, OfflineEnv)), None)

    def _default_dataset(self) -> DatasetSource:
        if (dataset := self._dataset_of_env()) is not None:
            return dataset
        for catalog in CATALOGS.values():
            if name := catalog.default_for(self.env_id):
                return name
        raise DatasetError(
            f"{self.env_id or 'This env'} is no built-in task, so it needs a dataset: pass dataset=..., "
            "or in the Zoo -params \"dataset:'logs.npz'\""
        )

    def _find_reward_function(self) -> RewardFunction | None:
        if self.compute_reward is not None:
            self._has_own_reward = True
            return self.compute_reward
        if self._has_own_reward:
            raise ValueError("The model was trained with compute_reward=, which is not saved. Pass it to load() again.")
        if self.env is None:
            raise ValueError("Training needs the env, for its rewards: load(path, env=...)")
        return goal_test_of(self.env)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        if isinstance(env, VecEnv) and unwrap_vec_normalize(env) is not None:
            raise ValueError(VEC_NORMALIZE_REFUSAL)
        super().set_env(env, force_reset)
        self.replay_buffer = None  # its rewards came from the old env

    def load_replay_buffer(self, path: str | Path | io.BufferedIOBase, truncate_last_traj: bool = True) -> None:
        """Take the dataset out of a saved buffer. A dataset that was newly named at ``load`` goes before it."""
        dataset = getattr(load_from_pkl(path, self.verbose), "dataset", None)
        if not isinstance(dataset, GoalDataset):
            raise DatasetError(
                f"{path} is no RWSReplayBuffer. Read a HerReplayBuffer with load_dataset(path, allow_pickle=True)."
            )
        if isinstance(self.dataset, str | Path) and dataset.source not in (
            str(self.dataset),
            str(Path(self.dataset).absolute()),
        ):
            warnings.warn(f"Training on {self.dataset} as asked, not on the data in {path}.", stacklevel=2)
            return
        self.dataset, self.replay_buffer = dataset, None
        self._applied_kwargs = dataset, self.dataset_kwargs or {}

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "dataset", "dataset_kwargs", "_applied_kwargs", "compute_reward"]
