"""Steps a HandManipulate env to the same states as its own ``step``, in about half the time."""

from typing import Any

import mujoco
import numpy as np

N_JOINTS = 24
# No observation reads the touch sensors, and bounding-volume trees only slow down bodies of one or two geoms.
NEEDLESS_STAGES = int(mujoco.mjtDisableBit.mjDSBL_SENSOR) | int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)


def hand_observation(data: mujoco.MjData) -> np.ndarray:
    """The env's ``observation``: joint angles, joint and object velocities, then the object's pose."""
    return np.concatenate([data.qpos[:N_JOINTS], data.qvel[: N_JOINTS + 6], data.qpos[N_JOINTS : N_JOINTS + 7]])


class FastHand:
    """Reads MuJoCo's arrays whole where the env goes joint by joint, and leaves rewards to be computed per episode."""

    def __init__(self, env: Any) -> None:
        self.env = env.unwrapped
        self.env.model.opt.disableflags |= NEEDLESS_STAGES
        self.low, self.high = self.env.model.actuator_ctrlrange.T
        self.centre, self.radius = (self.high + self.low) / 2, (self.high - self.low) / 2

    def step(self, action: np.ndarray) -> dict[str, np.ndarray]:
        """The next observation."""
        self.env.data.ctrl[:] = (self.centre + action.clip(-1, 1) * self.radius).clip(self.low, self.high)
        mujoco.mj_step(self.env.model, self.env.data, self.env.n_substeps)
        observation = hand_observation(self.env.data)
        return {"observation": observation, "achieved_goal": observation[-7:], "desired_goal": self.env.goal}
