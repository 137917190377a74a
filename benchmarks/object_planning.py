"""How long ``predict`` takes with ``planning="objects"``, for the models of ``through_the_zoo.py``."""

import time
import warnings

import numpy as np
import torch as th
from common import report, table
from through_the_zoo import CASES, SEEDS, Case, folder_of, trained, with_objects

from sb3_rws import load_agent
from sb3_rws.tasks.ogbench.catalog import N_GOALS
from sb3_rws.tasks.registration import make_env

TIMED = with_objects("puzzle-4x6-play-v0", SEEDS[-1]), *CASES["object_parts"]


def milliseconds(case: Case) -> np.ndarray:
    """The CPU time of each call, in two episodes for each goal."""
    (logs := folder_of(case)).mkdir(parents=True, exist_ok=True)
    model, env, times = load_agent(trained(case, logs)[0], device="cpu"), make_env(case.task), []
    for seed in range(2 * N_GOALS):
        (observation, _), state, is_over = env.reset(seed=seed), None, False
        while not is_over:
            started = time.thread_time()
            action, state = model.predict(observation, state, np.array([state is None]), deterministic=True)
            times.append(time.thread_time() - started)
            observation, _, is_solved, is_late, _ = env.step(action)
            is_over = is_solved or is_late
    return 1000 * np.array(times)


if __name__ == "__main__":
    th.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows = [[case.task, *(f"{value:.1f}" for value in np.quantile(milliseconds(case), [0.5, 0.99, 1]))] for case in TIMED]
    report(table(["ms per `predict` over objects", "median", "99th percentile", "longest"], rows))
