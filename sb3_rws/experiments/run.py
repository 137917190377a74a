"""Trains and scores one run of a sweep, in a process of its own so that no crash takes others with it."""

import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import asdict

import torch as th
from stable_baselines3.common.utils import LinearSchedule

from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.experiments.callbacks import ScoreCallback
from sb3_rws.experiments.evaluation import evaluate
from sb3_rws.experiments.grid import Run
from sb3_rws.experiments.results import Result
from sb3_rws.loading import load_dataset
from sb3_rws.tasks.registration import make_env


def train_and_score(run: Run) -> Result:
    """Do the run in this process, on one thread."""
    th.set_num_threads(1)
    arguments = dict(run.hyperparams)
    steps = int(arguments.pop("n_timesteps"))
    if isinstance(rate := arguments.get("learning_rate"), str):  # the Zoo's lin_<rate>
        arguments["learning_rate"] = LinearSchedule(float(rate[4:]), 0, 1) if rate.startswith("lin_") else float(rate)
    dataset = load_dataset(run.dataset, **arguments.pop("dataset_kwargs", {}))
    started = time.process_time()
    model = ALGORITHMS[run.algo](env=make_env(run.task), dataset=dataset, seed=run.seed, **arguments)
    curve = ScoreCallback(run.task, every=max(steps // run.curve_points, 1) if run.curve_points else steps + 1)
    evaluation = evaluate(model.learn(steps, curve), run.task, run.test_episodes, run.test_seed)
    return Result(
        algo=run.algo,
        variant=run.variant,
        task=run.task,
        dataset=run.dataset,
        seed=run.seed,
        steps=steps,
        test_episodes=run.test_episodes,
        score=round(evaluation.score.mean, 3),
        success_rate=round(evaluation.success_rate.mean, 3),
        expert_score=round(dataset.metadata.get("expert_score") or float("nan"), 3),
        curve=" ".join(f"{step}:{score:.1f}" for step, score in curve.history),
        seconds=round(time.process_time() - started, 1),
        fingerprint=dataset.fingerprint,
        key=run.key,
    )


def execute(run: Run) -> Result:
    """Do the run in a child process. Raises RuntimeError with the child's output if it fails."""
    watched, held = os.pipe()
    try:
        child = subprocess.run(
            [sys.executable, "-m", __name__, json.dumps(asdict(run))],
            stdin=watched,
            capture_output=True,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
    finally:
        os.close(watched)
        os.close(held)
    if child.returncode != 0:
        raise RuntimeError(child.stderr.strip() or f"the process ended with code {child.returncode}")
    return Result(**json.loads(child.stdout.splitlines()[-1]))


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns once the parent's end of the pipe has closed
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    print(json.dumps(asdict(train_and_score(Run(**json.loads(sys.argv[1]))))))
