"""Learns from the data how many steps remain to a goal, when that is first asked for."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch as th

from sb3_rws.acting.pipeline import Network, Pipeline
from sb3_rws.acting.progress import STEPS, Watch
from sb3_rws.core.feature import Feature, TorchNetwork
from sb3_rws.core.learner import Learner
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.core.threads import threads_for
from sb3_rws.core.trainer import Trainer
from sb3_rws.data import GoalDataset
from sb3_rws.features.progress.network import StepsToGoal
from sb3_rws.features.robot.transforms import StateNoise
from sb3_rws.networks.optimizers import QuickAdam, descend
from sb3_rws.sampling.goals import GoalMix
from sb3_rws.sampling.progress_labels import add_labels
from sb3_rws.sampling.stream import BatchStream

WIDTHS, BATCH_SIZE, LEARNING_RATE = (128, 128), 256, 5e-3
#: The network takes a step for so many of the agent's, up to a limit.
UPDATES_PER_STEP, MAX_STEPS = 4, 2500
#: The patience, as a share of the median episode's length, and its limits.
PATIENCE, PATIENCE_LIMITS = 0.75, (20, 1000)


@dataclass(eq=False)
class Progress(Feature):
    """
    It has a network of its own, since an agent's values may be absent, or too coarse near the goal.

    :param weights: Those of its :class:`StepsToGoal`.
    :param learned_at: The agent's number of updates when they were learned.
    :param patience: See :class:`Watch`.
    """

    name = "progress"
    weights: dict[str, np.ndarray] | None = None
    learned_at: int = 0
    patience: int = PATIENCE_LIMITS[0]

    def __post_init__(self) -> None:
        self._watch = Watch(int(np.clip(self.patience, *PATIENCE_LIMITS)))
        self._network: StepsToGoal | None = None

    def measure(self, learner: Learner, dataset: GoalDataset) -> None:
        self.patience = round(PATIENCE * float(np.median(dataset.lengths)))
        self.__post_init__()

    def add_stages(self, pipeline: Pipeline, policy: GoalPolicy, default_response: str) -> None:
        pipeline.stages = [*pipeline.stages, self._watch]

    def learn(self, trainer: Trainer) -> None:
        """Train the network, unless the agent has learned nothing since the last time, or its data is not at hand."""
        if (self.weights and self.learned_at == trainer.n_updates) or (buffer := trainer.data.buffer_at_hand) is None:
            return
        encoder, n_steps = trainer.learner.policy.encoder, min(1 + trainer.n_updates // UPDATES_PER_STEP, MAX_STEPS)
        table = copy.copy(buffer.table)
        table.transforms = [one for one in table.transforms if not isinstance(one, StateNoise)]  # it would blur the last steps
        add_labels(table)
        streams = [BatchStream(table, GoalMix(1.0, discount=one), 0) for one in (None, 1 - 1.5 / self._watch.patience)]
        with th.random.fork_rng([]), th.enable_grad(), threads_for(0):
            th.default_generator.manual_seed(0)
            network = StepsToGoal(encoder.n_inputs, WIDTHS).to(trainer.learner.device)
            optimizer = QuickAdam(network.parameters(), LEARNING_RATE)
            for step in range(n_steps):
                with th.no_grad():
                    batch = streams[step % 2].batch(step // 2, BATCH_SIZE).joined(encoder)
                optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / n_steps)
                descend(optimizer, network.loss(batch))
        self.weights = {name: values.cpu().numpy() for name, values in network.state_dict().items()}
        self.learned_at, self._network = trainer.n_updates, None

    def networks(self, policy: GoalPolicy) -> dict[str, TorchNetwork]:
        """Return the network by its name, if it has been learned."""
        if not self.weights:
            return {}
        if self._network is None:
            with th.random.fork_rng([]):
                self._network = StepsToGoal(policy.encoder.n_inputs, WIDTHS)
            self._network.load_state_dict({name: th.tensor(values) for name, values in self.weights.items()})
        network = self._network.to(policy.encoder.mean.device)
        return {STEPS: lambda observation: [network(policy.encoder(policy.preprocessed(observation)))]}

    def _ready(self, trainer: Trainer) -> Network:
        self.learn(trainer)
        if not (networks := self.networks(policy := trainer.learner.policy)):
            raise ValueError("The steps to the goal are learned from the model's data. Load it with its env and dataset once.")
        return th.no_grad()(partial(policy.run, networks[STEPS]))

    def steps_to_goal(self, trainer: Trainer) -> Any:
        """Return the steps that remained at the last ``predict``."""
        return self._watch.steps_to_goal(self._ready(trainer))

    def is_stuck(self, trainer: Trainer) -> Any:
        """Return whether those have stopped falling."""
        return self._watch.is_stuck(self._ready(trainer))
