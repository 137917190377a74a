"""A goal env that any agent learns in a second, and data for it."""

from dataclasses import dataclass
from typing import ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_rws import GoalDataset

RADIUS = 0.2
STEP = 0.2
HORIZON = 20
POINT = "ToyPoint-v0"


class Point(gym.Env):
    """Moves in the square [-1, 1]^2. The middle of the action range stands still."""

    metadata: ClassVar = {"render_modes": ["rgb_array"], "render_fps": 10}

    def __init__(self, low=-1.0, high=1.0, render_mode=None):
        place = spaces.Box(-1, 1, (2,), dtype=np.float64)
        self.observation_space = spaces.Dict({"observation": place, "achieved_goal": place, "desired_goal": place})
        self.action_space = spaces.Box(np.full(2, low, np.float32), np.full(2, high, np.float32))
        self.render_mode = render_mode

    def compute_reward(self, achieved_goal, desired_goal, info):
        return (np.linalg.norm(achieved_goal - desired_goal, axis=-1) <= RADIUS) - 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.goal = self.np_random.uniform(-1, 1, (2, 2))
        return self.observe(), {}

    def step(self, action):
        low, high = self.action_space.low, self.action_space.high
        self.position = (self.position + STEP * (2 * (action - low) / (high - low) - 1).clip(-1, 1)).clip(-1, 1)
        reward = float(self.compute_reward(self.position, self.goal, {}))
        is_success = np.linalg.norm(self.position - self.goal) <= RADIUS
        return self.observe(), reward, False, False, {"is_success": is_success}

    def observe(self):
        return {"observation": self.position.copy(), "achieved_goal": self.position.copy(), "desired_goal": self.goal.copy()}

    def render(self):
        image = np.zeros((32, 32, 3), np.uint8)
        image[tuple((15.5 * (self.position + 1)).astype(int))] = 255
        return image


class Untouchable(Point):
    def reset(self, **_):
        raise AssertionError("offline training reset the env")

    def step(self, action):
        raise AssertionError("offline training stepped the env")


if POINT not in gym.registry:
    gym.register(POINT, "toys:Point", max_episode_steps=HORIZON)


def point_dataset(n_episodes=100, low=-1.0, high=1.0, seed=0):
    """Noisy expert episodes and random ones in turn, of uneven lengths."""
    env, rng, episodes = Point(low, high), np.random.default_rng(seed), []
    low, high = env.action_space.low, env.action_space.high
    for index in range(n_episodes):
        env.reset(seed=int(rng.integers(2**30)))
        states, actions = [env.position], []
        for _ in range(rng.integers(10, HORIZON)):
            move = rng.uniform(-1, 1, 2) if index % 2 else (env.goal - env.position) / STEP + rng.normal(0, 0.3, 2)
            actions.append(low + (move.clip(-1, 1) + 1) / 2 * (high - low))
            states.append(env.step(actions[-1])[0]["observation"])
        episodes.append({"observation": states, "achieved_goal": states, "desired_goal": env.goal, "action": actions})
    return GoalDataset.from_episodes(episodes, {"made_by": "toys"})


def random_episodes(lengths, seed=0, goals=True):
    """Numbers without meaning, all different, which float32 holds exactly."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.uniform(-1, 1, shape).astype(np.float32)

    return [
        {"observation": numbers(n + 1, 3), "achieved_goal": numbers(n + 1, 2), "action": numbers(n, 2)}
        | ({"desired_goal": np.tile(numbers(2), (n, 1))} if goals else {})
        for n in lengths
    ]


def assert_holds(dataset, episodes):
    """``dataset`` has exactly these episodes."""
    for found, wanted in zip(dataset.episodes(), episodes, strict=True):
        assert found.keys() == wanted.keys()
        for field in wanted:
            np.testing.assert_array_equal(found[field], wanted[field], err_msg=field)


def random_observations(n=16, seed=0):
    position, goal = np.random.default_rng(seed).uniform(-1, 1, (2, n, 2))
    return {"observation": position, "achieved_goal": position, "desired_goal": goal}


@dataclass(frozen=True)
class Homing:
    """An expert that heads straight for the goal."""

    gain: float = 1.0
    name = "homing"

    @property
    def fingerprint(self):
        return str(self.gain)

    def load(self):
        return lambda observation: (self.gain * (observation["desired_goal"] - observation["observation"]) / STEP).clip(-1, 1)
