"""The one place that builds what follows from an agent's settings, data and weights, and builds it again when they change."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch as th

from sb3_rws.core.compiling.steps import CompiledSteps
from sb3_rws.core.data_source import dataset_in, find_dataset, record_of
from sb3_rws.core.description import description_of
from sb3_rws.core.fine_tuning import share_of_new_steps
from sb3_rws.core.new_data import check_new_data
from sb3_rws.data import GoalDataset
from sb3_rws.data.columns import Description
from sb3_rws.data.errors import naming
from sb3_rws.data.joining import matching
from sb3_rws.envs.access import goal_test_of
from sb3_rws.envs.goal_tests import RewardFunction
from sb3_rws.envs.plausibility import check_units
from sb3_rws.planning.edge_costs import judge_by, with_edge_costs
from sb3_rws.planning.graph import DataGraph, graph_of
from sb3_rws.planning.planner import Planner
from sb3_rws.planning.skills import lead_ups_in
from sb3_rws.sampling import device_rows
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.buffer import RWSReplayBuffer
from sb3_rws.sampling.goals import held_out_episodes

BUFFER_SETTINGS = (
    "gamma",
    "chunk_size",
    "terminate_at_goal",
    "clip_actions",
    "state_noise",
    "swapped_share",
    "compute_reward",
    "trains_encoder",
)


class Derived:
    """
    An agent's dataset, buffer, compiled step and planner. None is built before it is needed, so a loaded model
    predicts with no env and no data. Each has a key, which is what it was built from.
    """

    def __init__(self, agent: Any) -> None:
        self.agent, self.is_training = agent, False
        self._dataset_key: tuple[GoalDataset | None, dict[str, Any]] = None, {}
        self._buffer_key: tuple[Any, ...] | None = None
        self._compiled_steps: CompiledSteps | None = None
        self._data_graph: tuple[GoalDataset, DataGraph] | None = None
        self._encoder_weights = self._weights = self._graph_weights = b""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Derived":
        twin = copy.copy(self)
        twin.agent, twin.is_training, twin._compiled_steps = copy.deepcopy(self.agent, memo), False, None
        return twin

    @contextmanager
    def training(self) -> Iterator[None]:
        """Look for changes by hand once, and not again at each of the block's steps."""
        if not (was_training := self.is_training):
            self.check_weights()
        self.is_training = True
        try:
            yield
        finally:
            self.is_training = was_training

    def check_weights(self) -> None:
        """Note the networks' present weights, and the weighting's settings. A new picture encoder needs new features."""
        agent, encoder = self.agent, self.agent.policy.picture_encoder
        pictures = _checksum([] if encoder is None or agent.trains_encoder else encoder.state_dict().values())
        if agent._sync_weighting() or (self._encoder_weights and pictures != self._encoder_weights):
            agent.replay_buffer = None
        networks = [agent.actor, agent.critic, agent.auxiliary] if agent.plans_on_graph or not self._weights else []
        tensors = [tensor for network in networks for tensor in (*network.parameters(), *network.buffers())]
        self._encoder_weights, self._weights = pictures, pictures + _checksum(tensors) if networks else self._weights

    def dataset(self) -> GoalDataset:
        """Return the dataset, which is read again if ``dataset`` or ``dataset_kwargs`` has changed."""
        agent, (known, known_options) = self.agent, self._dataset_key
        options = agent.dataset_kwargs or {}
        if known is None or agent.dataset is not known or options != known_options:
            self.use(*find_dataset(agent.dataset, options, agent.env, agent.env_id, agent.dataset_record))
        return agent.dataset

    def use(self, dataset: GoalDataset, options: dict[str, Any]) -> None:
        """Train on ``dataset``, to which ``options`` have been applied already."""
        if acting := self.agent.policy.acting if self.agent._is_built else {}:
            with naming("The new data does not fit the model"):
                dataset = matching(dataset, Description(acting.get("names", {}), acting.get("units", {}), acting.get("fps")))
                if dataset.fingerprint != (self.agent.dataset_record or {}).get("fingerprint"):
                    check_new_data(self.agent.policy, dataset)
        agent, self._dataset_key = self.agent, (dataset, copy.deepcopy(options))
        agent.dataset, agent.dataset_kwargs = dataset, options
        agent.dataset_record, agent.replay_buffer = record_of(dataset, options, agent.dataset_record), None

    def reward_function(self) -> RewardFunction | None:
        """Return the goal test, which is the user's or else the env's."""
        agent = self.agent
        if agent.compute_reward is not None:
            agent._has_own_reward = True
            return agent.compute_reward
        if agent._has_own_reward:
            raise ValueError("The model was trained with compute_reward=, which is not saved. Pass it to load() again.")
        if agent.env is None:
            raise ValueError("Training needs the env, for its rewards: load(path, env=...)")
        return goal_test_of(agent.env)

    def buffer(self) -> RWSReplayBuffer:
        """Return the replay buffer. One that the user has put in its place stays until its data or settings change."""
        agent = self.agent
        if self._buffer_key is not None:
            self.dataset()
        if agent.replay_buffer is None or self._buffer_key not in (None, self._buffer_settings()):
            compute_reward = self.reward_function()
            agent._has_goal_test, dataset = compute_reward is not None, self.dataset()
            check_units(dataset, agent.observation_space)
            buffer = (agent.replay_buffer_class or RWSReplayBuffer)(
                0,
                agent.observation_space,
                agent.action_space,
                agent.device,
                dataset=dataset,
                encoder=agent.policy.encoder,
                picture_encoder=agent.policy.picture_encoder,
                decoder=agent.policy.decoder(),
                find_lead_ups=agent.policy.objects and partial(lead_ups_in, planner=agent.policy.objects),
                held_out=held_out_episodes(dataset.n_episodes, agent.held_out_share),
                **self._buffer_settings()[0] | {"compute_reward": compute_reward},
            )
            agent._prepare(buffer)
            if "ranges" in agent.policy.acting:
                agent.policy.configure_acting(**description_of(dataset, agent.observation_space, agent.policy.acting))
            if episodes := agent._new_episodes:
                buffer.mix_in(episodes, share_of_new_steps(episodes, dataset.n_transitions, agent._online_share))
            agent.replay_buffer, agent.buffer_size, self._buffer_key = buffer, buffer.buffer_size, self._buffer_settings()
        return agent.replay_buffer

    def _buffer_settings(self) -> tuple[Any, ...]:
        agent, names = self.agent, BUFFER_SETTINGS
        views = {"view": agent.main_view(), "other_views": agent.goal_views(), "seed": agent._stream_seed}
        return (
            {name: getattr(agent, name) for name in names} | views,
            agent.held_out_share,
            agent.env,
            agent.replay_buffer_class,
        )

    def step(self) -> Callable[[Batch, frozenset[str]], dict[str, th.Tensor]]:
        """Return the gradient step. A compiled one watches the settings and tensors that it reads."""
        agent = self.agent
        is_needed = agent.is_compiled or agent.product_dtype == "bfloat16"
        if agent.is_compiled != (is_compiled := is_needed if agent.compile == "auto" else bool(agent.compile)):
            agent.is_compiled = is_compiled
        if not is_compiled and (agent.compile is False or not device_rows.takes_fast_path(agent.device)):
            return agent.gradient_step
        self._compiled_steps = self._compiled_steps or CompiledSteps(agent)
        return self._compiled_steps

    def accept_graph(self) -> None:
        """Take the agent's ``planner_graph``, or its lack of one, to belong to the present weights."""
        self._weights = b""
        self.check_weights()
        self._graph_weights, self.agent.policy.planner = self._weights, None

    def refresh_skills(self) -> None:
        """Let the policy use its skills if ``planning`` asks for that, and otherwise act without them."""
        policy, uses_skills = self.agent.policy, self.agent.planning == "objects"
        if uses_skills and not self.agent._has_sought_objects:
            raise ValueError(f"planning='objects' shapes the networks. Make a new {type(self.agent).__name__} with it.")
        if policy.objects is not None and policy.acting.get("uses_skills", True) != uses_skills:
            policy.configure_acting(uses_skills=uses_skills)

    def refresh_planner(self, checks_weights: bool = True) -> None:
        """Give the policy the planner that ``planning`` asks for, over the present data and values."""
        agent = self.agent
        self.refresh_skills()
        if agent.plans_on_graph:
            if checks_weights:
                self.check_weights()
            try:
                self._refresh_graph()
            except ValueError as error:
                if agent.planner_graph is None or agent._graph_made_with[:2] != [agent._n_updates, agent.planning]:
                    raise
                raise ValueError(
                    f"The planner's graph is from other weights, settings or data, and cannot be built again: {error}. "
                    "To act without it, set planning=False."
                ) from error
        if not agent.plans_on_graph or agent.planner_graph is None:
            agent.policy.planner = None
        elif agent.policy.planner is None:
            agent.policy.planner = Planner(agent.planner_graph)

    def _refresh_graph(self) -> None:
        agent = self.agent
        is_untrained = not agent._n_updates and agent.planner_graph is None and self._weights == self._graph_weights
        if is_untrained:
            return
        if agent.dataset is not None or dataset_in(agent.env) is not None:
            self.dataset()
        made_with = [agent._n_updates, agent.planning, agent.gamma, agent.dataset_record["fingerprint"]]
        if (agent._graph_made_with, self._graph_weights) != (made_with, self._weights):
            agent._check_planning()
            table = self.buffer().table
            if self._data_graph is None or self._data_graph[0] is not table.dataset:
                self._data_graph = table.dataset, graph_of(table.dataset)
            value, scores = judge_by(agent.goal_value, table), None
            if agent.planning == "classifier":
                scores = judge_by(lambda observations: agent.weighting.scores(agent.goal_value(observations)), table)
            agent.planner_graph = with_edge_costs(self._data_graph[1], table.dataset, value, 1 / (1 - agent.gamma), scores)
            agent._graph_made_with = [*made_with[:3], agent.dataset_record["fingerprint"]]
            self.accept_graph()


def _checksum(tensors: Iterable[th.Tensor]) -> bytes:
    """Sums and sums of squares, which take a fraction of a hash's time."""
    arrays = (tensor.detach().cpu().float().numpy().ravel() for tensor in tensors)
    return b"." + np.array([(values.sum(), values @ values) for values in arrays]).tobytes()
