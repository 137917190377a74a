"""The replay buffer over a fixed dataset."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import BaseBuffer, DictReplayBuffer
from stable_baselines3.common.type_aliases import TensorDict
from stable_baselines3.common.vec_env import VecNormalize

from sb3_rws.acting.actions import ActionDecoder
from sb3_rws.data import GoalDataset
from sb3_rws.data.episodes import Episode
from sb3_rws.data.errors import check_version
from sb3_rws.data.formats.sb3_buffers import PICKLE_VERSION
from sb3_rws.data.pictures import is_picture
from sb3_rws.envs.glitches import glitches_in
from sb3_rws.envs.goal_tests import RewardFunction, goal_reward
from sb3_rws.envs.plausibility import check_goal_test, check_ranges, without_glitches
from sb3_rws.envs.spaces import ActionSpace, check_dataset, check_spaces, goal_cameras_of, holds_pictures
from sb3_rws.migrations import buffer_state
from sb3_rws.sampling.action_encoder import ActionEncoder
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import Draw, GoalMix, GoalSampler, GoalView
from sb3_rws.sampling.growing import GrowingDataset
from sb3_rws.sampling.inputs import InputEncoder
from sb3_rws.sampling.lead_ups import LeadUps
from sb3_rws.sampling.state_noise import StateNoise
from sb3_rws.sampling.stream import BatchStream
from sb3_rws.sampling.table import TransitionTable

ROWS_FOR_STATISTICS = 32_768
_NOT_IN_SAMPLES = ("next_actions", "has_next_action", "is_reached", "is_random", "steps_to_goal", "episodes")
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
        With None, a goal is reached when it is that very row of the data.
    :param hindsight_share: The share of goals that are later states of the same episode. 0 is the paper's Algorithm 1.
    :param logged_share: The share of goals that are the logged ones. The rest are uniformly random states.
    :param terminate_at_goal: Mark a transition that reaches its goal as done.
    :param clip_actions: Clip logged actions to the action space, where otherwise they are an error.
    :param view: The goals and the length of a transition, in place of the two shares.
    :param other_views: Further views of each batch, by name.
    :param gamma: Discounts the rewards of a transition of several steps.
    :param chunk_size: How many actions in a row count as one.
    :param encoder: Makes the network inputs that weightings see. By default one is fitted to the dataset.
    :param seed: Fixes the sequence of samples. By default it comes from NumPy's global generator, which SB3 seeds.
    :param picture_encoder: A policy's, for data with pictures. Samples have their features in place of them.
    :param trains_encoder: That encoder still learns, so features are computed as they are needed.
    :param held_out: The episodes that are never sampled.
    :param decoder: A policy's, whose inverse gives the actions of samples.
    :param state_noise: The noise on observations, in standard deviations of each column.
    :param swapped_share: The share of last states as goals that are swapped for another episode's.
    :param find_lead_ups: For planning over objects, finds the steps that each skill is learned from.
    """

    action_space: spaces.Box
    # A pickle holds neither.
    _find_lead_ups: Callable[[GoalDataset], LeadUps] | None = None
    recent_features: Any = None

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Dict,
        action_space: ActionSpace,
        device: th.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        *,
        dataset: GoalDataset,
        compute_reward: RewardFunction | None,
        hindsight_share: float = 0.5,
        logged_share: float = 0.0,
        terminate_at_goal: bool = False,
        clip_actions: bool = False,
        view: GoalView | None = None,
        other_views: Mapping[str, GoalView] | None = None,
        gamma: float = 0.98,
        chunk_size: int = 1,
        encoder: InputEncoder | None = None,
        seed: int | None = None,
        picture_encoder: Any = None,
        held_out: Sequence[int] = (),
        decoder: ActionDecoder | None = None,
        state_noise: float = 0.0,
        find_lead_ups: Callable[[GoalDataset], LeadUps] | None = None,
        trains_encoder: bool = False,
        swapped_share: float = 0.0,
    ) -> None:
        check_spaces(observation_space, action_space)
        check_dataset(dataset, observation_space, action_space, clip_actions)
        # DictReplayBuffer would allocate a second copy of the data.
        BaseBuffer.__init__(self, dataset.n_transitions, observation_space, action_space, device, n_envs)
        self.full, self.optimize_memory_usage, self.handle_timeout_termination = True, False, False
        self.dataset, self.mix = dataset, view or GoalView(hindsight_share, logged_share)
        self.other_views, self.gamma, self.chunk_size = dict(other_views or {}), gamma, chunk_size
        self.terminate_at_goal, self.held_out, self._find_lead_ups = terminate_at_goal, held_out, find_lead_ups
        self.seed = int(np.random.randint(2**31)) if seed is None else seed
        self.recent_features = picture_encoder.recent_features(dataset) if trains_encoder else None
        self._connect(compute_reward, encoder, picture_encoder)
        if decoder is not None:
            self.table.encode_actions = ActionEncoder(decoder, self.device)
        if state_noise:
            self.table.state_noise = StateNoise(without_glitches(dataset), state_noise, self.table.state_key)
        self.table.swapped_share = swapped_share
        check_ranges(dataset, observation_space, action_space)
        if self.table.reward is not None:
            check_goal_test(dataset, self.table.reward, refuses=True)

    def _connect(
        self, compute_reward: RewardFunction | None, encoder: InputEncoder | None, picture_encoder: Any = None
    ) -> None:
        if picture_encoder is None and holds_pictures(self.observation_space):
            raise ValueError("A buffer of pictures needs an agent's picture encoder. Use the one that the agent builds.")
        reward = goal_reward(compute_reward, self.dataset, self.observation_space)
        recent, space = self.recent_features, picture_encoder.feature_space if picture_encoder else self.observation_space
        seen = picture_encoder.encode_dataset(self.dataset) if picture_encoder and not recent else self.dataset
        pictures = self.dataset if reward and self.has_pictures_in_goals else None
        self._picture_encoder = picture_encoder
        self._growing, self._growing_pictures = GrowingDataset(seen), None if pictures is None else GrowingDataset(pictures)
        self.encoder = encoder or InputEncoder(space).to(self.device)
        settings = self.terminate_at_goal, self.gamma, self.chunk_size
        self.table = TransitionTable(seen, space, self.action_space, reward, self.encoder, self.device, *settings, pictures)
        if recent:
            self.table.read, self.table.read_typical = recent.take, recent.typical
        self.table.sampler = GoalSampler(seen, self.held_out)
        self.table.sampler.lead_ups = self._find_lead_ups(seen) if self._find_lead_ups else None
        if encoder is None:
            self.fit_encoder()
        self.weighting: Any = None
        self.n_samples = 0
        #: Turns a drawn batch into what losses see. An agent puts its own here.
        self.complete: Callable[[Batch], Batch] = self._weighted
        self._start_streams()

    @property
    def has_pictures_in_goals(self) -> bool:
        """Whether a picture is the goal, or part of it."""
        return is_picture(self.dataset["achieved_goal"]) or bool(goal_cameras_of(self.observation_space))

    def _start_streams(self) -> None:
        self._view = GoalView(**vars(self.mix))  # a buffer of version 1 has a plain mix
        #: What an agent trains on.
        self.stream = BatchStream(self.table, self.mix, self.seed, self._views_for)
        # Looking at samples must not change that.
        unused = () if self.weighting else _NOT_IN_SAMPLES + ("n_steps", "rewards") * (self._view.n_steps == 1)
        self._sample_stream = BatchStream(self.table, self.mix, self.seed + 2**31, self._views_for, unused)

    def _views_for(self, kinds: np.ndarray) -> Mapping[str, GoalView]:
        if self.weighting is None:
            return self.other_views
        return {**self.other_views, **self.weighting.goal_views(self._view, kinds)}

    def fit_encoder(self) -> None:
        """Standardise by a fixed sample without glitches, so that every agent and seed sees the same inputs."""
        mix = GoalMix(discount=self.mix.discount)
        draw = self.table.sampler.uniform(np.random.default_rng(0), ROWS_FOR_STATISTICS, mix)
        glitches = [row for one in glitches_in(self.dataset) if one.field != "action" for row in one.rows]
        is_sound = ~np.isin([draw.states, draw.states - 1, self.table.goal_rows(draw)], glitches).any(axis=0)
        draw = Draw._make(values[is_sound] for values in draw)
        table = self.table.typical()
        self.encoder.fit(table.observations(draw.states, table.goals(draw)))

    def set_weighting(self, weighting: Any, q: Callable[[Batch], th.Tensor], update_on_sample: bool = False) -> None:
        """
        :param weighting: A :class:`Weighting` that has been set up.
        :param q: The agent's Q function.
        :param update_on_sample: Let each :meth:`sample` train the weighting, for an agent that knows nothing of it.
        """
        weighting.prepare(self.table)
        self.weighting, self.q, self.update_on_sample = weighting, q, update_on_sample
        self._start_streams()

    def mix_in(self, episodes: Sequence[Episode], share: float) -> None:
        """From now on, this share of the transitions that are drawn come from ``episodes`` and from earlier such calls."""
        sampler, n_rows = self.table.sampler, len(self.table.dataset["observation"])
        for episode in episodes:
            one = GoalDataset(episode, np.array([len(episode["action"])]))
            if self._find_lead_ups and sampler.lead_ups is not None:
                sampler.lead_ups = sampler.lead_ups.followed_by(self._find_lead_ups(one), n_rows)
            n_rows += len(episode["observation"])
            self._growing.add(
                (self._picture_encoder.encode_dataset(one, keep=False) if self._picture_encoder else one).episode(0)
            )
            if self._growing_pictures is not None:
                self._growing_pictures.add(episode)
        pictures = None if self._growing_pictures is None else self._growing_pictures.now()
        self.table = self.table.over(self._growing.now(), pictures)
        self.table.sampler.newer = self.dataset.n_transitions, share
        if self.weighting is not None:
            self.weighting.prepare(self.table)
        self.stream.use(self.table)
        self._sample_stream.use(self.table)

    def n_rows_for(self, batch_size: int) -> int:
        """How many rows to draw. A weighting that resamples takes its batch from a larger pool."""
        return batch_size * (self.weighting.pool_factor if self.weighting is not None and self.weighting.resample else 1)

    def training_batch(self, number: int, batch_size: int) -> Batch:
        """What the losses of gradient step ``number`` see. This also takes the weighting's own learning step."""
        return self.complete(self.stream.batch(number, self.n_rows_for(batch_size)))

    def _weighted(self, batch: Batch, learns: bool = True) -> Batch:
        batch = batch.joined(self.encoder)
        return batch if self.weighting is None else self.weighting.weigh(batch, self.q, learns)

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> RWSReplayBufferSamples:  # type: ignore[override]
        """Relabelled transitions, with actions scaled to [-1, 1] as everywhere in SB3, and the env's own rewards."""
        if env is not None:
            raise ValueError(VEC_NORMALIZE_REFUSAL)
        if not hasattr(self, "table"):
            raise ValueError("A saved buffer holds no reward function. Call set_reward_function() before sampling.")
        batch = self._sample_stream.batch(self.n_samples, self.n_rows_for(batch_size))
        if self.weighting is not None:
            batch = self._weighted(batch, self.update_on_sample)
        self.n_samples += 1
        is_one_step = self._sample_stream.mix.n_steps == 1
        return RWSReplayBufferSamples(
            batch.observations,
            batch.actions,
            batch.next_observations,
            batch.dones,
            batch.env_rewards if is_one_step else batch.rewards,
            None if is_one_step else self.gamma**batch.n_steps,
            th.ones(batch_size, 1, device=self.device) if batch.weights is None else batch.weights,
            batch.is_hindsight,
        )

    @th.no_grad()
    def report(self, n_updates: int, batch_size: int) -> dict[str, float]:
        """The weighting's figures on a fresh batch."""
        if self.weighting is None:
            return {}
        random_numbers = self.table.sampler.random_numbers(np.random.default_rng(n_updates), batch_size)
        views = self._views_for(self.table.sampler.draw(random_numbers, self.mix).kinds)
        batch = self.table.batch_with_views(random_numbers, self.stream.mix, views).joined(self.encoder)
        return self.weighting.figures(batch, self.q, n_updates)

    def add(self, *args: Any, **kwargs: Any) -> None:
        """Leave the data as it is. An online algorithm's ``learn`` calls this."""
        warnings.warn("RWSReplayBuffer holds a fixed dataset, and discards transitions from the env.", stacklevel=2)

    def reset(self) -> None:
        """Start the sequence of samples again. The data stays."""
        self.n_samples = 0

    def set_reward_function(self, compute_reward: RewardFunction | None) -> None:
        """Make an unpickled buffer ready to sample, without a weighting."""
        self._connect(compute_reward, None)

    def __getstate__(self) -> dict[str, Any]:
        # The reward function, the encoder and the weighting belong to the env and the agent.
        theirs = {"table", "encoder", "weighting", "q", "complete", "stream", "_view", "_sample_stream", "_picture_encoder"}
        theirs |= {"_growing", "_growing_pictures", "_find_lead_ups", "recent_features"}
        return {name: value for name, value in vars(self).items() if name not in theirs} | {"pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state["pickle_version"], PICKLE_VERSION, "format")
        vars(self).update(buffer_state(state))
