"""Gathers a dataset's rows into batches, as an env's spaces see them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_obs_shape
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.acting.actions import ActionDecoder
from sb3_rws.acting.skills import SKILL
from sb3_rws.acting.stages import HISTORY
from sb3_rws.data import GoalDataset
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.spaces import ActionSpace
from sb3_rws.sampling.action_encoder import ActionEncoder, OneHotEncoder
from sb3_rws.sampling.batch import Batch, Encode
from sb3_rws.sampling.device_rows import DeviceRows, upload
from sb3_rws.sampling.goals import CURRENT, HINDSIGHT, LOGGED, RANDOM, Draw, GoalSampler, GoalView, RandomNumbers
from sb3_rws.sampling.noise import Noise
from sb3_rws.sampling.state_noise import StateNoise

ONE_STEP = GoalView()
PICTURE_BYTES = 2**21
#: Returns some rows of a field.
Read = Callable[[str, np.ndarray], th.Tensor]


class TransitionTable:
    """
    On a CPU, rows are gathered from the dataset's own arrays. On the GPU's fast path, the GPU holds a copy and puts states,
    actions and goals together. The host then only picks row numbers and runs the goal test, which is the env's NumPy code.

    :param reward: The goal test. With None, a goal is reached when it is that very row, and that ends the episode.
    :param encode: What makes the networks' inputs. It says how long a history they need.
    :param terminate_at_goal: Whether reaching the goal ends an episode.
    :param gamma: Discounts the rewards of a transition of several steps.
    :param chunk_size: How many actions in a row count as one.
    :param pictures: If the dataset's goals are features, the same episodes with pictures, which the goal test needs.
    """

    def __init__(
        self,
        dataset: GoalDataset,
        observation_space: spaces.Dict,
        action_space: ActionSpace,
        reward: GoalReward | None,
        encode: Encode,
        device: th.device,
        terminate_at_goal: bool,
        gamma: float = 1.0,
        chunk_size: int = 1,
        pictures: GoalDataset | None = None,
    ) -> None:
        self.dataset, self.reward = dataset, reward
        self.device, self.terminate_at_goal = device, terminate_at_goal or reward is None
        self.gamma, self.chunk_size, self.pictures = gamma, chunk_size, pictures
        self.sampler = GoalSampler(dataset)
        self.generator = th.Generator(device)
        self.shapes = {key: get_obs_shape(space) for key, space in observation_space.items()}
        self.device_rows, self.history = DeviceRows(device), getattr(encode, "history", 0)
        self.encode_actions = (
            ActionEncoder(ActionDecoder(action_space.low, action_space.high), device)
            if isinstance(action_space, spaces.Box)
            else OneHotEncoder(action_space, device)
        )
        self.state_noise: StateNoise | None = None
        self.swapped_share = 0.0
        self.state_key: str = getattr(encode, "state_key", "observation")
        #: Under a picture encoder that still learns, these compute the rows: as they are, and as they will typically be.
        self.read: Read | None = None
        self.read_typical: Read | None = None

    def typical(self) -> "TransitionTable":
        """Return the table to take the inputs' means and spreads from."""
        table = copy.copy(self)
        table.read = self.read_typical
        return table

    def over(self, dataset: GoalDataset, pictures: GoalDataset | None = None) -> "TransitionTable":
        """The same for other episodes."""
        table = copy.copy(self)
        table.dataset, table.sampler, table.pictures = dataset, GoalSampler(dataset, self.sampler.held_out), pictures
        table.sampler.lead_ups = self.sampler.lead_ups
        return table

    def batch_with_views(self, random_numbers: RandomNumbers, main: GoalView, others: Mapping[str, GoalView]) -> Batch:
        """The same transitions under each view."""
        views = {name: self.batch(self.sampler.draw(random_numbers, view), view) for name, view in others.items()}
        return replace(self.batch(self.sampler.draw(random_numbers, main), main), views=views)

    def batch(self, draw: Draw, view: GoalView = ONE_STEP, goals: np.ndarray | None = None) -> Batch:
        """:param goals: In place of the drawn ones."""
        drawn, goal_rows, is_drawn = draw, self.goal_rows(draw), goals is None
        desired = _goals_in(self.dataset, self.gather, draw, goal_rows) if goals is None else self.tensor(goals)
        if goals is None and self.reward is not None and self.pictures is None:
            goals = _goals_in(self.dataset, self.rows, draw, goal_rows)
        if view.from_first_state:
            draw = draw._replace(transitions=self.dataset.starts[draw.episodes])
        states = draw.states
        steps_left = self.sampler.last_states[draw.episodes] - states
        n_steps, returns, is_done = np.zeros_like(states), np.zeros(len(states)), np.zeros(len(states), bool)
        room = np.where(draw.kinds == HINDSIGHT, draw.future_states - states, steps_left)
        stride = 1 if view.stride is None else np.minimum(view.stride, room)
        for step in range(view.n_steps):
            goes_on = (step < steps_left) & ~is_done
            before, n_steps = n_steps, n_steps + goes_on * stride
            if view.judges_start:
                env_rewards, is_reached = self.judge(states + before, drawn, goals, goal_rows, or_just_left=False)
            else:
                env_rewards, is_reached = self.judge(states + n_steps, drawn, goals, goal_rows)
            returns -= self.gamma**step * (goes_on & ~is_reached)
            is_done = is_reached & self.terminate_at_goal

        def column(values: np.ndarray, dtype: th.dtype = th.float32) -> th.Tensor:
            return upload(values[:, None], self.device, dtype)

        now, then = self.states(states), self.states(states + n_steps)
        if (lead_ups := self.sampler.lead_ups) is not None and len(lead_ups.ends):
            now[SKILL] = then[SKILL] = self.tensor(lead_ups.one_hot(drawn.states, goal_rows))
        if self.swapped_share and is_drawn:
            desired = self._with_swapped_ends(desired, goal_rows, drawn)
        if self.state_noise is not None:
            self.state_noise.add_to(now, np.random.default_rng(draw.random_states[:8]))
        return Batch(
            states=now,
            next_states=then,
            desired_goals=desired.view(-1, *self.shapes["desired_goal"]),
            actions=self._chunks(draw.transitions, 0, steps_left, now),
            next_actions=self._chunks(draw.transitions, n_steps, steps_left, then),
            has_next_action=column(n_steps < steps_left),
            n_steps=column(n_steps),
            rewards=column(returns),
            env_rewards=column(env_rewards),
            is_reached=column(is_reached, th.bool),
            dones=column(is_done),
            is_hindsight=column(draw.kinds == HINDSIGHT, th.bool),
            is_random=column(draw.kinds == RANDOM, th.bool),
            steps_to_goal=column(draw.future_states - states - 1),
            episodes=upload(draw.episodes, self.device),
            number=th.zeros((), dtype=th.int64, device=self.device),
            noise=Noise(self.generator),
            table=self,
            draw=draw,
        )

    def _with_swapped_ends(self, goals: th.Tensor, goal_rows: np.ndarray, draw: Draw) -> th.Tensor:
        """Return the goals, with a random episode's last state for some of those that are their own episode's."""
        rng, ends = np.random.default_rng([1, *draw.random_states[:8]]), self.sampler.last_states
        is_swapped = (goal_rows == ends[draw.episodes]) & (rng.random(len(goals)) < self.swapped_share)
        is_swapped &= (draw.kinds != LOGGED) | ("desired_goal" not in self.dataset)
        others = self.gather("achieved_goal", rng.choice(ends, len(goals)))
        return th.where(upload(is_swapped[:, None], self.device), others, goals)

    def judge(
        self, states: np.ndarray, draw: Draw, goals: np.ndarray | None, goal_rows: np.ndarray, or_just_left: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The env's reward for arriving in ``states``, and whether that reaches the goal."""
        if self.reward is None:
            is_reached = (goal_rows == states) | (goal_rows == states - or_just_left)
            return is_reached - 1.0, is_reached
        if self.pictures is None:
            assert goals is not None
            rewards = self.reward(self.rows("achieved_goal", states), goals)
        else:
            rewards = _judge_pictures(self.reward, self.pictures, states, draw, goal_rows)
        return rewards, rewards == self.reward.success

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
        if self.history:
            firsts = self.sampler.first_states[np.searchsorted(self.sampler.first_states, rows, side="right") - 1]
            earlier = np.maximum(rows[:, None] - np.arange(1, self.history + 1), firsts[:, None])
            states[HISTORY] = self.gather(self.state_key, earlier)
        return states

    def observations(self, states: np.ndarray, goals: np.ndarray | th.Tensor) -> TensorDict:
        """The env's dict observations of ``states``, with ``goals`` as the desired goals."""
        return self.states(states) | {"desired_goal": self.tensor(goals).view(-1, *self.shapes["desired_goal"])}

    def _chunks(
        self, transitions: np.ndarray, skipped: int | np.ndarray, steps_left: np.ndarray, states: TensorDict
    ) -> th.Tensor:
        """Past an episode's end, its last action repeats."""
        ahead = np.minimum(np.add.outer(skipped, np.arange(self.chunk_size)), steps_left[:, None] - 1)
        return self.encode_actions(self.gather("action", transitions[:, None] + ahead), states).flatten(1)

    def tensor(self, values: np.ndarray | th.Tensor) -> th.Tensor:
        """``values`` as float32 on the device."""
        return upload(values, self.device, th.float32)

    def rows(self, field: str, rows: np.ndarray) -> np.ndarray:
        """Return a copy of some rows of a field, as the dataset has them."""
        return self.dataset[field].take(rows, axis=0)

    def gather(self, field: str, rows: np.ndarray) -> th.Tensor:
        """Return some rows of a field on the device, as the networks see them."""
        return self.device_rows.take(field, self.dataset[field], rows) if self.read is None else self.read(field, rows)


def _goals_in(dataset: GoalDataset, read: Callable[[str, np.ndarray], Any], draw: Draw, goal_rows: np.ndarray) -> Any:
    """Return the goals as ``read`` gives rows: as an array or as a tensor."""
    goals = read("achieved_goal", goal_rows)
    if "desired_goal" in dataset and len(logged := np.flatnonzero(draw.kinds == LOGGED)):
        wanted = read("desired_goal", draw.transitions[logged])
        places = upload(logged, goals.device) if isinstance(goals, th.Tensor) else logged
        goals[places, : wanted.shape[1]] = wanted  # any further cameras of the goal keep the episode's last picture
    return goals


def _judge_pictures(
    reward: GoalReward, pictures: GoalDataset, states: np.ndarray, draw: Draw, goal_rows: np.ndarray
) -> np.ndarray:
    """A few at a time, so that memory stays flat."""
    achieved, rewards = pictures["achieved_goal"], []
    for part in np.array_split(np.arange(len(states)), min(len(states), 1 + len(states) * achieved[0].size // PICTURE_BYTES)):
        drawn = Draw._make(values[part] for values in draw)
        goals = _goals_in(pictures, lambda field, rows: pictures[field][rows], drawn, goal_rows[part])
        rewards.append(reward(achieved[states[part]], goals))
    return np.concatenate(rewards)
