"""Weights each step by its advantage: how much nearer it brought the goal. This is for learning from a policy's attempts."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch as th
from torch.nn.functional import softplus

from sb3_rws.networks.layers import mlp
from sb3_rws.networks.losses import expectile_loss
from sb3_rws.networks.optimizers import Polyak
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import HINDSIGHT, GoalView
from sb3_rws.sampling.progress_labels import add_labels
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.settings import MAX_COUNT, Fraction, Positive, Widths, from_to, up_to
from sb3_rws.weightings.base import QFunction, Sizes, Weighting

#: The horizon, as a share of the mean episode's length. It is so many times the steps that one backup spans.
HORIZON, BACKUPS_PER_HORIZON = 0.5, 12
#: The values learn from so many of a batch's goals, and from so many more that are near, since few of the usual ones are.
N_FAR_GOALS, N_NEAR_GOALS = 256, 128
TAU = 0.05
#: The warm-up starts at so many times the learning rate.
WARM_UP_RATE = 10


class ProgressWeighting(Weighting):
    """
    Weights cloning by ``exp(min(A, max_advantage) / temperature)``, with the advantage ``A = (D(s, g) - D(s', g)) / n - 1``.

    D is the number of steps to the goal, and n the steps from s to s'. So A is 0 for an action that gains as many steps as
    it takes, and -1 for one that gains none. The value ``exp(-D / horizon)`` learns by expectile regression on multi-step
    returns, from every episode, so a state from which attempts fail is far from the goal. The goal's radius plays no part,
    since the last adjustments within it are progress too.
    A person's corrections have the full weight, and a policy's steps that led to a take-over have none.

    :param temperature: The lower it is, the less a slow step counts beside a quick one.
    :param max_advantage: Steps that are better than this count alike. Below 0, the weights only leave out the poor steps.
    :param expectile: The higher it is, the more D follows the quickest episodes.
    :param warm_up_steps: D takes so many gradient steps before the agent's first, which would otherwise clone all alike.
    :param net_arch: D's hidden layers.
    """

    temperature: Positive = 0.35
    max_advantage: Annotated[float, from_to(-1, 10)] = 0.75
    expectile: Fraction = 0.7
    net_arch: Widths = (128, 128, 128)
    warm_up_steps: Annotated[int, up_to(MAX_COUNT, least=0)] = 3000
    weighted_losses, learning_rate = ("cloning",), 3e-4
    uses_q = False
    horizon: th.Tensor

    def build(self, sizes: Sizes) -> None:
        self.network = mlp(sizes.inputs, self.net_arch, 1)
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self.polyak = Polyak(self.network, self.target)
        self.register_buffer("horizon", th.zeros(()))

    def prepare(self, table: TransitionTable) -> None:
        add_labels(table)
        table.sampler.draw_corrected_steps()
        table.stops_at_goal = False  # a chunk of actions is judged whole
        horizon = max(HORIZON * float(table.dataset.lengths.mean()), BACKUPS_PER_HORIZON)
        self.horizon.fill_(horizon)
        self._stride = round(horizon / BACKUPS_PER_HORIZON)

    def warm_up(self, batches: Callable[[int], Batch], q: QFunction) -> None:
        rate = self.learning_rate
        try:
            for number, factor in enumerate(np.linspace(WARM_UP_RATE, 1, self.warm_up_steps).tolist()):
                self.learning_rate = factor * rate
                self.update(batches(number), q)
        finally:
            self.learning_rate = rate

    def goal_views(self, main: GoalView, kinds: np.ndarray) -> dict[str, GoalView]:
        far = replace(main, n_steps=1, stride=max(self._stride, main.n_steps), n_rows=N_FAR_GOALS)
        return {"far": far, "near": replace(far.only(HINDSIGHT), discount=1 - 0.4 / self._stride, n_rows=N_NEAR_GOALS)}

    def steps(self, inputs: th.Tensor) -> th.Tensor:
        """Return D, from the target network, which is the steadier one."""
        return self.horizon * softplus(self.target(inputs))

    def backed_up(self, batch: Batch) -> th.Tensor:
        """Return ``n + D(s', g)``, or the steps that the log took if it arrived by s'."""
        has_arrived = batch.steps_to_arrival <= batch.n_steps
        return th.where(has_arrived, batch.steps_to_arrival, batch.n_steps + self.steps(batch.next_inputs))

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor:
        views = batch.views["far"], batch.views["near"]
        targets = (-th.cat([self.backed_up(view) for view in views]).detach() / self.horizon).exp()
        errors = targets - th.sigmoid(-self.network(th.cat([view.inputs for view in views])))
        return expectile_loss(errors, errors, self.expectile).mean()

    def update(self, batch: Batch, q: QFunction) -> None:
        super().update(batch, q)
        self.polyak.update(TAU)

    def advantages(self, batch: Batch) -> th.Tensor:
        """Return A."""
        return (self.steps(batch.inputs) - self.backed_up(batch)) / batch.n_steps

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        weights = ((self.advantages(batch).clamp(-2, self.max_advantage) - self.max_advantage) / self.temperature).exp()
        weights = th.where(batch.is_correction, 1, weights) * ~batch.was_corrected
        return weights / weights.mean().clamp(min=1e-12)

    def report(self, batch: Batch, q: QFunction, n_updates: int) -> dict[str, float]:
        return {"steps_to_goal": float(self.steps(batch.inputs).median()), "advantage": float(self.advantages(batch).median())}
