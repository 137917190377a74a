"""Trains and scores one run of a sweep, in a process of its own so that no crash takes others with it."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

import torch as th

from sb3_rws.algorithms import ALGORITHMS, agent_class
from sb3_rws.core.checkpoints import RunCheckpoints, checkpoint_of, steps_in
from sb3_rws.core.data_places import local_paths
from sb3_rws.core.devices import check_device
from sb3_rws.core.model_files.archive import saved_attributes
from sb3_rws.core.model_files.classes import name_of
from sb3_rws.data.loading import load_dataset
from sb3_rws.experiments.callbacks import ScoreCallback
from sb3_rws.experiments.evaluation import evaluate
from sb3_rws.experiments.grid import Run
from sb3_rws.experiments.results import Result
from sb3_rws.experiments.run_checks import learning_rate_of
from sb3_rws.processes import end_with_parent
from sb3_rws.tasks.registration import make_env


def train_and_score(run: Run, key: str | None = None, device: str = "auto") -> Result:
    """Do the run in this process, on one thread, from its checkpoint if there is one. ``key`` names that."""
    th.set_num_threads(1)
    arguments = dict(run.hyperparams)
    arguments["device"] = arguments.get("device", "auto") if device == "auto" else device
    check_device(arguments["device"])
    steps = int(arguments.pop("n_timesteps"))
    if "learning_rate" in arguments:
        arguments["learning_rate"] = learning_rate_of(arguments["learning_rate"])
    dataset = load_dataset(run.dataset, **arguments.pop("dataset_kwargs", None) or {})
    curve = ScoreCallback(run.task, every=max(steps // run.curve_points, 1) if run.curve_points else steps + 1)
    saver, agent = RunCheckpoints(checkpoint_of(key or run.key), curve), agent_class(run.algo)
    if steps_in(saver.path) and saved_attributes(saver.path)["dataset_record"]["fingerprint"] == dataset.fingerprint:
        model = agent.load(saver.path, make_env(run.task), arguments["device"], dataset=dataset)
    else:
        model = agent(env=make_env(run.task), dataset=dataset, seed=run.seed, **arguments)
    model.learn(steps - model.num_timesteps, [curve, saver], reset_num_timesteps=False)
    evaluation = evaluate(model, run.task, run.test_episodes, run.test_seed)
    saver.path.unlink(missing_ok=True)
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
        seconds=round(saver.seconds, 1),
        fingerprint=dataset.fingerprint,
        key=run.key,
    )


def job_of(run: Run, device: str = "auto") -> Callable[[], str]:
    """What does the run on any machine. It is pickled whole, so a Dask scheduler needs no sb3-rws to pass it on."""
    path = str(Path(run.dataset).expanduser().absolute()) if local_paths(run.dataset) else ""
    agent = name_of(agent_class(run.algo))
    command = ["-m", "sb3_rws.experiments.run", json.dumps(asdict(run)), agent, run.key, path, device]

    def job() -> str:
        # Dask's nanny sets this variable, with which every step gives its memory back and takes 1.7 times as long.
        env = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
        child = subprocess.run(
            [sys.executable, *command, str(os.getpid())],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=env | {"OMP_NUM_THREADS": "1"},
        )
        if child.returncode != 0:
            raise RuntimeError(child.stderr.strip() or f"the process ended with code {child.returncode}")
        return child.stdout.splitlines()[-1]

    return job


def result_of(run: Run, reply: str) -> Result:
    """The row for what a job returned."""
    result = Result(**json.loads(reply))
    if run.content and run.content[0] != result.fingerprint:
        raise RuntimeError(f"the worker's {run.dataset} has the fingerprint {result.fingerprint}, and yours {run.content[0]}")
    return replace(result, dataset=run.dataset, key=run.key)


def _main(encoded: str, agent: str, key: str, path: str, device: str, parent: str) -> None:
    end_with_parent(int(parent))
    run = Run(**json.loads(encoded))
    ALGORITHMS[run.algo] = agent_class(agent)  # a script may have registered it, in its own process only
    print(json.dumps(asdict(train_and_score(replace(run, dataset=path) if local_paths(path) else run, key, device))))


if __name__ == "__main__":
    _main(*sys.argv[1:])
