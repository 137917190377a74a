"""Prints a saved agent's plan for one of OGBench's arm tasks, and writes the episode as a GIF."""

import argparse

import gymnasium as gym
from PIL import Image

from sb3_rws import load_agent

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model", help='an agent that learned with planning="objects"')
parser.add_argument("output")
parser.add_argument("--task", type=int, default=5, help="which of the five goals")
arguments = parser.parse_args()

model = load_agent(arguments.model)
env = gym.make(model.env_id, render_mode="rgb_array", width=240, height=240)
(observation, _), state, frames, n_steps, is_over = env.reset(seed=0, options={"task_id": arguments.task}), None, [], 0, False
print(model.plan(observation))
while not is_over:
    action, state = model.predict(observation, state, deterministic=True)  # the state holds the skill in use
    observation, _, terminated, truncated, _ = env.step(action)
    n_steps, is_over = n_steps + 1, terminated or truncated
    if n_steps % 6 == 0 or is_over:
        frames.append(Image.fromarray(env.render()).quantize(32, Image.Quantize.FASTOCTREE))
frames[0].save(arguments.output, save_all=True, append_images=frames[1:], duration=[80] * (len(frames) - 1) + [1500], loop=0)
