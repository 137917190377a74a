"""A coarse, fast copy of the hand's physics. It trains experts; datasets never come from it."""

import copy
from typing import Any

import mujoco
import numpy as np

from sb3_rws.tasks.experts.hand import POSITION
from sb3_rws.tasks.fast_hand import NEEDLESS_STAGES, hand_observation

N_SUBSTEPS = 5
DROP_HEIGHT = 0.1


class CoarseHands:
    """
    Several hands that step together, with 5 substeps of 8 ms in place of the env's 20 of 2 ms.

    :param env: The unwrapped HandManipulate env to copy.
    :param n_hands: How many hands to simulate.
    :param rng: Draws the start states.
    :param n_starts: Size of the pool of start states and goals, taken from the env's own resets.
    """

    def __init__(self, env: Any, n_hands: int, rng: np.random.Generator, n_starts: int) -> None:
        self.rng = rng
        self.model = copy.copy(env.model)
        self.model.opt.timestep = env.dt / N_SUBSTEPS
        self.model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self.model.opt.tolerance = 1e-5
        self.model.opt.disableflags |= NEEDLESS_STAGES | int(mujoco.mjtDisableBit.mjDSBL_ISLAND)
        self.hands = [mujoco.MjData(self.model) for _ in range(n_hands)]
        self.observations = np.zeros((n_hands, *env.observation_space["observation"].shape))
        self.starts, goals, places = [], [], []
        for seed in rng.integers(2**31, 2**32, size=n_starts):
            observation, _ = env.reset(seed=int(seed))
            goals.append(observation["desired_goal"][3:])
            places.append(observation["observation"][POSITION])
            self.starts.append((env.data.qpos.copy(), env.data.qvel.copy()))
        self.goals, self.palm = np.array(goals), np.mean(places, axis=0)

    @property
    def holding(self) -> np.ndarray:
        """Which hands have not dropped their object."""
        return self.observations[:, 56] > DROP_HEIGHT

    @property
    def offsets(self) -> np.ndarray:
        """How far each object is from the middle of the palm."""
        return np.linalg.norm(self.observations[:, POSITION] - self.palm, axis=1)

    def reset(self, keep_share: float = 0.0) -> np.ndarray:
        """Restart the hands, apart from a share of those that hold their object. Returns a new goal quaternion for each."""
        is_kept = self.holding & (self.rng.random(len(self.hands)) < keep_share)
        for index in np.flatnonzero(~is_kept).tolist():
            hand = self.hands[index]
            mujoco.mj_resetData(self.model, hand)
            hand.qpos[:], hand.qvel[:] = self.starts[self.rng.integers(len(self.starts))]
            self._observe(index)
        return self.rng.choice(self.goals, size=len(self.hands))

    def step(self, actions: np.ndarray) -> None:
        """Advance the hands that still hold their object."""
        low, high = self.model.actuator_ctrlrange.T
        controls = low + (actions + 1) / 2 * (high - low)
        for index in np.flatnonzero(self.holding).tolist():
            self.hands[index].ctrl[:] = controls[index]
            mujoco.mj_step(self.model, self.hands[index], N_SUBSTEPS)
            self._observe(index)

    def _observe(self, index: int) -> None:
        self.observations[index] = hand_observation(self.hands[index])
