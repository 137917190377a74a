"""Mazes drawn in text, with short walks through them as data."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_rws import GoalDataset

WINDING = """
#########
#...#...#
#.#.#.#.#
#.#...#.#
#.#####.#
#.#..##.#
#########"""
# The way through ? is the shorter, and half of the time it leads to the sealed cell b.
GAMBLE = """
#########
#.?###a.#
#.#####.#
#.......#
#########
#b#######
#########"""


class Maze(gym.Env):
    """A point that moves up to 0.25 cells per step, and slides along walls. It has no goal test."""

    def __init__(self, text=WINDING):
        self.map = np.array([list(line) for line in text.split()])
        self.cells = np.argwhere(self.map != "#")
        self.exits = np.argwhere(np.isin(self.map, ["a", "b"]))
        place = spaces.Box(-1, max(self.map.shape), (2,))
        self.observation_space = spaces.Dict(dict.fromkeys(("observation", "achieved_goal", "desired_goal"), place))
        self.action_space = spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.goal = np.array(options or ((1, 1), (1, 7)), float)
        return self.observe(), {}

    def step(self, action):
        for move in np.diag(0.25 * np.clip(action, -1, 1)):
            if self.at(self.position + move) != "#":
                self.position = self.position + move
        if self.at(self.position) == "?":
            self.position = self.np_random.choice(self.exits).astype(float)
        is_success = np.abs(self.position - self.goal).max() < 0.4
        return self.observe(), float(is_success), is_success, False, {"is_success": is_success}

    def at(self, position):
        return self.map[tuple(np.rint(position).astype(int))]

    def observe(self):
        return observation_of(self.position, self.goal)


def observation_of(position, goal):
    position = np.array(position, np.float32)
    return {"observation": position, "achieved_goal": position, "desired_goal": np.array(goal, np.float32)}


def walks(maze, n_episodes=1200, length=16, seed=0):
    """Each keeps a random heading for a few steps at a time."""
    rng, episodes = np.random.default_rng(seed), []
    starts = [cell for cell in maze.cells if maze.at(cell) != "?"]
    for _ in range(n_episodes):
        maze.reset(seed=int(rng.integers(2**30)), options=(rng.choice(starts) + rng.uniform(-0.4, 0.4, 2), (0, 0)))
        actions = (rng.uniform(-1, 1, (length // 4, 2)).repeat(4, axis=0) + rng.normal(0, 0.2, (length, 2))).clip(-1, 1)
        states = [maze.position] + [maze.step(action)[0]["observation"] for action in actions]
        episodes.append({"observation": states, "achieved_goal": states, "action": actions})
    return GoalDataset.from_episodes(episodes)


def random_maze(size, seed):
    """Walls at random, which leaves some rooms sealed."""
    inside = np.where(np.random.default_rng(seed).random((size, size)) < 0.35, "#", ".")
    return Maze("\n".join(map("".join, np.pad(inside, 1, constant_values="#"))))
