"""Runs in d3rlpy's own environment. Reads "<algorithm> <steps>" lines, and answers each with the seconds they took."""

import contextlib
import io
import sys
import time
from typing import Any

import numpy as np
import torch as th

with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
    import d3rlpy
    from d3rlpy.models import VectorEncoderFactory


def algorithms(batch_size: int, widths: list[int]) -> dict[str, Any]:
    """With the networks, the number of critics and the update rates of ours."""
    encoder = VectorEncoderFactory(widths)
    shared = {"batch_size": batch_size, "actor_encoder_factory": encoder, "critic_encoder_factory": encoder}
    return {"TD3BC": d3rlpy.algos.TD3PlusBCConfig(**shared)}


def main(path: str, batch_size: str, *widths: str) -> None:
    th.set_num_threads(1)
    with contextlib.redirect_stdout(io.StringIO()):
        dataset = d3rlpy.dataset.MDPDataset(**np.load(path))
        agents = {name: config.create() for name, config in algorithms(int(batch_size), list(map(int, widths))).items()}
        for agent in agents.values():
            agent.build_with_dataset(dataset)
    for line in sys.stdin:
        name, steps = line.split()
        started = time.perf_counter()
        for _ in range(int(steps)):  # the core of fit(), without its logging
            agents[name].update(dataset.sample_transition_batch(int(batch_size)))
        print(time.perf_counter() - started, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
