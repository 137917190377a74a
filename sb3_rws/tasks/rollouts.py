"""Plays whole episodes."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from sb3_rws.core.recording import as_rows
from sb3_rws.data.episodes import Episode
from sb3_rws.tasks.catalog import TASKS, task_of
from sb3_rws.tasks.registration import make_env

Policy = Callable[[dict[str, np.ndarray]], np.ndarray]
MAX_EPISODE_STEPS = 100_000


class Rollout(NamedTuple):
    """An episode, with the reward of each step and whether it ended at the goal."""

    episode: Episode
    rewards: np.ndarray
    at_goal: np.ndarray
    is_terminated: bool = False


def for_one_episode(agent: Any) -> Policy:
    """A model's deterministic ``predict``, with its ``state`` carried from step to step. A function stays as it is."""
    if not hasattr(agent, "predict"):
        return agent
    state, is_start = None, np.ones(1, bool)

    def act(observation: dict[str, np.ndarray]) -> np.ndarray:
        nonlocal state, is_start
        action, state = agent.predict(observation, state, is_start, deterministic=True)
        is_start = np.zeros(1, bool)
        return action

    return act


class Player:
    """
    Plays episodes in ``env``. Given an id or a spec, it makes the env, and steps a built-in hand task the fast way.

    :param env_kwargs: For ``gym.make``.
    """

    def __init__(self, env: str | EnvSpec | gym.Env[Any, Any], env_kwargs: dict[str, Any] | None = None) -> None:
        self.env = env if isinstance(env, gym.Env) else make_env(env, **env_kwargs or {})
        self.fast_hand = None
        env_id = env.id if isinstance(env, EnvSpec) and env == gym.registry.get(env.id) else env
        if isinstance(env_id, str) and (task := task_of(env_id)) and TASKS[task].shape and not env_kwargs:
            from sb3_rws.tasks.fast_hand import FastHand  # imports MuJoCo

            self.fast_hand, self.episode_steps = FastHand(self.env), TASKS[task].episode_steps

    def play(self, policy: Policy, seed: int | None) -> Rollout:
        """One episode from ``env.reset(seed=seed)``."""
        observation, _ = self.env.reset(seed=seed)
        if not isinstance(observation, dict) or not {"achieved_goal", "desired_goal"} <= observation.keys():
            raise ValueError("This is no goal env: its observations must be dicts with achieved_goal and desired_goal")
        return self._play_hand(policy, observation) if self.fast_hand else self._play_any(policy, observation)

    def score(self, rollout: Rollout) -> float:
        """
        The steps at the goal. An episode that success ends is taken to stay there until the time limit.

        With no limit, that number does not exist, and the score is NaN.
        """
        if self.env.has_wrapper_attr("episode_score"):
            return self.env.get_wrapper_attr("episode_score")
        if self.env.has_wrapper_attr("scores_success"):
            return 100 * int(rollout.at_goal[-1])
        if rollout.is_terminated and rollout.at_goal[-1] and not self.time_limit:
            return math.nan
        steps_left = max((self.time_limit or 0) - len(rollout.at_goal), 0)
        return int(rollout.at_goal.sum() + rollout.at_goal[-1] * steps_left)

    @cached_property
    def time_limit(self) -> int | None:
        """The most steps that an episode may take, if the env says."""
        for name in ("_max_episode_steps", "max_episode_steps"):  # the first is TimeLimit's, which may have no spec
            if self.env.has_wrapper_attr(name):
                return self.env.get_wrapper_attr(name)
        return getattr(self.env.spec, "max_episode_steps", None)

    def _play_hand(self, policy: Policy, observation: dict[str, np.ndarray]) -> Rollout:
        assert self.fast_hand is not None
        observations, actions = [observation], []
        for _ in range(self.episode_steps):
            actions.append(policy(observations[-1]))
            observations.append(self.fast_hand.step(actions[-1]))
        episode = _stacked(observations, actions)
        rewards = self.fast_hand.env.compute_reward(episode["achieved_goal"][1:], episode["desired_goal"], {})
        return Rollout(episode, rewards, rewards == 0)

    def _play_any(self, policy: Policy, observation: dict[str, np.ndarray]) -> Rollout:
        observations, actions, rewards, at_goal = [_copied(observation)], [], [], []
        for _ in range(MAX_EPISODE_STEPS):
            actions.append(policy(observation))
            observation, reward, terminated, truncated, info = self.env.step(actions[-1])
            observations.append(_copied(observation))
            rewards.append(float(reward))
            at_goal.append(self._is_at_goal(observation, info))
            if terminated or truncated:
                return Rollout(_stacked(observations, actions), np.array(rewards), np.array(at_goal), bool(terminated))
        raise ValueError(f"An episode did not end in {MAX_EPISODE_STEPS:,} steps; give the env a time limit")

    def _is_at_goal(self, observation: dict[str, np.ndarray], info: dict[str, Any]) -> bool:
        for key in ("is_success", "success"):  # the mazes of Gymnasium-Robotics use the second
            if key in info:
                return bool(info[key])
        reward, goal = self.env.get_wrapper_attr("compute_reward"), observation["desired_goal"]
        return bool(reward(observation["achieved_goal"], goal, info) == reward(goal, goal, info))


def _copied(observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Some envs return the same array at every step."""
    return {key: np.array(value) for key, value in observation.items()}


def _stacked(observations: list[dict[str, np.ndarray]], actions: list[np.ndarray]) -> Episode:
    episode = {key: as_rows([step[key] for step in observations]) for key in observations[0]}
    return episode | {"desired_goal": episode["desired_goal"][:-1], "action": np.array(actions).reshape(len(actions), -1)}
