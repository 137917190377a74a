"""
Runs `sb3-rws fit` on PushT's pictures and the pusher's position, and scores the model in the simulator. The rows go into
results/pusht_pictures.csv. A second call goes on with the runs that are missing.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from common import add_rows, report, rows_of, table, usage_of
from gym_pusht.envs import PushTEnv

from sb3_rws import GoalDataset, evaluate, load_agent, load_dataset
from sb3_rws.files import cache_folder
from sb3_rws.tasks.pusht import EPISODE_STEPS

DEFAULT, FOLDER = "default", cache_folder() / "pusht_pictures"


class PushTFromPictures(gym.Env):
    """Each episode's goal is the last picture of another demonstration. The score is that of the ``PushT`` env."""

    def __init__(self, demonstrations: GoalDataset) -> None:
        self.simulator, self.goals = PushTEnv("pixels_agent_pos"), [one["camera"][-1] for one in demonstrations.episodes()]
        position, view = (self.simulator.observation_space[key] for key in ("agent_pos", "pixels"))
        views = dict.fromkeys(("camera", "achieved_goal", "desired_goal"), view)
        self.observation_space = gym.spaces.Dict({"observation": position, **views})
        self.action_space = self.simulator.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, ...]:
        super().reset(seed=seed)
        self.goal, self.episode_score = self.goals[self.np_random.integers(len(self.goals))], 0.0
        return self.observed(self.simulator.reset(seed=seed)[0]), {}

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        seen, score, is_success, _, _ = self.simulator.step(np.asarray(action, float))
        self.episode_score = max(self.episode_score, float(score))
        return self.observed(seen), is_success - 1.0, bool(is_success), False, {"is_success": bool(is_success)}

    def observed(self, seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        views = dict.fromkeys(("camera", "achieved_goal"), seen["pixels"])
        return {"observation": seen["agent_pos"], **views, "desired_goal": self.goal}


def write_log(source: str) -> Path:
    if not (path := FOLDER / "pictures.rws").exists():
        with warnings.catch_warnings(action="ignore"):  # of the arrays that are left out
            shown = load_dataset(source, goal_camera="camera", columns={"extra/camera": "img"})
        GoalDataset({**shown.arrays, "observation": shown["observation"][:, :2]}, shown.lengths).save(path)
    return path


def run(log: Path, encoder: str, seed: int) -> dict[str, Any]:
    name, flags = f"{encoder.replace('/', '-')}-{seed}", [] if encoder == DEFAULT else ["--encoder", encoder]
    costs = usage_of(["fit", log.name, "-o", name, "--seed", str(seed), "--force", *flags], FOLDER)
    model = load_agent(FOLDER / f"{name}.zip")
    env = gym.wrappers.TimeLimit(PushTFromPictures(load_dataset(log)), EPISODE_STEPS)
    result = evaluate(model, env, 100 if encoder == DEFAULT else 30)
    scores = {"score": round(result.score.mean, 4), "success": result.successes.mean()}
    return (
        {"encoder": encoder, "seed": seed, "steps": model.num_timesteps, "products": model.dtype_of_products} | costs | scores
    )


def summarise() -> None:
    lines = []
    for encoder in dict.fromkeys(row["encoder"] for row in rows_of("pusht_pictures")):
        rows = [row for row in rows_of("pusht_pictures") if row["encoder"] == encoder]
        score, success, seconds, megabytes = (
            np.array([float(row[name]) for row in rows]) for name in ("score", "success", "seconds", "megabytes")
        )
        spread = f"{score.mean():.3f}" + f" ({score.min():.2f} to {score.max():.2f})" * (len(rows) > 1)
        costs = f"{seconds.max() / 60:.1f}", f"{megabytes.max():.0f} MB"
        lines.append([encoder, str(len(rows)), spread, f"{success.mean():.0%}", *costs])
    report(table(["encoder", "seeds", "score", "full success", "core-minutes, at most", "peak memory"], lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", required=True, help="Diffusion Policy's Zarr")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[6, 7, 8], help="other encoders get the first, and 30 episodes"
    )
    parser.add_argument("--encoders", nargs="+", default=[DEFAULT, "microsoft/resnet-50"])
    arguments = parser.parse_args()
    th.set_num_threads(1)
    for encoder in arguments.encoders:
        for seed in arguments.seeds[: None if encoder == DEFAULT else 1]:
            if (encoder, str(seed)) not in {(row["encoder"], row["seed"]) for row in rows_of("pusht_pictures")}:
                add_rows("pusht_pictures", [run(write_log(arguments.source), encoder, seed)])
    summarise()
