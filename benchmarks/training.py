"""Milliseconds per gradient step: our agents, SB3's TD3 with HER, d3rlpy, and TD3+BC's matrix products alone."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch as th
from common import BATCH_SIZE, NET_ARCH, TASKS, Contender, print_table, race, task_data, td3_with_her, timed, use_one_thread

from sb3_rws import GoalDataset
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.networks.products import linear, weight_gradient

PEERS = ("TD3BC", "ReBRAC", "IQL", "CRR")
DEFAULT_ALGOS = [f"{name.lower()}{suffix}" for name in PEERS for suffix in ("", "_rws")]
SB3, PRODUCTS = "SB3 TD3 with HER", "matrix products of TD3BC"
RATIOS = [
    (SB3, "TD3BC_RWS"),
    ("d3rlpy TD3BC", "TD3BC_RWS"),
    ("TD3BC_RWS", PRODUCTS),
    *((f"d3rlpy {name}", name) for name in PEERS[1:]),
    *((f"{name}_RWS", name) for name in (*PEERS, "MCQ")),
]


def matrix_products(n_inputs: int, n_actions: int) -> Contender:
    """Every product of a TD3+BC step, by the library that our agents use, and nothing else."""
    actor, critic = (
        list(pairwise([size, *NET_ARCH, outputs])) for size, outputs in [(n_inputs, n_actions), (n_inputs + n_actions, 1)]
    )

    def products(forward: list[tuple[int, int]], to_weights: list[tuple[int, int]], to_inputs: list[tuple[int, int]]) -> list:
        return [
            *(partial(linear, th.randn(BATCH_SIZE, m), th.randn(n, m)) for m, n in forward),
            *(partial(weight_gradient, th.randn(BATCH_SIZE, n), th.randn(BATCH_SIZE, m)) for m, n in to_weights),
            *(partial(linear, th.randn(BATCH_SIZE, n), th.randn(n, m).T) for m, n in to_inputs),
        ]

    critic_step = products(actor + 4 * critic, 2 * critic, 2 * critic[1:])
    actor_step = products(actor + critic, actor, actor[1:] + critic)

    def work(steps: int) -> None:
        for step in range(steps):
            for product in critic_step + actor_step * (step % 2):
                product()

    return timed(work)


@contextmanager
def d3rlpy_contenders(python: Path | None, data: GoalDataset) -> Iterator[dict[str, Contender]]:
    """d3rlpy has no goals, so it sees the logged ones as part of the observation, and relabels nothing."""
    if python is None:
        yield {}
        return
    rows = [np.hstack([e["observation"][:-1], e["achieved_goal"][:-1], e["desired_goal"]]) for e in data.episodes()]
    timeouts = np.isin(np.arange(data.n_transitions), data.starts + data.lengths - 1)
    with tempfile.TemporaryDirectory() as folder:
        path, flags = Path(folder, "data.npz"), np.zeros(data.n_transitions)
        np.savez(
            path, observations=np.vstack(rows), actions=data["action"], rewards=flags - 1, terminals=flags, timeouts=timeouts
        )
        command = [python, Path(__file__).with_name("d3rlpy_worker.py"), path, *map(str, [BATCH_SIZE, *NET_ARCH])]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:

            def ask(name: str, steps: int) -> float:
                print(name, steps, file=worker.stdin, flush=True)
                return float(worker.stdout.readline())

            yield {f"d3rlpy {name}": partial(ask, name) for name in PEERS}


def measure(task: str, arguments: argparse.Namespace) -> dict[str, float]:
    data, env = task_data(task), gym.make(task)
    settings = {"dataset": data, "batch_size": BATCH_SIZE, "policy_kwargs": {"net_arch": NET_ARCH}, "device": "cpu", "seed": 0}
    agents = [ALGORITHMS[name]("MultiInputPolicy", env, **settings) for name in arguments.algos]
    contenders = {
        type(agent).__name__: timed(partial(agent.learn, reset_num_timesteps=False, log_interval=None)) for agent in agents
    }
    contenders[SB3] = timed(partial(td3_with_her(task, data).train, batch_size=BATCH_SIZE))
    contenders[PRODUCTS] = matrix_products(agents[0].sizes.inputs, agents[0].sizes.actions)
    with d3rlpy_contenders(arguments.d3rlpy_python, data) as peers:
        return race(contenders | peers, arguments.steps, arguments.rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d3rlpy-python", type=Path, help="a Python that has d3rlpy (default: leave d3rlpy out)")
    parser.add_argument("--algos", nargs="+", choices=ALGORITHMS, default=DEFAULT_ALGOS, metavar="NAME")
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--steps", type=int, default=64, help="per turn")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--no-onednn", action="store_true", help="multiply with the library that the peers use")
    arguments = parser.parse_args()
    th.backends.mkldnn.enabled = not arguments.no_onednn
    use_one_thread()
    columns = [measure(task, arguments) for task in arguments.tasks]
    print_table(["ms per step", *arguments.tasks], ([name, *(f"{ms[name]:.1f}" for ms in columns)] for name in columns[0]))
    ratios = [(over, under) for over, under in RATIOS if {over, under} <= columns[0].keys()]
    print_table(
        ["ratio of times", *arguments.tasks],
        ([f"{over} / {under}", *(f"{ms[over] / ms[under]:.2f}" for ms in columns)] for over, under in ratios),
    )


if __name__ == "__main__":
    main()
