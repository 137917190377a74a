"""Asks an env for its reward and its id through any wrapper or ``VecEnv``, without stepping it."""

import sys
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_rws.sampling.rewards import RewardFunction

AnyEnv = gym.Env[Any, Any] | VecEnv


def reward_function_of(env: AnyEnv) -> RewardFunction:
    """The env's ``compute_reward``."""
    if not _ask(env, _has_reward):
        raise ValueError(
            "The env has no compute_reward(achieved_goal, desired_goal, info), which relabelled goals need. "
            "Add it, or pass such a function as compute_reward=."
        )
    return partial(_ask, env, _reward)


def id_of(env: AnyEnv) -> str | None:
    """The id that the env was made with."""
    return _ask(env, _spec_id)


def _has_reward(env: Any) -> bool:
    try:
        return callable(env.get_wrapper_attr("compute_reward"))
    except AttributeError:
        return False


def _reward(env: Any, *arguments: Any) -> Any:
    return env.get_wrapper_attr("compute_reward")(*arguments)


def _spec_id(env: Any) -> str | None:
    return getattr(env.unwrapped.spec, "id", None)


def _ask(env: AnyEnv, question: Callable[..., Any], *arguments: Any) -> Any:
    if not isinstance(env, VecEnv):
        return question(env, *arguments)
    if isinstance(env.unwrapped, DummyVecEnv):
        return question(env.unwrapped.envs[0], *arguments)
    if isinstance(env.unwrapped, SubprocVecEnv):
        env.set_attr(_answer_in_worker.__name__, _answer_in_worker, indices=0)
        ((answer, error),) = env.env_method(_answer_in_worker.__name__, question, *arguments, indices=0)
        if error is not None:
            raise RuntimeError(error)
        return answer

    def get_wrapper_attr(name: str) -> Callable[..., Any]:
        return lambda *values: env.env_method(name, *values, indices=[0])[0]

    return question(SimpleNamespace(get_wrapper_attr=get_wrapper_attr, unwrapped=SimpleNamespace(spec=None)), *arguments)


def _answer_in_worker(question: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
    """Any exception ends a ``SubprocVecEnv`` worker, and probing a reward raises some. This catches them there."""
    try:
        return question(sys._getframe(1).f_locals["env"], *arguments), None  # the worker passes no env to a function
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
