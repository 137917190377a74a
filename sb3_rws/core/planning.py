"""``planning=True``: keeps the policy's graph in step with the values."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.core.loop import OfflineLoop
from sb3_rws.networks.critic import smallest
from sb3_rws.policies.edge_costs import priced
from sb3_rws.policies.graph import graph_of
from sb3_rws.policies.planner import Plan, Planner
from sb3_rws.settings import Before, Rule

_PLANNING = Rule(lambda value: isinstance(value, bool) or value == "classifier", "True, False or 'classifier'")
ROWS_AT_ONCE = 4096


class Planning(OfflineLoop):
    """The graph is priced again whenever it is needed and the networks have learned since."""

    planning: Annotated[bool | str, _PLANNING, Before(False)] = False

    #: The arrays of the planner, and what they were made with.
    planner_graph: dict[str, np.ndarray] | None = None
    _graph_made_with: list[Any] | None = None
    _data_graph: Any = None

    def goal_value(self, observations: TensorDict) -> th.Tensor:
        """V(s, g) as a column. Planning needs only that it is higher for nearer goals."""
        return self.policy_value(self.policy.encoder(observations))

    def policy_value(self, inputs: th.Tensor) -> th.Tensor:
        """Q(s, g, policy(s, g))."""
        return smallest(self.critic(inputs, self.actor(self.policy.actor_inputs(inputs))))

    def plan(self, observation: Mapping[str, ArrayLike]) -> Plan:
        """The way from one observation to its goal."""
        self.refresh_graph()
        if self.policy.planner is None:
            raise ValueError("plan() needs a model that has learned with planning=True")
        tensors: Any = self.policy.obs_to_tensor(observation)[0]
        achieved, desired = (tensors[key].flatten(1).cpu().numpy() for key in ("achieved_goal", "desired_goal"))
        if len(achieved) > 1:
            raise ValueError(f"plan() takes one observation, not a batch of {len(achieved)}")
        return self.policy.planner.plan(achieved[0], desired[0])

    def predict(
        self, observation: Any, state: Any = None, episode_start: np.ndarray | None = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """As in SB3. Pass the returned ``state`` to the next call: it carries the rest of a chunk of actions."""
        self.refresh_graph()
        return self.policy.predict(observation, state, episode_start, deterministic)

    def _finish_learning(self) -> None:
        self.refresh_graph()

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.refresh_graph()
        super().save(*args, **kwargs)

    def refresh_graph(self) -> None:
        """Give the policy the planner that ``planning`` asks for. Pricing it needs the dataset."""
        if not self.planning:
            self.policy.planner = None
            return
        if self._n_updates and self._graph_made_with != [self._n_updates, self.planning]:
            self.planner_graph, self._graph_made_with, self.policy.planner = (
                self._priced_graph(),
                [self._n_updates, self.planning],
                None,
            )
        if self.policy.planner is None and self.planner_graph is not None:
            self.policy.planner = Planner(self.planner_graph)

    @th.no_grad()
    def _priced_graph(self) -> dict[str, np.ndarray]:
        table = self._buffer().table
        if self._data_graph is None or self._data_graph[0] is not table.dataset:
            self._data_graph = table.dataset, graph_of(table.dataset)

        def value(states: np.ndarray, goals: np.ndarray) -> np.ndarray:
            parts = (np.array_split(rows, 1 + len(rows) // ROWS_AT_ONCE) for rows in (states, goals))
            pairs = (table.observations(s, table.rows("achieved_goal", g)) for s, g in zip(*parts, strict=True))
            return th.cat([self.goal_value(observations)[:, 0] for observations in pairs]).cpu().numpy()

        def score(states: np.ndarray, goals: np.ndarray) -> np.ndarray:
            return self.weighting.scores(table.tensor(value(states, goals))).cpu().numpy()  # type: ignore[union-attr, operator]

        classifier = score if self.planning == "classifier" else None
        return priced(self._data_graph[1], table.dataset, value, 1 / (1 - self.gamma), classifier)

    def _check_planning(self) -> None:
        if self.planning and type(self).goal_value is Planning.goal_value and not self.critic.q_networks:
            raise ValueError(f"{type(self).__name__} learns no values, which planning needs. TD3BC and IQL do.")
        classifies_values = self.weighting is not None and self.weighting.uses_q and hasattr(self.weighting, "scores")
        if self.planning == "classifier" and not classifies_values:
            raise ValueError("planning='classifier' needs the classifier of an _RWS agent")

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_data_graph"]
