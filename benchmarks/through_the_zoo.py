"""
Trains through the Zoo's command line, and scores each model with and without its planner. The rows go into
results/<name>.csv. A second call goes on where the first stopped, and several may run at once.
"""

import argparse
import subprocess
import sys
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch as th
from filelock import FileLock, Timeout
from held_out_data import POINT_MAZE, point_maze_data

from sb3_rws import evaluate, load_agent
from sb3_rws.experiments.results import Result, read_results
from sb3_rws.experiments.sweep import record
from sb3_rws.files import cache_folder
from sb3_rws.networks.products import has_bfloat16
from sb3_rws.tasks.registration import make_env

FOLDER, RESULTS = cache_folder() / "zoo", Path(__file__).parents[1] / "results"
PLANNERS = {"no planner": False, "planner": True, "planner by classifier": "classifier"}
NO_FEASIBILITY = "every skill taken to be feasible"
FLAT = "planning:False", "cloning_loss:'l2'"
EPISODES = {
    "puzzle-3x3-play-v0": 60,
    "puzzle-4x4-play-v0": 110,
    "puzzle-4x5-play-v0": 120,
    "puzzle-4x6-play-v0": 140,
    "cube-double-play-v0": 300,
    "cube-triple-play-v0": 300,
    "scene-play-v0": 200,
    "cube-single-play-v0": 100,
    "cube-single-noisy-v0": 200,
    "puzzle-3x3-noisy-v0": 60,
}
TWO_SEEDS = "cube-single-play-v0", "cube-single-noisy-v0", "puzzle-3x3-noisy-v0"
MAZES = [f"pointmaze-{size}-{kind}-v0" for size in ("giant", "teleport", "large", "medium") for kind in ("stitch", "navigate")]


class Case(NamedTuple):
    algo: str
    task: str
    dataset: str
    seed: int
    variants: tuple[str, ...] = ("",)
    params: tuple[str, ...] = ()


def on_ogbench(
    algo: str, task: str, seed: int, variants: tuple[str, ...] = ("",), size: str = "", params: tuple[str, ...] = ()
) -> Case:
    return Case(algo, task, f"{task}/regenerated{size}", seed, variants, ("compile:True", *params))


def with_objects(task: str, seed: int, variants: tuple[str, ...] = ("",), n_episodes: int | None = None) -> Case:
    size = f"-{n_episodes or EPISODES[task]}"
    return on_ogbench("gcsl", task, seed, variants, size, ("product_dtype:'bfloat16'",) * has_bfloat16())


def folder_of(case: Case) -> Path:
    """Cases that differ only in how the model is scored share it."""
    return FOLDER / "-".join(
        [case.algo, case.task, str(case.seed), f"{zlib.crc32(repr((case.dataset, case.params)).encode()):x}"]
    )


SEEDS = FIRST, *_ = 1, 2, 3  # seed 0 served for tuning
CASES = {
    "mazes": [on_ogbench("td3bc_rws", maze, seed, ("planner",)) for seed in SEEDS for maze in MAZES],
    "maze_parts": [on_ogbench("td3bc_rws", maze, SEEDS[1], ("no planner", "planner by classifier")) for maze in MAZES],
    "arms": [on_ogbench("gcsl", "cube-single-play-oraclerep-v0", seed, size="-300", params=FLAT) for seed in SEEDS],
    "objects": [with_objects(task, seed) for seed in SEEDS for task in EPISODES if seed < 3 or task not in TWO_SEEDS],
    "object_parts": [
        with_objects(task, FIRST, ("", NO_FEASIBILITY), n_episodes)
        for task, n_episodes in (("scene-play-v0", 120), ("cube-triple-play-v0", 100))
    ],
    "planner_cost": [
        Case("td3bc_rws", task, dataset, FIRST, ("no planner", "planner"), ("n_timesteps:10000", "adapt:False"))
        for task, dataset in [
            (POINT_MAZE, "point_maze.rws"),
            ("HandBlockZ", "HandBlockZ/expert-0.5"),
            ("FetchPush", "FetchPush/expert-0.1"),
        ]
    ],
}


def trained(case: Case, logs: Path) -> tuple[Path, float]:
    """The model's file, and the seconds that the Zoo's command took."""
    if not (timing := logs / "seconds.txt").exists():
        if case.task == POINT_MAZE and not (FOLDER / case.dataset).exists():
            point_maze_data().save(FOLDER / case.dataset)
        flags = ["--algo", case.algo, "--env", case.task, "--seed", str(case.seed), "--eval-freq", "-1", "--num-threads", "1"]
        command = [
            sys.executable,
            "-m",
            "rl_zoo3.train",
            *flags,
            "-f",
            logs,
            "-params",
            f"dataset:'{case.dataset}'",
            *case.params,
        ]
        started = time.perf_counter()
        subprocess.run(command, cwd=FOLDER, check=True, stdout=subprocess.DEVNULL)
        timing.write_text(f"{time.perf_counter() - started:.1f}")
    return max(logs.glob(f"*/*/{case.task}.zip")), float(timing.read_text())


def scored(case: Case, variant: str, logs: Path) -> Result:
    path, seconds = trained(case, logs)
    model = load_agent(path, env=make_env(case.task), **{"planning": PLANNERS[variant]} if variant in PLANNERS else {})
    for skill in model.policy.objects.skills if variant == NO_FEASIBILITY else ():
        skill.classifier = None
    test, fingerprint = evaluate(model, case.task), model.dataset_record["fingerprint"]
    figures = len(test.scores), round(test.score.mean, 3), round(test.success_rate.mean, 3), np.nan
    return Result(
        case.algo, variant, case.task, case.dataset, case.seed, model.num_timesteps, *figures, "", seconds, fingerprint, "zoo"
    )


def main(names: list[str]) -> None:
    for name, case in [(one, case) for one in names for case in CASES[one]]:
        results, logs = RESULTS / f"{name}.csv", folder_of(case)
        logs.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(logs / "lock", timeout=0):
                done = {row.cell for row in read_results(results)} if results.exists() else set()
                for variant in case.variants:
                    if (case.task, case.dataset, case.algo, variant, case.seed) not in done:
                        record(results, row := scored(case, variant, logs))
                        print(row.method, case.task, case.seed, row.score, flush=True)
        except Timeout:
            continue


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=CASES)
    th.set_num_threads(1)
    main(parser.parse_args().names)
