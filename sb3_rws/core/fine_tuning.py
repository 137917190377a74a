"""``fine_tune``: goes on learning from the dataset and from new steps in an env."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.utils import safe_mean
from stable_baselines3.common.vec_env import VecEnv

from sb3_rws.core.interrupts import deferred_interrupt
from sb3_rws.core.loop import LONG_RUN
from sb3_rws.core.planning import Planning
from sb3_rws.core.recording import Recorder
from sb3_rws.core.threads import threads_for
from sb3_rws.data import GoalDataset
from sb3_rws.data.episodes import Episode

#: The new steps get their full share of a batch once there are so many. A handful would be learned by heart.
STEPS_FOR_FULL_SHARE = 2000
#: A planner's graph is priced again whenever the number of new steps has grown by this factor.
REPRICING_GROWTH = 1.5


class FineTuning(Planning):
    """The new steps are part of the model, and are saved with it, so that any checkpoint can go on."""

    _new_episodes: Sequence[Episode] = ()
    _online_share: float | None = None

    @property
    def new_steps(self) -> GoalDataset | None:
        """What :meth:`fine_tune` has played, as a dataset."""
        metadata = {"made_by": "fine_tune"} | ({"env": env_id} if (env_id := getattr(self, "env_id", None)) else {})
        return GoalDataset.from_episodes(map(dict, self._new_episodes), metadata) if self._new_episodes else None

    def fine_tune(
        self,
        env: GymEnv,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1000,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        learning_rate: float = 1e-3,
        online_share: float | None = None,
        exploration: float = 0.2,
        updates_per_step: float = 1.0,
    ) -> Self:
        """
        Play in ``env``, and learn from those steps and the dataset alike. The arguments up to ``progress_bar`` are
        those of :meth:`learn`, but they count env steps.

        :param learning_rate: It is constant.
        :param online_share: The share of each batch that is new steps. By default a half, or their share of all steps
            once that is more, so that a small dataset is not learned by heart.
        :param exploration: The standard deviation of the noise on actions, in half action ranges. With discrete actions,
            the chance of a random one.
        :param updates_per_step: Gradient steps per env step.
        """
        if not (0 <= (online_share or 0) <= 1 and min(exploration, updates_per_step, learning_rate) >= 0):
            raise ValueError(
                "online_share must be from 0 to 1, and learning_rate, exploration and updates_per_step at least 0"
            )
        self.n_envs = env.num_envs if isinstance(env, VecEnv) else 1  # SB3 holds it fixed for its own buffers' sake
        self.set_env(env)
        envs, self._online_share = cast(VecEnv, self.env), online_share
        total_timesteps, callback = self._setup_learn(
            int(total_timesteps), callback, reset_num_timesteps, tb_log_name or type(self).__name__, progress_bar
        )
        seed = self._buffer().seed + self._n_updates
        envs.seed(seed % 2**31)
        new_obs: Any = envs.reset()
        recorder, rng, state = Recorder(new_obs, self._buffer().dataset), np.random.default_rng(seed), None
        dones, updates_owed, logged_at, priced_at = np.ones(self.n_envs, bool), 0.0, self.num_timesteps, 0
        self.is_compiled |= self.compile == "auto" and (total_timesteps - self.num_timesteps) * updates_per_step >= LONG_RUN
        callback.on_training_start(locals(), globals())
        with deferred_interrupt() as interrupt, threads_for(self._work):
            while self.num_timesteps < total_timesteps and not interrupt.is_set():
                if self.num_timesteps >= priced_at * REPRICING_GROWTH:
                    self.refresh_graph()
                    priced_at = max(self.num_timesteps, STEPS_FOR_FULL_SHARE)
                callback.on_rollout_start()
                actions, state = self.policy.predict(new_obs, state, dones, deterministic=True)
                actions = self._explored(actions, exploration, rng)
                new_obs, rewards, dones, infos = envs.step(actions)
                self.num_timesteps += self.n_envs
                self._update_info_buffer(infos, dones)
                self._take_in(recorder.add(actions, new_obs, dones, infos))
                n_updates, updates_owed = divmod(updates_owed + updates_per_step * self.n_envs, 1)
                self.train(int(n_updates), self.batch_size, learning_rate)
                if log_interval and (self.num_timesteps - logged_at >= log_interval or self.num_timesteps >= total_timesteps):
                    logged_at = self.num_timesteps
                    self.dump_logs()
                callback.update_locals(locals())
                goes_on = callback.on_step()
                callback.on_rollout_end()
                if not goes_on:
                    break
            self._take_in(recorder.unfinished())
        self._check_losses()
        self._finish_learning()
        callback.on_training_end()
        return self

    def _explored(self, actions: np.ndarray, exploration: float, rng: np.random.Generator) -> np.ndarray:
        space: Any = self.action_space
        if isinstance(space, spaces.Discrete):
            return np.where(
                rng.random(len(actions)) < exploration, space.start + rng.integers(space.n, size=len(actions)), actions
            )
        noise = exploration * (space.high - space.low) / 2 * rng.normal(size=actions.shape)
        return (actions + noise).clip(space.low, space.high).astype(space.dtype)

    def _take_in(self, episodes: Sequence[Episode]) -> None:
        if episodes:
            buffer = self._buffer()  # first, as a new buffer takes in the earlier episodes
            self._new_episodes, self._episode_num = [*self._new_episodes, *episodes], self._episode_num + len(episodes)
            buffer.mix_in(episodes, self._share_of_new_steps)

    @property
    def _share_of_new_steps(self) -> float:
        n_new, n_logged = sum(len(one["action"]) for one in self._new_episodes), vars(self)["dataset_record"]["n_transitions"]
        share = max(0.5, n_new / (n_new + n_logged)) if self._online_share is None else self._online_share
        return share * min(n_new / STEPS_FOR_FULL_SHARE, 1)

    def dump_logs(self) -> None:
        if self.ep_info_buffer:
            self.logger.record("rollout/ep_rew_mean", safe_mean([info["r"] for info in self.ep_info_buffer]))
            self.logger.record("rollout/ep_len_mean", safe_mean([info["l"] for info in self.ep_info_buffer]))
        if self.ep_success_buffer:
            self.logger.record("rollout/success_rate", safe_mean(list(self.ep_success_buffer)))
        super().dump_logs()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_new_episodes"]
