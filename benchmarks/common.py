"""Data, timing and printing for the benchmarks."""

import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import TD3, HerReplayBuffer

from sb3_rws import GoalDataset, load_dataset

TASKS = ("FetchPush", "HandBlockZ")
BATCH_SIZE = 256
NET_ARCH = [256, 256]

#: Does its work n times, and returns the seconds that took.
Contender = Callable[[int], float]


def timed(work: Callable[[int], Any]) -> Contender:
    def contender(repeats: int) -> float:
        started = time.perf_counter()
        work(repeats)
        return time.perf_counter() - started

    return contender


def race(contenders: Mapping[str, Contender], repeats: int, rounds: int) -> dict[str, float]:
    """Mean milliseconds per repeat. The contenders take turns, so a busy moment hits them all; a first round warms up."""
    times = [{name: contender(repeats) for name, contender in contenders.items()} for _ in range(1 + rounds)]
    return {name: 1000 * statistics.fmean(turn[name] for turn in times[1:]) / repeats for name in contenders}


def task_data(task: str, n_transitions: int = 10_000) -> GoalDataset:
    """Real episodes of ``task``, repeated up to the size."""
    small = load_dataset(f"{task}/expert-0.5-size-10000")
    return GoalDataset.from_episodes(islice(cycle(small.episodes()), n_transitions // int(small.lengths[0])))


def td3_with_her(task: str, data: GoalDataset) -> TD3:
    """SB3's TD3, with ``data`` in its HerReplayBuffer."""
    model = TD3(
        "MultiInputPolicy",
        gym.make(task),
        buffer_size=data.n_transitions,
        batch_size=BATCH_SIZE,
        replay_buffer_class=HerReplayBuffer,
        policy_kwargs={"net_arch": NET_ARCH},
        device="cpu",
    )
    model.learn(0)
    for episode in data.episodes():
        for step, (action, goal) in enumerate(zip(episode["action"], episode["desired_goal"], strict=True)):
            now, then = (
                {key: episode[key][row] for key in ("observation", "achieved_goal")} | {"desired_goal": goal}
                for row in (step, step + 1)
            )
            is_last = step + 1 == len(episode["action"])
            model.replay_buffer.add(now, then, action, -np.ones(1), np.array([is_last]), [{"TimeLimit.truncated": is_last}])
    return model


def use_one_thread() -> None:
    """Also prints what the figures were measured on."""
    th.set_num_threads(1)
    info = Path("/proc/cpuinfo")
    model = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    print(f"{model[1] if model else platform.processor()}, one thread, torch {th.__version__}\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown."""
    print(*(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), "", sep="\n", flush=True)
