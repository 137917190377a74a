"""The turns of ``fine_tune``: each steps the env, and learns from the new steps and the dataset alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_rws.acting.actions import LeadLimit
from sb3_rws.core.loop import Turns
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.core.recording import Recorder
from sb3_rws.data.episodes import Episode

#: The new steps get their full share of a batch once there are so many. A handful would be learned by heart.
STEPS_FOR_FULL_SHARE = 2000
#: A planner's edge costs are computed again whenever the number of new steps has grown by this factor.
GRAPH_REFRESH_GROWTH = 1.5


def online_turns(model: Any, learning_rate: float, exploration: float, updates_per_step: float) -> Turns:
    """Play in the model's env with noise. The episodes that are under way at the end are kept too."""
    envs, buffer = model.env, model.derived.buffer()
    envs.seed((seed := buffer.seed + model._n_updates) % 2**31)
    new_obs, dones, state = envs.reset(), np.ones(envs.num_envs, bool), None
    recorder, rng, updates_owed, refreshed_at = Recorder(new_obs, buffer.dataset), np.random.default_rng(seed), 0.0, 0
    try:
        while True:
            if model.num_timesteps >= refreshed_at * GRAPH_REFRESH_GROWTH:
                model.refresh_graph()
                refreshed_at = max(model.num_timesteps, STEPS_FOR_FULL_SHARE)
            actions, state = model.policy.predict(new_obs, state, dones, deterministic=True)
            actions = _with_noise(actions, new_obs, model.policy, exploration, rng)
            new_obs, rewards, dones, infos = envs.step(actions)
            for observation in [new_obs, *(info["terminal_observation"] for info in infos if "terminal_observation" in info)]:
                model.policy.pipeline().inputs(observation)  # raises before a NaN is recorded
            model.num_timesteps += envs.num_envs
            model._update_info_buffer(infos, dones)
            _add_episodes(model, recorder.add(actions, new_obs, dones, infos))
            n_updates, updates_owed = divmod(updates_owed + updates_per_step * envs.num_envs, 1)
            model.train(int(n_updates), model.batch_size, learning_rate)
            yield locals()
    finally:
        _add_episodes(model, recorder.unfinished())


def share_of_new_steps(episodes: Sequence[Episode], n_logged: int, wanted: float | None) -> float:
    """Return the share of each batch that is drawn from ``episodes``."""
    n_new = sum(len(episode["action"]) for episode in episodes)
    return (max(0.5, n_new / (n_new + n_logged)) if wanted is None else wanted) * min(n_new / STEPS_FOR_FULL_SHARE, 1)


def _with_noise(
    actions: np.ndarray, observations: Any, policy: GoalPolicy, exploration: float, rng: np.random.Generator
) -> np.ndarray:
    """The noise on a position target is in units of its lead's limit. That limit and the bounds still hold."""
    space: Any = policy.action_space
    if isinstance(space, spaces.Discrete):
        is_random = rng.random(len(actions)) < exploration
        return np.where(is_random, space.start + rng.integers(space.n, size=len(actions)), actions)
    spreads, limit = (
        (space.high - space.low) / 2,
        next((one for one in policy.pipeline().stages if isinstance(one, LeadLimit)), None),
    )
    if limit is not None:
        spreads[limit.targets.actions] = np.minimum(spreads[limit.targets.actions], limit.limits)
    noisy = (actions + exploration * spreads * rng.normal(size=actions.shape)).clip(space.low, space.high).astype(space.dtype)
    return noisy if limit is None else limit.limited(noisy, observations[limit.targets.key]).clip(space.low, space.high)


def _add_episodes(model: Any, episodes: Sequence[Episode]) -> None:
    if episodes:
        buffer = model.derived.buffer()  # first, as a new buffer takes in the earlier episodes
        model._new_episodes, model._episode_num = [*model._new_episodes, *episodes], model._episode_num + len(episodes)
        buffer.mix_in(episodes, share_of_new_steps(model._new_episodes, buffer.dataset.n_transitions, model._online_share))
