"""
Runs `sb3-rws fit` on PushT's demonstrations, with no setting but the goal, and scores the model in the simulator. The
rows go into results/pusht.csv. A second call goes on with the runs that are missing. The default agent's runs on the
clean data start from empty caches.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from common import add_rows, report, rows_of, table

from sb3_rws import GoalDataset, evaluate, load_agent, load_dataset
from sb3_rws.files import cache_folder
from sb3_rws.tasks.pusht import DATASET, TARGET, PushT

UNWEIGHTED = "unweighted"
ALGORITHMS = {
    "td3bc_rws": "TD3BC_RWS (the default)",
    UNWEIGHTED: "TD3BC_RWS, `--no-weighting`",
    "td3bc": "TD3BC (RWS off)",
    "gcsl": "GCSL (cloning)",
}
CLEAN, MIXED, METRES = "clean", "mixed", "metres and degrees, shuffled"
HEADLINE = "td3bc_rws", CLEAN
WITH_ALL_SEEDS = [HEADLINE, ("td3bc_rws", MIXED), (UNWEIGHTED, MIXED)]
RUNS = [*WITH_ALL_SEEDS, ("td3bc_rws", METRES), *product(("td3bc", "gcsl"), (CLEAN, MIXED))]
#: The demonstrated target, moved by 60 pixels and turned by 45 degrees.
OTHER_TARGETS = np.add(TARGET, [[60, 0, np.pi / 4], [-60, 0, -np.pi / 4], [0, 60, -np.pi / 4], [0, -60, np.pi / 4]])
METRES_PER_PIXEL, ORDER = 1e-3, [4, 1, 3, 0, 2]
SCALE, ORIGIN = np.array([*[METRES_PER_PIXEL] * 4, 180 / np.pi]), np.array([*[0.256] * 4, 180])


def in_metres(states: np.ndarray) -> np.ndarray:
    return (states * SCALE - ORIGIN)[..., ORDER].astype(np.float32)


class InMetres(gym.Wrapper):
    """The simulator as a robot with those units and that order of columns would show it. Its actions are (y, x)."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = gym.spaces.Box(-0.256, 0.256, (2,))

    def reset(self, **options: Any) -> tuple[Any, ...]:
        observation, info = self.env.reset(**options)
        return self.converted(observation), info

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        observation, *rest = self.env.step((action[::-1] + 0.256) / METRES_PER_PIXEL)
        return self.converted(observation), *rest

    def converted(self, observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        state, goal = in_metres(observation["observation"]), in_metres(np.r_[0, 0, observation["desired_goal"]])
        return {"observation": state, "achieved_goal": state[::2], "desired_goal": goal[::2]}


def poor_episode(index: int, demonstration: np.ndarray, env: PushT) -> dict[str, np.ndarray]:
    """In turn, the pusher replays a demonstration's actions with noise from another start, or wanders near the block."""
    rng, states = np.random.default_rng(index), [env.reset(seed=10**7 + index)[0]["observation"]]
    actions, velocity = [states[0][:2]], np.zeros(2)
    for shown in demonstration:
        pusher, block = states[-1][:2], states[-1][2:4]
        velocity = 0.85 * velocity + rng.normal(0, 4, 2) + 0.01 * (block - actions[-1])
        replayed = pusher + (shown - pusher).clip(-50, 50) + rng.normal(0, 12, 2)
        actions.append((actions[-1] + velocity if index % 2 else replayed).clip(15, 497))
        states.append(env.step(actions[-1])[0]["observation"])
    return {"observation": np.array(states), "action": np.array(actions[1:])}


def write_log(demonstrations: GoalDataset, kind: str, path: Path) -> list[str]:
    """Write the log, and return the flags that say its goal."""
    episodes = [{field: episode[field] for field in ("observation", "action")} for episode in demonstrations.episodes()]
    if kind == MIXED:
        episodes += [poor_episode(index, episode["action"], PushT()) for index, episode in enumerate(episodes)]
    if kind == METRES:
        episodes = [
            {"observation": in_metres(episode["observation"]), "action": episode["action"][:, ::-1] * METRES_PER_PIXEL - 0.256}
            for episode in episodes
        ]
    # As in Diffusion Policy's file, the last state has an action too, which leads nowhere.
    states = np.concatenate([episode["observation"] for episode in episodes])
    actions = np.concatenate([np.vstack([episode["action"], episode["action"][-1:]]) for episode in episodes])
    np.savez(path, observations=states, actions=actions, episode_ends=np.cumsum([len(one["observation"]) for one in episodes]))
    return ("--goal-columns 0 2 4 --radius 0.02 0=11.5" if kind == METRES else "--goal-columns 2 3 4 --radius 20").split()


def timed_fit(arguments: list[str], folder: Path, empties_caches: bool) -> float:
    """Run `sb3-rws fit` in ``folder`` on one thread, and return its processor time, the compiler's included."""
    caches = dict.fromkeys(("SB3_RWS_HOME", "TORCHINDUCTOR_CACHE_DIR", "TMPDIR"), str(folder)) if empties_caches else {}
    before, command = os.times(), [sys.executable, "-m", "sb3_rws", "fit", *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | caches | {"OMP_NUM_THREADS": "1"}, check=True)
    return os.times().children_user + os.times().children_system - before.children_user - before.children_system


def run(demonstrations: GoalDataset, algo: str, kind: str, seed: int, folder: Path) -> dict[str, Any]:
    agent = ["--no-weighting"] if algo == UNWEIGHTED else ["--algo", algo]
    flags = [*write_log(demonstrations, kind, folder / "log.npz"), *agent, "--seed", str(seed), "--force"]
    seconds = timed_fit(["log.npz", *flags], folder, empties_caches=(algo, kind) == HEADLINE)
    model = load_agent(folder / "model.zip")
    shutil.copy(folder / "model.zip", cache_folder() / f"pusht-{algo}-{kind.split()[0]}-{seed}.zip")  # for a look, or a video
    wrap = InMetres if kind == METRES else gym.Wrapper
    result = evaluate(model, wrap(gym.make("PushT")), 100)
    others = [evaluate(model, wrap(gym.make("PushT", target=target)), 25).score.mean for target in OTHER_TARGETS]
    scores = {"score": result.score.mean, "success": result.successes.mean(), "other_targets": np.mean(others)}
    described = {"algo": algo, "data": kind, "seed": seed, "kept_step": model.num_timesteps, "seconds": round(seconds)}
    return described | {name: round(float(score), 4) for name, score in scores.items()}


def summarise() -> None:
    lines = []
    for algo, kind in sorted(RUNS, key=lambda pair: (CLEAN, MIXED, METRES).index(pair[1])):
        if rows := [row for row in rows_of("pusht") if (row["algo"], row["data"]) == (algo, kind)]:
            score, success, other, seconds = (
                np.array([float(row[name]) for row in rows]) for name in ("score", "success", "other_targets", "seconds")
            )
            spreads = [
                f"{values.mean():.3f}" + f" ({values.min():.2f} to {values.max():.2f})" * (len(rows) > 1)
                for values in (score, other)
            ]
            times = f"{seconds.max() / 60:.1f}"
            lines.append([kind, ALGORITHMS[algo], str(len(rows)), spreads[0], f"{success.mean():.0%}", spreads[1], times])
    report(
        table(["data", "agent", "seeds", "score", "full success", "score on other targets", "core-minutes, at most"], lines)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", default=DATASET, help="the demonstrations, such as Diffusion Policy's Zarr")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[1, 2, 3], help="most comparisons get the first alone; 100 served for tuning"
    )
    parser.add_argument("--algos", nargs="+", choices=ALGORITHMS, default=list(ALGORITHMS))
    parser.add_argument("--data", nargs="+", choices=(CLEAN, MIXED, METRES), default=[CLEAN, MIXED, METRES])
    arguments = parser.parse_args()
    th.set_num_threads(1)
    first, *others = arguments.seeds
    for seed, (algo, kind) in [*product([first], RUNS), *product(others, WITH_ALL_SEEDS)]:
        is_done = (algo, kind, str(seed)) in {(row["algo"], row["data"], row["seed"]) for row in rows_of("pusht")}
        if algo in arguments.algos and kind in arguments.data and not is_done:
            shown = load_dataset(arguments.source, **{} if arguments.source == DATASET else {"goal_columns": [2, 3, 4]})
            with tempfile.TemporaryDirectory() as scratch:
                add_rows("pusht", [run(shown, algo, kind, seed, Path(scratch))])
    summarise()
