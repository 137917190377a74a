import numpy as np
import pytest
import torch as th
from scipy.spatial.transform import Rotation

from sb3_rws.sampling.rotations import AxisMoments, axes_of, rotation_features

POSES, GOALS = (Rotation.from_quat(np.random.default_rng(seed).normal(size=(20, 4))) for seed in (0, 1))


def quaternions(rotations):
    return th.tensor(rotations.as_quat(scalar_first=True))


def moments(rotations):
    return AxisMoments()(quaternions(rotations)).numpy()


def test_the_axes_and_the_turn_are_scipys():
    np.testing.assert_allclose(axes_of(quaternions(POSES)), POSES.as_matrix(), atol=1e-12)
    turns = Rotation.from_rotvec(rotation_features(quaternions(POSES), quaternions(GOALS))[:, :3].numpy())
    assert (turns * POSES).approx_equal(GOALS).all()


@pytest.mark.parametrize(
    ("symmetries", "columns"),
    [
        (Rotation.create_group("O"), slice(0, 15)),
        (Rotation.create_group("D2"), slice(None)),
        (Rotation.from_euler("xz", [[0, 0.7], [np.pi, 2.1]]), slice(16, None, 2)),
    ],
    ids=["cube", "box", "egg"],
)
def test_moments_are_equal_only_for_poses_that_look_the_same(symmetries, columns):
    own = moments(POSES)[:, columns]
    for symmetry in symmetries:
        np.testing.assert_allclose(moments(POSES * symmetry)[:, columns], own, atol=1e-12)
    assert np.abs(moments(POSES * Rotation.from_euler("x", 0.5))[:, columns] - own).max(axis=1).min() > 0.05
