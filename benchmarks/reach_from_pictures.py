"""FetchReach from 64 x 64 renderings, with a picture as the goal and no goal test. With no display, set MUJOCO_GL=egl."""

import argparse
import time
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import torch as th
from common import report, table
from gymnasium import spaces

from sb3_rws import GoalDataset
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.envs.cache import cached
from sb3_rws.experiments.evaluation import TEST_SEED
from sb3_rws.tasks.registration import make_env

SIDE, EPISODE_STEPS = 64, 50
N_EPISODES, STEPS_PER_AIM = 200, 7


class PictureReach(gym.Env):
    """The goal is a picture of the arm at the target. The markers of the target and the gripper are not drawn."""

    def __init__(self) -> None:
        self.robot = make_env("FetchReach-v4").unwrapped
        view = spaces.Box(0, 255, (SIDE, SIDE, 3), np.uint8)
        self.observation_space = spaces.Dict(dict.fromkeys(("observation", "achieved_goal", "desired_goal"), view))
        self.action_space = spaces.Box(-1, 1, (3,))
        model = self.robot.model
        model.vis.quality.offsamples = 0
        model.geom_rgba[model.body_mocapid[model.geom_bodyid] >= 0] = 0
        self.renderer, self.camera, self.drawn = (
            mujoco.Renderer(self.robot.model, SIDE, SIDE),
            mujoco.MjvCamera(),
            mujoco.MjvOption(),
        )
        self.camera.lookat, self.camera.distance = self.robot.initial_gripper_xpos + np.array([0, 0, 0.08]), 0.75
        self.camera.azimuth, self.camera.elevation, self.drawn.sitegroup = 150, -20, 0
        for slow_effect in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
            self.renderer.scene.flags[slow_effect] = False

    def picture(self) -> np.ndarray:
        self.renderer.update_scene(self.robot.data, self.camera, self.drawn)
        return self.renderer.render()

    def towards(self, place: np.ndarray) -> np.ndarray:
        return (20 * (place - self.state["achieved_goal"])).clip(-1, 1)

    def move(self, action: np.ndarray) -> bool:
        self.state, *_, info = self.robot.step(np.append(action, 0))
        return bool(info["is_success"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        self.state, _ = self.robot.reset(seed=seed)
        for _ in range(15):
            self.move(self.towards(self.robot.goal))
        self.goal, (self.state, _) = self.picture(), self.robot.reset(seed=seed)
        return self.observe(), {}

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        is_success = self.move(action)
        return self.observe(), is_success - 1.0, False, False, {"is_success": is_success}

    def observe(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(("observation", "achieved_goal"), self.picture()) | {"desired_goal": self.goal}


def play_data(env: PictureReach) -> GoalDataset:
    """A noisy controller wanders from one random place to the next."""
    rng, episodes = np.random.default_rng(0), []
    for index in range(N_EPISODES):
        pictures, actions = [env.reset(seed=2**30 + index)[0]["observation"]], []
        for step in range(EPISODE_STEPS):
            if step % STEPS_PER_AIM == 0:
                aim = env.robot.initial_gripper_xpos + rng.uniform(-0.18, 0.18, 3)
            actions.append((env.towards(aim) + rng.normal(0, 0.3, 3)).clip(-1, 1))
            pictures.append(env.step(actions[-1])[0]["observation"])
        episodes.append({"observation": np.array(pictures), "achieved_goal": np.array(pictures), "action": actions})
    return GoalDataset.from_episodes(episodes)


def score(model: Any, env: PictureReach, seed: int) -> int:
    (observation, _), state, at_goal = env.reset(seed=seed), None, 0
    for _ in range(EPISODE_STEPS):
        action, state = model.predict(observation, state, deterministic=True)
        observation, *_, info = env.step(action)
        at_goal += info["is_success"]
    return at_goal


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algo", default="td3bc_rws")
    parser.add_argument("--encoders", nargs="+", default=["cnn"], help="cnn, or names such as facebook/dinov2-small")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--episodes", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments, reach, rows = parser.parse_args(), PictureReach(), []
    th.set_num_threads(1)
    data = cached(f"reach-pictures-{N_EPISODES}", lambda _: play_data(reach))
    for encoder in arguments.encoders:
        started, settings = time.perf_counter(), {"seed": arguments.seed, "policy_kwargs": {"picture_encoder": encoder}}
        agent = ALGORITHMS[arguments.algo]("MultiInputPolicy", reach, dataset=data, **settings).learn(arguments.steps)
        minutes = (time.perf_counter() - started) / 60
        scores = [score(agent, reach, TEST_SEED + episode) for episode in range(arguments.episodes)]
        rows.append([encoder, f"{np.mean(scores):.1f}", f"{minutes:.1f}"])
    reach.renderer.close()
    report(table(["FetchReach's picture encoder", "score", "minutes of training"], rows))
