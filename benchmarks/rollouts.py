"""Env steps per second on the hand, resets and the policy included: our player against a plain env.step loop."""

from itertools import count

import gymnasium as gym
import torch as th
from common import race, report, table, timed

from sb3_rws.tasks.experts import BuiltInExpert
from sb3_rws.tasks.rollouts import Player


def row(task: str) -> list[str]:
    expert, env, player = BuiltInExpert(task).load(), gym.make(task), Player(task)
    plain_seeds, our_seeds = count(), count()

    def plain(episodes: int) -> None:
        for _ in range(episodes):
            (observation, _), truncated = env.reset(seed=next(plain_seeds)), False
            while not truncated:
                observation, _, _, truncated, _ = env.step(expert(observation))

    def ours(episodes: int) -> None:
        for _ in range(episodes):
            player.play(expert, next(our_seeds))

    ms = race({"plain": timed(plain), "ours": timed(ours)}, repeats=2, rounds=9)
    return [task, *(f"{1000 * player.episode_steps / value:.0f}" for value in ms.values()), f"{ms['plain'] / ms['ours']:.2f}"]


if __name__ == "__main__":
    th.set_num_threads(1)
    report(table(["steps per second", "env.step", "ours", "ours / env.step"], map(row, ("HandBlockZ", "HandEggRotate"))))
