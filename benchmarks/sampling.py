"""Milliseconds to sample and relabel a batch, against SB3's HerReplayBuffer, and at ten times the data."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import torch as th
from common import TASKS, USUAL, Contender, race, report, table, task_data, td3_with_her, timed

from sb3_rws import RWSReplayBuffer

SMALL, LARGE = 200_000, 2_000_000


def sampling(sample: Callable[[int], Any]) -> Contender:
    def work(batches: int) -> None:
        for _ in range(batches):
            sample(USUAL.batch)

    return timed(work)


def row(task: str) -> list[str]:
    env = gym.make(task)
    contenders = {"her": sampling(td3_with_her(task, task_data(task, SMALL)).replay_buffer.sample)}
    for name, size in {"small": SMALL, "large": LARGE}.items():
        data, reward = task_data(task, size), env.unwrapped.compute_reward
        buffer = RWSReplayBuffer(0, env.observation_space, env.action_space, "cpu", dataset=data, compute_reward=reward)
        contenders[name] = sampling(buffer.sample)
    ms = race(contenders, repeats=128, rounds=9)
    return [
        task,
        *(f"{value:.3f}" for value in ms.values()),
        f"{ms['her'] / ms['small']:.1f}",
        f"{ms['large'] / ms['small']:.2f}",
    ]


if __name__ == "__main__":
    th.set_num_threads(1)
    report(table(["ms per batch", "HER, 200k", "ours, 200k", "ours, 2M", "HER / ours", "2M / 200k"], map(row, TASKS)))
