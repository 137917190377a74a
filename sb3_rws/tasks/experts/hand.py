"""The hand expert: a small network on features that ignore the object's symmetries."""

from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

# Columns of a HandManipulate observation.
JOINTS_AND_VELOCITY = slice(0, 51)
SPIN = slice(51, 54)
POSITION = slice(54, 57)
QUATERNION = slice(57, 61)

N_MOTION_FEATURES = 57
FEATURE_CLIP = 5.0
# The body axes that define each shape: a cube looks the same along all three, an egg has one long axis.
SHAPE_AXES = {"block": [0, 1, 2], "egg": [2]}
_FOURTH_ORDER = np.array(list(combinations_with_replacement(range(3), 4))).T


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Hamilton's product of two (w, x, y, z) quaternions."""
    imaginary = left[0] * right[1:] + right[0] * left[1:] + np.cross(left[1:], right[1:])
    return np.append(left[0] * right[0] - left[1:] @ right[1:], imaginary)


# Both maps are linear in each of two quaternions. As tables, they cost one matrix product on a single observation.
_UNITS, _CONJUGATES = np.eye(4), np.diag([1.0, -1, -1, -1])
_TURN_BETWEEN = np.array([_product(goal, inverse) for goal in _UNITS for inverse in _CONJUGATES])
_ROTATION_MATRIX = np.array(
    [
        np.ravel([_product(_product(q, axis), inverse)[1:] for axis in _UNITS[1:]], "F")
        for q in _UNITS
        for inverse in _CONJUGATES
    ]
)


def _pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None]).reshape(-1, 16)


def state_features(observations: np.ndarray, shape: str) -> np.ndarray:
    """Motion in the world frame, then an orientation code that is equal for poses that look the same."""
    quaternions = observations[:, QUATERNION]
    matrices = (_pairs(quaternions, quaternions) @ _ROTATION_MATRIX).reshape(-1, 3, 3)
    world_spin = (matrices @ observations[:, SPIN, None])[:, :, 0]
    # Fourth moments are the lowest that tell a cube's orientations apart.
    moments = matrices[:, :, SHAPE_AXES[shape]][:, _FOURTH_ORDER].prod(axis=1).sum(axis=-1)
    return np.concatenate([observations[:, JOINTS_AND_VELOCITY], world_spin, observations[:, POSITION], 4 * moments], axis=1)


def rotation_to_goal(quaternions: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """World axis (n, 3) and angle (n, 1). The angle runs to 2 pi, because the env tells q from -q."""
    turn = _pairs(goals, quaternions) @ _TURN_BETWEEN
    real, imaginary = turn[:, :1], turn[:, 1:]
    sine = np.sqrt(np.square(imaginary).sum(axis=1, keepdims=True))
    return imaginary / np.maximum(sine, 1e-8), 2 * np.arctan2(sine, real)


def goal_features(axis: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The rotation to the goal at a coarse and at a fine scale."""
    return np.concatenate([axis * np.minimum(angle, 2.0), axis * np.minimum(angle, 0.4) * 5], axis=1)


class HandExpert:
    """Runs the actor that ``sb3-rws train-expert`` saves, in NumPy."""

    def __init__(self, weights: Path, shape: str) -> None:
        self.shape = shape
        with np.load(weights) as arrays:
            self.mean, self.std = arrays["mean"], arrays["std"]
            n_layers = sum(name.startswith("weight") for name in arrays.files)
            self.layers = [(arrays[f"weight{i}"].astype(np.float32), arrays[f"bias{i}"]) for i in range(n_layers)]

    def __call__(self, observation: dict[str, np.ndarray]) -> np.ndarray:
        state = observation["observation"][None]
        features = ((state_features(state, self.shape) - self.mean) / self.std).clip(-FEATURE_CLIP, FEATURE_CLIP)
        rotation = rotation_to_goal(state[:, QUATERNION], observation["desired_goal"][None, 3:])
        hidden = np.concatenate([features[0], goal_features(*rotation)[0]], dtype=np.float32)
        for weight, bias in self.layers[:-1]:
            hidden = np.maximum(weight @ hidden + bias, 0)
        weight, bias = self.layers[-1]
        return np.tanh(weight @ hidden + bias, dtype=float)
