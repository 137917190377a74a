"""Gathers a dataset's rows into batches, as an env's spaces see them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_obs_shape
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.data import GoalDataset
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.spaces import ActionSpace
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.device_rows import upload
from sb3_rws.sampling.goals import CURRENT, HINDSIGHT, LOGGED, RANDOM, Draw, GoalSampler, GoalView, RandomNumbers
from sb3_rws.sampling.noise import Noise
from sb3_rws.sampling.source import RowSource
from sb3_rws.sampling.transforms import BatchOrigin, BatchTransform

ONE_STEP = GoalView()
#: The goal test gets at most so many values of goals at once, so that memory stays flat with large goals.
GOAL_VALUES_AT_ONCE = 2**21


class TransitionTable:
    """
    Puts states, actions and goals together on the device. The host picks the rows and runs the env's goal test.

    :param reward: The goal test. With None, a goal is reached when it is that very row, and that ends the episode.
    :param terminate_at_goal: Whether reaching the goal ends an episode.
    :param gamma: Discounts the rewards of a transition of several steps.
    :param chunk_size: How many actions in a row count as one.
    """

    #: Whether s' is the state at which a transition of several steps ends at its goal. If not, it lies all the steps ahead.
    stops_at_goal = True

    def __init__(
        self,
        source: RowSource,
        sampler: GoalSampler,
        transforms: Sequence[BatchTransform],
        action_space: ActionSpace,
        reward: GoalReward | None,
        terminate_at_goal: bool,
        gamma: float,
        chunk_size: int,
    ) -> None:
        self.source, self.sampler, self.transforms, self.reward = source, sampler, transforms, reward
        self.terminate_at_goal, self.gamma, self.chunk_size = terminate_at_goal or reward is None, gamma, chunk_size
        self.device, self.gather, self.generator = source.device, source.take, th.Generator(source.device)
        self.shapes = {key: get_obs_shape(space) for key, space in source.space.items()}
        self._encode_actions = action_encoder(action_space, self.device)

    @property
    def dataset(self) -> GoalDataset:
        """The episodes, as the networks see them."""
        return self.source.dataset

    def typical(self) -> "TransitionTable":
        """Return the table to take the inputs' means and spreads from."""
        table = copy.copy(self)
        table.gather = self.source.typical
        return table

    def batch_with_views(
        self, random_numbers: RandomNumbers, main: GoalView, others: Mapping[str, GoalView], n_batches: int = 1
    ) -> Batch:
        """Return the same transitions under each view. They are those of ``n_batches`` batches, end to end."""
        views = {}
        for name, view in others.items():
            own = RandomNumbers._make(values.reshape(n_batches, -1)[:, : view.n_rows].ravel() for values in random_numbers)
            views[name] = self.batch(self.sampler.draw(own, view), view)
        return replace(self.batch(self.sampler.draw(random_numbers, main), main), views=views)

    def batch(self, draw: Draw, view: GoalView = ONE_STEP, goals: np.ndarray | None = None) -> Batch:
        """Return the drawn transitions under a view, with ``goals`` in place of the drawn ones if they are given."""
        drawn, goal_rows = draw, self.goal_rows(draw) if goals is None else np.full(len(draw.kinds), -1)
        desired = _goals_in(self.dataset, self.gather, draw, goal_rows) if goals is None else self.tensor(goals)
        judge = self._judge_for(draw, goal_rows, goals)
        if view.from_first_state:
            draw = draw._replace(transitions=self.dataset.starts[draw.episodes])
        states = draw.states
        steps_left = self.sampler.last_states[draw.episodes] - states
        n_steps, returns, is_done = np.zeros_like(states), np.zeros(len(states)), np.zeros(len(states), bool)
        room = np.where(draw.kinds == HINDSIGHT, draw.future_states - states, steps_left)
        stride = 1 if view.stride is None else np.minimum(view.stride, room)
        for step in range(view.n_steps):
            goes_on = (step < steps_left) & ~(is_done & self.stops_at_goal)
            before, n_steps = n_steps, n_steps + goes_on * stride
            if view.judges_start:
                env_rewards, is_reached = judge(states + before, False)
            else:
                env_rewards, is_reached = judge(states + n_steps, True)
            returns -= self.gamma**step * (goes_on & ~is_reached & ~is_done)
            is_done |= is_reached & self.terminate_at_goal

        def columns(dtype: type, **values: np.ndarray) -> dict[str, Any]:  # together, as each upload to a GPU takes time
            stacked = upload(np.stack([*values.values()], dtype=dtype)[..., None], self.device)
            return dict(zip(values, stacked.unbind(), strict=True))

        actions, next_actions = (self._chunks(draw.transitions, skipped, steps_left) for skipped in (0, n_steps))
        ahead = {"has_next_action": n_steps < steps_left, "steps_to_goal": draw.future_states - states - 1}
        batch = Batch(
            states=self.states(states),
            next_states=self.states(states + n_steps),
            desired_goals=desired.view(-1, *self.shapes["desired_goal"]),
            actions=self._encode_actions(actions).flatten(1),
            next_actions=self._encode_actions(next_actions).flatten(1),
            **columns(np.float32, rewards=returns, env_rewards=env_rewards, dones=is_done, n_steps=n_steps, **ahead),
            **columns(bool, is_reached=is_reached, is_hindsight=draw.kinds == HINDSIGHT, is_random=draw.kinds == RANDOM),
            episodes=upload(draw.episodes, self.device),
            number=th.zeros((), dtype=th.int64, device=self.device),
            noise=Noise(self.generator),
            table=self,
            draw=draw,
        )
        rng = np.random.default_rng([2, *draw.random_states[:8]])
        origin = BatchOrigin(self.source, self.sampler, drawn, goal_rows, actions, next_actions, rng)
        for transform in self.transforms:
            if not isinstance(batch := transform(batch, origin), Batch):
                raise TypeError(f"{type(transform).__name__} must return the batch, not {batch!r:.100}")
        return batch

    def _judge_for(
        self, draw: Draw, goal_rows: np.ndarray, goals: np.ndarray | None
    ) -> Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]:
        """Return a function of states, which gives the env's reward for arriving there and whether that reaches the goal."""
        if (reward := self.reward) is None:

            def by_row(states: np.ndarray, or_just_left: bool) -> tuple[np.ndarray, np.ndarray]:
                is_reached = (goal_rows == states) | (goal_rows == states - or_just_left)
                return is_reached - 1.0, is_reached

            return by_row
        logged = self.source.logged()
        size = max(GOAL_VALUES_AT_ONCE // logged["achieved_goal"][0].size, 1)
        parts = [slice(start, start + size) for start in range(0, len(goal_rows), size)]

        def read(field: str, rows: np.ndarray) -> np.ndarray:
            return logged[field].take(rows, axis=0)

        def goals_of(part: slice) -> np.ndarray:
            return _goals_in(logged, read, Draw._make(values[part] for values in draw), goal_rows[part])

        known = goals_of(parts[0]) if goals is None and len(parts) == 1 else goals

        def by_test(states: np.ndarray, _: bool) -> tuple[np.ndarray, np.ndarray]:
            rewards = np.concatenate(
                [reward(read("achieved_goal", states[one]), goals_of(one) if known is None else known[one]) for one in parts]
            )
            return rewards, rewards == reward.success

        return by_test

    def goal_rows(self, draw: Draw) -> np.ndarray:
        """The state that is each transition's goal. For a logged goal, it is the episode's last."""
        rows = np.where(draw.kinds == HINDSIGHT, draw.future_states, draw.random_states)
        logged, current = (np.flatnonzero(draw.kinds == kind) for kind in (LOGGED, CURRENT))
        rows[logged], rows[current] = self.sampler.last_states[draw.episodes[logged]], draw.states[current]
        return rows

    def goals(self, draw: Draw) -> th.Tensor:
        """The goal of the chosen kind for each transition."""
        return _goals_in(self.dataset, self.gather, draw, self.goal_rows(draw))

    def states(self, rows: np.ndarray) -> TensorDict:
        """The env's dict observations without their desired goal. A key that the data lacks is zero."""
        states = {
            key: self.gather(key, rows).view(-1, *shape)
            if key in self.dataset
            else th.zeros(len(rows), *shape, device=self.device)
            for key, shape in self.shapes.items()
            if key != "desired_goal"
        }
        for transform in self.transforms:
            states |= transform.extra_states(rows, self.gather, self.sampler)
        return states

    def observations(self, states: np.ndarray, goals: np.ndarray | th.Tensor) -> TensorDict:
        """The env's dict observations of ``states``, with ``goals`` as the desired goals."""
        return self.states(states) | {"desired_goal": self.tensor(goals).view(-1, *self.shapes["desired_goal"])}

    def _chunks(self, transitions: np.ndarray, skipped: int | np.ndarray, steps_left: np.ndarray) -> th.Tensor:
        """Past an episode's end, its last action repeats."""
        ahead = np.minimum(np.add.outer(skipped, np.arange(self.chunk_size)), steps_left[:, None] - 1)
        return self.gather("action", transitions[:, None] + ahead)

    def tensor(self, values: np.ndarray | th.Tensor) -> th.Tensor:
        """``values`` as float32 on the device."""
        return upload(values, self.device, th.float32)


def _goals_in(dataset: GoalDataset, read: Callable[[str, np.ndarray], Any], draw: Draw, goal_rows: np.ndarray) -> Any:
    """Return the goals as ``read`` gives rows: as an array or as a tensor."""
    goals = read("achieved_goal", goal_rows)
    if "desired_goal" in dataset and len(logged := np.flatnonzero(draw.kinds == LOGGED)):
        wanted = read("desired_goal", draw.transitions[logged])
        places = upload(logged, goals.device) if isinstance(goals, th.Tensor) else logged
        goals[places, : wanted.shape[1]] = wanted  # any further columns keep the episode's last values
    return goals


def action_encoder(space: ActionSpace, device: th.device) -> Callable[[th.Tensor], th.Tensor]:
    """Return the function that scales continuous actions to [-1, 1], or that makes discrete ones one-hot."""
    if isinstance(space, spaces.Discrete):
        choices = int(space.start) + th.arange(int(space.n), device=device)
        return lambda actions: (actions == choices).float()
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    middle, half_range = th.tensor(np.array([high + low, high - low]) / 2, dtype=th.float32, device=device)
    return lambda actions: ((actions - middle) / half_range).clamp_(-1, 1)
