"""Reachability from a network of its own, for agents that have no Q or whose Q is no guide to it."""

import torch as th

from sb3_rws.networks.layers import mlp
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import NonNegative, Widths
from sb3_rws.weightings.base import QFunction, Sizes
from sb3_rws.weightings.reachability import ReachabilityWeighting


class LearnedReachability(ReachabilityWeighting):
    """
    As :class:`ReachabilityWeighting`, but C is a network on (s, g).

    :param net_arch: Its hidden layers.
    :param consistency: The weight of a second loss: a goal that s' can reach, s can reach too. Hindsight alone calls
        a goal unreachable if no single episode leads there, and this carries reachability across episodes.
    """

    net_arch: Widths = (128, 128)
    consistency: NonNegative = 10.0
    learning_rate = 1e-3
    uses_q = False

    def build(self, sizes: Sizes) -> None:
        self.network = mlp(sizes.inputs, self.net_arch, 1)
        self._has_warned = False

    def logits(self, q_values: th.Tensor) -> th.Tensor:
        return q_values

    def evidence(self, batch: Batch, q: QFunction) -> th.Tensor:
        return self.network(batch.inputs)

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor:
        with th.no_grad():
            onward = self.scores(self.network(batch.next_inputs))
        shortfall = (onward - self.scores(self.evidence(batch, q))).relu()
        return super().loss(batch, q) + self.consistency * shortfall.square().mean()

    def follow(self, batch: Batch, q: QFunction) -> None:
        """Its own outputs need no standardising."""
