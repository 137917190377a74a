"""Milliseconds per gradient step on one core: our agents, their matrix products alone, SB3, SBX and d3rlpy."""

import argparse
import os
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from common import OGBENCH, USUAL, Contender, Size, learning, race, report, table, task_data, td3_with_her, timed, worker
from torch.fx.experimental.proxy_tensor import make_fx

from sb3_rws import GoalDataset, OfflineAlgorithm
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.networks.products import has_bfloat16, linear

COLUMNS = {"FetchPush": ("FetchPush", USUAL), "HandBlockZ": ("HandBlockZ", USUAL), "OGBench's size": ("FetchPush", OGBENCH)}
SB3, SBX, D3RLPY, EAGER = "SB3's TD3 with HER", "SBX's TD3 with HER", "d3rlpy's TD3+BC", "TD3BC_RWS, not compiled"
RATIOS = [
    ("TD3BC_RWS", "products of TD3BC"),
    *((peer, "TD3BC_RWS") for peer in (SBX, SB3, D3RLPY)),
    (SB3, EAGER),
    ("TD3BC_RWS", "TD3BC"),
    ("TD3BC_RWS", "TD3BC_RWS in bfloat16"),
    ("GoFAR", "products of GoFAR"),
    ("MCQ", "products of MCQ"),
]


def laid_out_like(matrix: th.Tensor) -> th.Tensor:
    """Random values with the same strides, which may be 0."""
    extent = 1 + sum((size - 1) * stride for size, stride in zip(matrix.shape, matrix.stride(), strict=True))
    return th.randn(extent).as_strided(matrix.shape, matrix.stride())


def products_of(agent: OfflineAlgorithm) -> Contender:
    """Every matrix product of an agent's uncompiled steps, with their shapes and layouts, and nothing else."""
    agent.learn(agent.policy_delay)
    batch, turns = agent.replay_buffer.stream.batch(0, agent.batch_size), []
    for number in range(agent.policy_delay):
        graph = make_fx(lambda _: agent.gradient_step(batch, agent.due_at(number)))(0).graph  # noqa: B023
        nodes = [node for node in graph.nodes if node.target in (th.ops.aten.mm.default, th.ops.aten.addmm.default)]
        shapes = [[factor.meta["val"] for factor in node.args[-2:]] for node in nodes]
        turns.append([[laid_out_like(one) for one in pair] for pair in shapes])

    def work(steps: int) -> None:
        for step in range(steps):
            for left, right in turns[step % len(turns)]:
                linear(left, right.t())

    return timed(work)


def for_d3rlpy(data: GoalDataset, path: Path) -> Path:
    """d3rlpy has no goals, so it sees the logged ones as part of the observation, and relabels nothing."""
    rows = [np.hstack([e["observation"][:-1], e["achieved_goal"][:-1], e["desired_goal"]]) for e in data.episodes()]
    timeouts, flags = np.isin(np.arange(data.n_transitions), data.starts + data.lengths - 1), np.zeros(data.n_transitions)
    np.savez(path, observations=np.vstack(rows), actions=data["action"], rewards=flags - 1, terminals=flags, timeouts=timeouts)
    return path


def measure(task: str, size: Size, arguments: argparse.Namespace) -> dict[str, float]:
    data, env = task_data(task), gym.make(task)
    shared = {
        "dataset": data,
        "batch_size": size.batch,
        "policy_kwargs": {"net_arch": size.widths},
        "device": "cpu",
        "seed": 0,
        "product_dtype": "float32",
    }

    def agent(name: str, **settings: Any) -> OfflineAlgorithm:
        return ALGORITHMS[name]("MultiInputPolicy", env, **shared | settings)

    names = arguments.algos if size == USUAL else ["td3bc_rws"]
    contenders = {ALGORITHMS[name].__name__: learning(agent(name, compile=True)) for name in names}
    contenders[EAGER] = learning(agent("td3bc_rws", compile=False))
    if has_bfloat16():
        contenders["TD3BC_RWS in bfloat16"] = learning(agent("td3bc_rws", compile=True, product_dtype="bfloat16"))
    for name in ["td3bc", *(one for one in ("gofar", "mcq") if one in names)]:
        contenders[f"products of {ALGORITHMS[name].__name__}"] = products_of(agent(name, compile=False))
    contenders[SB3] = timed(partial(td3_with_her(task, data, size).train, batch_size=size.batch))
    with ExitStack() as stack:
        if arguments.sbx_python:
            contenders[SBX] = worker(stack, arguments.sbx_python, "sbx_worker.py", task, size.batch, *size.widths)
        if arguments.d3rlpy_python:
            path = for_d3rlpy(data, Path(stack.enter_context(tempfile.TemporaryDirectory()), "data.npz"))
            contenders[D3RLPY] = worker(stack, arguments.d3rlpy_python, "d3rlpy_worker.py", path, size.batch, *size.widths)
        return race(contenders, arguments.steps if size == USUAL else max(arguments.steps // 8, 2), arguments.rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sbx-python", type=Path, help="a Python that has SBX and sb3-rws (default: leave SBX out)")
    parser.add_argument("--d3rlpy-python", type=Path, help="a Python that has d3rlpy (default: leave d3rlpy out)")
    parser.add_argument(
        "--algos", nargs="+", choices=ALGORITHMS, default=["td3bc", "td3bc_rws", "gofar", "mcq"], metavar="NAME"
    )
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    parser.add_argument("--steps", type=int, default=64, help="per turn; an eighth of that at OGBench's size")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    th.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX has no other way to be kept to one core
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    columns = [measure(*COLUMNS[name], arguments) for name in arguments.columns]
    times = {name: [f"{ms[name]:.1f}" if name in ms else "" for ms in columns] for one in columns for name in one}
    ratios = {f"{a} / {b}": [f"{ms[a] / ms[b]:.2f}" if {a, b} <= ms.keys() else "" for ms in columns] for a, b in RATIOS}
    report(
        table(["ms per step", *arguments.columns], ([name, *cells] for name, cells in times.items())),
        table(["ratio of times", *arguments.columns], ([name, *cells] for name, cells in ratios.items() if any(cells))),
    )


if __name__ == "__main__":
    main()
