"""SB3's TD3 and SAC as base classes. Type checkers see their common base, since our networks replace theirs."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm as SAC
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm as TD3
else:
    from stable_baselines3 import SAC, TD3

__all__ = ["SAC", "TD3"]
