"""The replay buffer over a fixed dataset."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import BaseBuffer, DictReplayBuffer
from stable_baselines3.common.type_aliases import TensorDict
from stable_baselines3.common.vec_env import VecNormalize

from sb3_rws.data import GoalDataset
from sb3_rws.networks.encoder import InputEncoder
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.compatibility import check_dataset, check_spaces
from sb3_rws.sampling.goals import GoalMix
from sb3_rws.sampling.plausibility import check_goal_test, check_ranges
from sb3_rws.sampling.rewards import GoalReward, RewardFunction
from sb3_rws.sampling.stream import BatchStream
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.sampling.weighting import QFunction, Weighting, weight_statistics

PICKLE_VERSION = 1
ROWS_FOR_STATISTICS = 32_768
VEC_NORMALIZE_REFUSAL = (
    "VecNormalize is not supported: its statistics come from stepping the env, which offline training never does. "
    "Remove it (normalize: false in the Zoo); the agents standardise their inputs themselves."
)


class RWSReplayBufferSamples(NamedTuple):
    """SB3's ``DictReplayBufferSamples``, then the importance weights and which goals are hindsight goals."""

    observations: TensorDict
    actions: th.Tensor
    next_observations: TensorDict
    dones: th.Tensor
    rewards: th.Tensor
    discounts: th.Tensor | None
    weights: th.Tensor
    is_hindsight: th.Tensor


class RWSReplayBuffer(DictReplayBuffer):
    """
    Samples a fixed dataset with relabelled goals. The arguments up to ``optimize_memory_usage`` are SB3's.

    :param buffer_size: Ignored: the buffer holds exactly the dataset.
    :param dataset: The episodes.
    :param compute_reward: The env's ``compute_reward``, or any sparse function of the achieved and desired goal.
    :param hindsight_share: The share of goals that are later states of the same episode. 0 is the paper's Algorithm 1.
    :param logged_share: The share of goals that are the logged ones. The rest are uniformly random states.
    :param terminate_at_goal: Mark a transition that reaches its goal as done.
    :param clip_actions: Clip logged actions to the action space, where otherwise they are an error.
    :param encoder: Makes the network inputs that weightings see. By default one is fitted to the dataset.
    :param seed: Fixes the sequence of samples. By default it comes from NumPy's global generator, which SB3 seeds.
    """

    action_space: spaces.Box

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Dict,
        action_space: spaces.Box,
        device: th.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        *,
        dataset: GoalDataset,
        compute_reward: RewardFunction,
        hindsight_share: float = 0.5,
        logged_share: float = 0.0,
        terminate_at_goal: bool = False,
        clip_actions: bool = False,
        encoder: InputEncoder | None = None,
        seed: int | None = None,
    ) -> None:
        check_spaces(observation_space, action_space)
        check_dataset(dataset, observation_space, action_space, clip_actions)
        # DictReplayBuffer would allocate a second copy of the data.
        BaseBuffer.__init__(self, dataset.n_transitions, observation_space, action_space, device, n_envs)
        self.full, self.optimize_memory_usage, self.handle_timeout_termination = True, False, False
        self.dataset, self.mix = dataset, GoalMix(hindsight_share, logged_share)
        self.terminate_at_goal = terminate_at_goal
        self.seed = int(np.random.randint(2**31)) if seed is None else seed
        self._connect(compute_reward, encoder)
        check_ranges(dataset, observation_space, action_space)
        check_goal_test(dataset, self.table.reward)

    def _connect(self, compute_reward: RewardFunction, encoder: InputEncoder | None) -> None:
        reward = GoalReward(compute_reward, self.dataset["achieved_goal"], self.observation_space["achieved_goal"].shape)
        self.encoder = encoder or InputEncoder(self.observation_space).to(self.device)
        self.table = TransitionTable(
            self.dataset, self.observation_space, self.action_space, reward, self.encoder, self.device, self.terminate_at_goal
        )
        if encoder is None:
            self.fit_encoder()
        self.weighting: Weighting | None = None
        self.n_samples = 0
        self._training_stream = BatchStream(self.table, self.mix, self.seed)

    @cached_property
    def _sample_stream(self) -> BatchStream:
        """A stream of its own, so that looking at samples does not change what an agent trains on."""
        return BatchStream(self.table, self.mix, self.seed + 2**31)

    def fit_encoder(self) -> None:
        """Standardise by a fixed sample, so that every agent and seed sees the same inputs."""
        draw = self.table.sampler.uniform(np.random.default_rng(0), ROWS_FOR_STATISTICS, GoalMix())
        self.encoder.fit(Batch(self.table, draw).observations)

    def set_weighting(self, weighting: Weighting, q: QFunction, update_on_sample: bool = False) -> None:
        """
        :param weighting: A weighting that has been set up.
        :param q: The agent's Q function.
        :param update_on_sample: Let each :meth:`sample` train the weighting, for an agent that knows nothing of it.
        """
        weighting.prepare(self.table)
        self.weighting, self.q, self.update_on_sample = weighting, q, update_on_sample

    def training_batch(self, number: int, batch_size: int) -> Batch:
        """The batch of gradient step ``number``. This also takes the weighting's own learning step."""
        return self._weighted_batch(self._training_stream, number, batch_size, update=True)

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> RWSReplayBufferSamples:  # type: ignore[override]
        """Relabelled transitions, with actions scaled to [-1, 1] as everywhere in SB3, and the env's own rewards."""
        if env is not None:
            raise ValueError(VEC_NORMALIZE_REFUSAL)
        if not hasattr(self, "table"):
            raise ValueError("A saved buffer holds no reward function. Call set_reward_function() before sampling.")
        update = self.weighting is not None and self.update_on_sample
        batch = self._weighted_batch(self._sample_stream, self.n_samples, batch_size, update)
        self.n_samples += 1
        weights = th.ones(batch_size, 1, device=self.device) if batch.weights is None else batch.weights
        return RWSReplayBufferSamples(
            batch.observations,
            batch.actions,
            batch.next_observations,
            batch.dones,
            batch.env_rewards,
            None,
            weights,
            batch.is_hindsight,
        )

    def _weighted_batch(self, stream: BatchStream, number: int, size: int, update: bool) -> Batch:
        if self.weighting is None:
            return stream.batch(number, size)
        batch = stream.batch(number, size * self.weighting.pool_factor if self.weighting.resample else size)
        if update:
            self.weighting.update(batch, self.q)
        with th.no_grad():
            weights = self.weighting.weights(batch, self.q)
        if weights.shape != (len(batch), 1):
            raise ValueError(
                f"{type(self.weighting).__name__}.weights must have shape {(len(batch), 1)}, not {tuple(weights.shape)}"
            )
        if not self.weighting.resample:
            batch.weights = weights
            return batch
        # If the weights are all zero or NaN, the draw is uniform, and the agent's own check names the cause.
        chances = weights[:, 0].nan_to_num(0.0) + 1e-30
        return batch[th.multinomial(chances, size, replacement=True, generator=self.table.generator).cpu().numpy()]

    @th.no_grad()
    def report(self, n_updates: int, batch_size: int) -> dict[str, float]:
        """The weighting's figures on a fresh batch."""
        if self.weighting is None:
            return {}
        batch = Batch(self.table, self.table.sampler.uniform(np.random.default_rng(n_updates), batch_size, self.mix))
        return weight_statistics(self.weighting.weights(batch, self.q)) | self.weighting.report(batch, self.q, n_updates)

    def add(self, *args: Any, **kwargs: Any) -> None:
        """Leave the data as it is. An online algorithm's ``learn`` calls this."""
        warnings.warn("RWSReplayBuffer holds a fixed dataset, and discards transitions from the env.", stacklevel=2)

    def reset(self) -> None:
        """Start the sequence of samples again. The data stays."""
        self.n_samples = 0

    def set_reward_function(self, compute_reward: RewardFunction) -> None:
        """Make an unpickled buffer ready to sample, without a weighting."""
        self.__dict__.pop("_sample_stream", None)
        self._connect(compute_reward, None)

    def __getstate__(self) -> dict[str, Any]:
        # The reward function, the encoder and the weighting belong to the env and the agent.
        theirs = {"table", "encoder", "weighting", "q", "_training_stream", "_sample_stream"}
        return {name: value for name, value in vars(self).items() if name not in theirs} | {"pickle_version": PICKLE_VERSION}
