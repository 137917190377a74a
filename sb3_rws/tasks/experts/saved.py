"""A user's saved SB3 model as an expert."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_pkl, load_from_zip_file

from sb3_rws.core.model_files.agents import load_policy
from sb3_rws.core.model_files.archive import saved_attributes
from sb3_rws.tasks.experts import fingerprint_of
from sb3_rws.tasks.rollouts import Policy


@dataclass(frozen=True)
class SavedExpert:
    """
    The deterministic policy of any SB3 or sb3-contrib model. Loading it runs any code in the files.

    :param path: The model's zip file.
    :param vec_normalize: The ``VecNormalize`` statistics that the model was trained with, if any.
    """

    path: Path
    vec_normalize: Path | None = None

    def __post_init__(self) -> None:
        saved_attributes(self.path)  # names a missing or broken file
        beside = [*self.path.parent.glob("vec*normalize.pkl"), *self.path.parent.glob(f"{self.path.stem}/vecnormalize.pkl")]
        if beside and self.vec_normalize is None:
            warnings.warn(f"If the model was trained with {beside[0]}, give that too (--vec-normalize).", stacklevel=3)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.path, *filter(None, [self.vec_normalize]))

    def load(self) -> Policy:
        if "model_version" in saved_attributes(self.path):
            return _Normalised(load_policy(self.path), self.vec_normalize and load_from_pkl(self.vec_normalize))
        # Only the policy is built, so the algorithm's class, its env and its replay buffer are not needed.
        data, parameters, _ = load_from_zip_file(
            self.path, device="cpu", custom_objects={"learning_rate": 0.0, "lr_schedule": None}
        )
        assert data is not None
        settings = data["policy_kwargs"]
        policy: BasePolicy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **settings)
        policy.load_state_dict(parameters["policy"])  # type: ignore[arg-type]
        return _Normalised(policy, self.vec_normalize and load_from_pkl(self.vec_normalize))


@dataclass(frozen=True)
class _Normalised:
    policy: BasePolicy
    normalizer: Any

    def predict(self, observation: dict[str, np.ndarray], *arguments: Any, **options: Any) -> Any:
        seen = self.normalizer.normalize_obs(observation) if self.normalizer else observation
        return self.policy.predict(seen, *arguments, **options)

    def __call__(self, observation: dict[str, np.ndarray]) -> np.ndarray:
        return self.predict(observation, deterministic=True)[0]
