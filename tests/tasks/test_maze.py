import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import check_env

from sb3_rws.tasks.maze import OPEN_CELLS, ROUTES, TOP_RIGHT, maze_dataset, reachable_from, stitching_pairs


def test_it_is_a_valid_env_whose_walls_hold():
    env = gym.make("StitchMaze-v0")
    check_env(env.unwrapped, skip_render_check=True)
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (50, 2)).repeat(10, axis=0):
        assert tuple(np.rint(env.step(action)[0]["observation"])) in OPEN_CELLS


def test_the_data_follows_the_three_routes():
    dataset = maze_dataset(episodes_per_route=3)
    for episode, route in zip(dataset.episodes(), list(ROUTES.values()) * 3, strict=True):
        distances = np.abs(episode["observation"][:, None] - route).max(axis=2)
        assert distances.min(axis=0).max() < 0.4  # it passes every cell
        assert distances.min(axis=1).max() < 0.9  # and at most noses into a crossing


def test_the_truth_about_reachability():
    reachable = reachable_from(TOP_RIGHT)
    assert {(1, 3), (9, 5), (9, 7)} <= reachable  # along one route, two and three
    assert not {(1, 5), (1, 1), (7, 3)} & reachable  # only against the direction of the data
    assert (TOP_RIGHT, (9, 5)) in stitching_pairs()
    assert (TOP_RIGHT, (1, 3)) not in stitching_pairs()
