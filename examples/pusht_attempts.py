"""Lets an exported policy try random targets on PushT, as a robot's own loop would, and prints how often it succeeds."""

import argparse
import importlib
import sys
from pathlib import Path

import gymnasium as gym

import sb3_rws  # noqa: F401 (it registers the simulator, and the policy does not need it)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("policy", type=Path, help="a folder from `sb3-rws export`")
parser.add_argument("record", type=Path, help="the folder for the attempts")
parser.add_argument("--episodes", type=int, default=150)
parser.add_argument("--exploration", type=float, default=0.05)
arguments = parser.parse_args()

sys.path.insert(0, str(arguments.policy.resolve().parent))
load = importlib.import_module(arguments.policy.resolve().name).load
env, n_successes = gym.make("PushTAnyTarget"), 0
# A simulator comes to no harm, so the policy may go on where the demonstrations never went.
with load(record=arguments.record, exploration=arguments.exploration, out_of_range="ignore") as policy:
    for _ in range(arguments.episodes):
        (observation, _), is_over = env.reset(), False
        while not is_over:
            observation, _, terminated, truncated, info = env.step(policy.act(observation))
            is_over = terminated or truncated
        policy.end(observation, success=info["is_success"])
        n_successes += info["is_success"]
print(f"{n_successes} of {arguments.episodes} attempts succeeded. They are in {arguments.record}.")
