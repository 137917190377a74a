"""Turns a goal env's dict observation into one standardised vector."""

import math

import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import TensorDict
from torch import nn

GOAL_INPUTS = ("difference", "plain", "rotation")
CLIP = 5.0


def rotation_features(achieved: th.Tensor, desired: th.Tensor) -> th.Tensor:
    """The turn between two (w, x, y, z) quaternions as axis times angle, at a coarse and a fine scale."""
    real = (achieved * desired).sum(dim=1, keepdim=True)
    imaginary = achieved[:, :1] * desired[:, 1:] - desired[:, :1] * achieved[:, 1:]
    imaginary = imaginary - th.linalg.cross(desired[:, 1:], achieved[:, 1:])
    sine = imaginary.norm(dim=1, keepdim=True)
    # The angle runs to 2 pi: the hand's reward tells q from -q.
    axis, angle = imaginary / sine.clamp(min=1e-8), 2 * th.atan2(sine, real)
    return th.cat([axis * angle, axis * angle.clamp(max=0.4)], dim=1)


class InputEncoder(nn.Module):
    """
    The statistics are buffers, so they are saved and exported with the policy.

    :param goal_input: How the networks see the goal. ``"plain"``: as it is. ``"difference"``: also the achieved
        goal and the difference between the two. ``"rotation"``: only the turn from the achieved to the desired
        orientation, for goals that end in a quaternion and whose position does not count.
    """

    mean: th.Tensor
    scale: th.Tensor
    goal_columns: th.Tensor

    def __init__(self, observation_space: spaces.Dict, goal_input: str = "difference") -> None:
        super().__init__()
        self.sizes = {key: math.prod(space.shape or ()) for key, space in observation_space.items()}
        if goal_input not in GOAL_INPUTS:
            raise ValueError(f"goal_input must be one of {GOAL_INPUTS}, not {goal_input!r}")
        if goal_input == "rotation" and self.sizes["desired_goal"] < 4:
            raise ValueError("goal_input='rotation' needs goals that end in a quaternion")
        self.goal_input = goal_input
        self.state_keys = sorted(self.sizes.keys() - {"achieved_goal", "desired_goal"})
        parts = self._parts({key: th.zeros(1, size) for key, size in self.sizes.items()})
        self.n_inputs = sum(part.shape[1] for part in parts)
        #: The first so many inputs know nothing of the desired goal.
        self.n_state_inputs = sum(
            self.sizes[key] for key in self.state_keys + ["achieved_goal"] * (goal_input == "difference")
        )
        self.register_buffer("mean", th.zeros(self.n_inputs))
        self.register_buffer("scale", th.ones(self.n_inputs))
        # Where each value of the achieved goal stands in the observation, or -1.
        self.register_buffer("goal_columns", th.full((self.sizes["achieved_goal"],), -1))

    def _parts(self, observations: TensorDict) -> list[th.Tensor]:
        flat = {key: observations[key].reshape(-1, size).float() for key, size in self.sizes.items()}
        states, achieved, desired = [flat[key] for key in self.state_keys], flat["achieved_goal"], flat["desired_goal"]
        if self.goal_input == "rotation":
            return [*states, rotation_features(achieved[:, -4:], desired[:, -4:])]
        if self.goal_input == "difference":
            return [*states, achieved, desired, desired - achieved]
        return [*states, desired]

    def forward(self, observations: TensorDict) -> th.Tensor:
        return th.cat(self._parts(observations), dim=1).sub_(self.mean).mul_(self.scale).clamp_(-CLIP, CLIP)

    @th.no_grad()
    def fit(self, observations: TensorDict) -> None:
        """Take the statistics from a sample of the data."""
        parts = self._parts(observations)
        self.mean.copy_(th.cat([precise_mean(part) for part in parts]))
        self.scale.copy_(th.cat([inverse_spread(part) for part in parts]))
        states = observations["observation"].reshape(-1, self.sizes["observation"])
        for index, column in enumerate(observations["achieved_goal"].reshape(len(states), -1).T):
            matches = (states == column[:, None]).all(dim=0).nonzero()
            self.goal_columns[index] = matches[0, 0] if len(matches) else -1

    def split(self, inputs: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The inputs of the state, and those of the desired goal alone."""
        return inputs[:, : self.n_state_inputs], inputs[:, self.n_state_inputs :][:, : self.sizes["desired_goal"]]

    def standardise_goals_as_states(self) -> None:
        """For goals that are whole observations: the same state then gives the same inputs in either role."""
        size = self.sizes["desired_goal"]
        for statistic in (self.mean, self.scale):
            statistic[self.n_state_inputs :][:size] = statistic[:size]

    def ignore_goal_columns(self, is_ignored: th.Tensor) -> None:
        """From now on, those columns of the desired goal change no input."""
        if self.goal_input == "rotation":
            return
        n_parts = 2 if self.goal_input == "difference" else 1
        self.scale[-n_parts * len(is_ignored) :][is_ignored.repeat(n_parts)] = 0


def precise_mean(values: th.Tensor) -> th.Tensor:
    """Each column's mean, summed in float64 on the CPU, since not every GPU has that type."""
    return values.cpu().double().mean(dim=0).float().to(values.device)


def inverse_spread(values: th.Tensor) -> th.Tensor:
    """The factor that standardises each column. It is 0 for a constant one, about which nothing can be learned."""
    std = values.cpu().double().std(dim=0, correction=0)
    # A floor keeps a nearly constant column from being blown up. It shrinks for data in small units.
    floor = (0.1 * std.max()).clamp(max=0.01)
    return th.where(std > 0, 1 / th.maximum(std, floor), 0.0).float().to(values.device)
