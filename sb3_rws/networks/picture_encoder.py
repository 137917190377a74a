"""Turns pictures into short vectors of features, so that every agent, weighting and planner can work on those."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import TensorDict
from torch import nn

from sb3_rws.aliases import with_aliases
from sb3_rws.data import GoalDataset
from sb3_rws.data.cache import cached
from sb3_rws.data.pictures import channels_last, is_picture, roomy_array
from sb3_rws.envs.spaces import ActionSpace, holds_pictures, inputs_for, is_picture_space
from sb3_rws.networks.cnn import SmallCNN, pretrain
from sb3_rws.networks.pretrained import PretrainedEncoder

PICTURES_AT_ONCE = 128


@with_aliases
class PictureEncoder(nn.Module):
    """
    Maps pictures to features, by a CNN for each size of picture or by one pretrained model for all.

    It is trained before the agent is, and then frozen, so a dataset's features are computed once.
    """

    def __init__(self, observation_space: spaces.Dict, name: str, config: Mapping[str, Any] | None) -> None:
        super().__init__()
        self.space = observation_space
        #: The height, width and channels of each key that is a picture.
        self.shapes = {key: channels_last(space.shape) for key, space in self.space.items() if is_picture_space(space)}
        self.inputs = inputs_for(observation_space)
        self.is_pretrained = name != "cnn"
        if self.is_pretrained:
            self.networks = nn.ModuleDict({"all": (pretrained := PretrainedEncoder(name, config))})
        else:
            self.networks = nn.ModuleDict({str(shape): SmallCNN(*shape) for shape in dict.fromkeys(self.shapes.values())})
        self.config = pretrained.config if self.is_pretrained else None
        features = {key: spaces.Box(-np.inf, np.inf, (self._n_features(key),)) for key in self.shapes}
        self.feature_space = spaces.Dict({**self.space.spaces, **features})
        self.requires_grad_(False).eval()

    def _network(self, key: str) -> Any:
        return self.networks["all" if self.is_pretrained else str(self.shapes[key])]

    def _n_features(self, key: str) -> int:
        network = self._network(key)
        return network.n_features * (len(network.frames_in(self.shapes[key][2])) if self.is_pretrained else 1)

    def train(self, mode: bool = True) -> "PictureEncoder":
        return super().train(False)

    def pixels(self, key: str, pictures: ArrayLike | th.Tensor) -> th.Tensor:
        """One picture or several, with the channels first or last, as (n, channels, height, width) from 0 to 1."""
        values = pictures if isinstance(pictures, th.Tensor) else th.from_numpy(np.array(pictures))
        (height, width, channels), values = self.shapes[key], values.to(next(self.parameters()).device)
        if values.shape[-3:] == (height, width, channels) and values.dim() <= 4:
            return values.reshape(-1, height, width, channels).permute(0, 3, 1, 2) / 255
        if values.shape[-3:] == (channels, height, width) or (channels == 1 and values.shape[-2:] == (height, width)):
            return values.reshape(-1, channels, height, width) / 255
        raise ValueError(f"'{key}' has shape {tuple(values.shape)}, but the env's pictures have shape {self.shapes[key]}")

    @th.no_grad()
    def features(self, key: str, pictures: ArrayLike) -> th.Tensor:
        """Return a row of features for each picture."""
        return self._network(key)(self.pixels(key, self.inputs.array(key, pictures)))

    def forward(self, observations: TensorDict) -> TensorDict:
        """Replace the pictures among ``observations`` by their features."""
        return {
            key: self._network(key)(self.pixels(key, values)) if key in self.shapes and values.dim() > 2 else values
            for key, values in observations.items()
        }

    def observed(self, observation: Mapping[str, ArrayLike]) -> tuple[TensorDict, bool]:
        """Return an env's observation as tensors with features for pictures, and whether it was a batch."""
        (arrays, is_batch), device = self.inputs(observation), next(self.parameters()).device
        return self({key: th.as_tensor(rows, device=device) for key, rows in arrays.items()}), is_batch

    def fit(self, dataset: GoalDataset, action_space: ActionSpace, n_steps: int, seed: int | None, verbose: int) -> None:
        """Train the CNNs on the data. A pretrained model stays as it is."""
        if not self.is_pretrained:
            fields = {id(dataset[key]): key for key in self.shapes if key in dataset and key != "desired_goal"}
            views = {
                key: (self._network(key), lambda rows, key=key: self.pixels(key, dataset[key][rows]))
                for key in fields.values()
            }
            pretrain(views, dataset, action_space, n_steps, seed, verbose)

    def encode_dataset(self, dataset: GoalDataset, keep: bool = True) -> GoalDataset:
        """The dataset with features in place of pictures. Those of a pretrained model are kept in the cache folder."""
        if self.is_pretrained and keep:
            digest = hashlib.sha256(str((sorted(self.shapes), (self.config or {}).get("version"))).encode())
            for weights in self.state_dict().values():
                digest.update(weights.cpu().numpy().tobytes())
            return cached(
                f"features-{dataset.fingerprint}-{digest.hexdigest()[:16]}", lambda _: self.encode_dataset(dataset, False)
            )
        arrays, known = {}, {}
        for field, array in dataset.arrays.items():
            if field in self.shapes and id(array) not in known:
                known[id(array)] = self._features_of(field, array)
            if field in self.shapes or not is_picture(array):
                arrays[field] = known.get(id(array), array)
        return GoalDataset(arrays, dataset.lengths, source=dataset.source)

    def _features_of(self, key: str, pictures: np.ndarray) -> np.ndarray:
        features = roomy_array((len(pictures), self._n_features(key)), np.float32)
        for start in range(0, len(pictures), PICTURES_AT_ONCE):
            part = pictures[start : start + PICTURES_AT_ONCE]
            is_new = np.append(True, (part[1:] != part[:-1]).any(axis=(1, 2, 3)))  # a logged goal repeats at every step
            features[start : start + len(part)] = self.features(key, part[is_new]).cpu().numpy()[is_new.cumsum() - 1]
        return features


def picture_encoder_for(observation_space: spaces.Dict, name: str, config: Mapping[str, Any] | None) -> PictureEncoder | None:
    """Return the encoder for a space, or None if it has no pictures."""
    if holds_pictures(observation_space):
        return PictureEncoder(observation_space, name, config)
    if name != "cnn":
        raise ValueError(f"picture_encoder is '{name}', but no observation is a uint8 picture")
    return None
