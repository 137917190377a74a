"""Milliseconds per step with the threads that an agent chooses, against one thread, on an idle and a busy machine."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import gymnasium as gym
import torch as th
from common import OGBENCH, USUAL, Contender, Size, race, report, table, task_data, timed

from sb3_rws import TD3BC_RWS

TASK = "FetchPush"


def learning(size: Size, n_threads: int) -> Contender:
    settings = {"batch_size": size.batch, "policy_kwargs": {"net_arch": size.widths}, "compile": True, "device": "cpu"}
    agent = TD3BC_RWS("MultiInputPolicy", gym.make(TASK), dataset=task_data(TASK), **settings)

    def work(steps: int) -> None:
        th.set_num_threads(n_threads)
        agent.learn(steps, reset_num_timesteps=False, log_interval=None)

    return timed(work)


@contextmanager
def busy(n_processes: int) -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(n_processes)]
    try:
        yield
    finally:
        for other in others:
            other.kill()


if __name__ == "__main__":
    rows, default = [], th.get_num_threads()
    for name, (size, steps) in {"usual size": (USUAL, 32), "OGBench's size": (OGBENCH, 4)}.items():
        contenders = {"one": learning(size, 1), "chosen": learning(size, default)}
        for n_processes in (0, 1, 2):
            with busy(n_processes):
                one, chosen = race(contenders, steps, rounds=5).values()
            rows.append([name, str(n_processes), f"{one:.1f}", f"{chosen:.1f}", f"{one / chosen:.2f}"])
    report(table(["ms per step", "busy processes", "one thread", "chosen threads", "speed-up"], rows))
