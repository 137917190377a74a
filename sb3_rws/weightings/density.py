"""Density-ratio weighting, DW (Hong et al. 2023, "Beyond Uniform Sampling")."""

import torch as th

from sb3_rws.networks.layers import mlp
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import NonNegative, Positive, Widths
from sb3_rws.weightings.base import QFunction, Sizes, Weighting, mean_one


class DensityWeighting(Weighting):
    """
    Learns ``w(s, a) = exp(phi(s) + psi(s, a))`` so that the reweighted data earns a high reward, is still the
    occupancy of some policy, and stays near the logged data. Here a state includes its goal.

    :param kl_coef: The cost of moving away from the logged data.
    :param flow_coef: The cost of breaking flow conservation, ``w(s, a) = w(s')``.
    :param max_log_weight: Log-weights are clipped to plus or minus this.
    :param net_arch: The hidden layers of phi and psi.
    """

    kl_coef: NonNegative = 1.0
    flow_coef: NonNegative = 1.0
    max_log_weight: Positive = 1.2
    net_arch: Widths = (256, 256)
    learning_rate = 1e-4
    uses_q = False

    def build(self, sizes: Sizes) -> None:
        self.state_ratio = mlp(sizes.inputs, self.net_arch, 1)
        self.action_ratio = mlp(sizes.inputs + sizes.actions, self.net_arch, 1)

    def _log_ratio(self, batch: Batch) -> th.Tensor:
        return self.state_ratio(batch.inputs) + self.action_ratio(th.cat([batch.inputs, batch.actions], dim=1))

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        return mean_one(self._log_ratio(batch).clamp(-self.max_log_weight, self.max_log_weight))

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor:
        log_ratio = self._log_ratio(batch)
        log_shares = log_ratio.clamp(-self.max_log_weight, self.max_log_weight).log_softmax(dim=0)
        reward = (log_shares.exp() * (batch.rewards + 1)).sum()
        divergence = (log_shares.exp() * log_shares).sum()
        flow_error = (log_ratio.exp() - self.state_ratio(batch.next_inputs).exp()).square().mean()
        return -reward + self.kl_coef * divergence + self.flow_coef * flow_error
