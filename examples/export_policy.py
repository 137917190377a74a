"""
Exports a policy with its input and action scaling, for a robot that has torch and nothing else:

    policy = torch.export.load("policy.pt2").module()
    actions = policy({"observation": ..., "achieved_goal": ..., "desired_goal": ...})  # float32, a row per robot
"""

import argparse

import torch as th
from torch import nn

from sb3_rws import OfflineAlgorithm, load_agent
from sb3_rws.files import atomic_write


class RobotPolicy(nn.Module):
    """From raw observations to actions in the env's units."""

    def __init__(self, model: OfflineAlgorithm) -> None:
        super().__init__()
        self.actor = model.actor  # it holds the input statistics
        self.register_buffer("low", th.tensor(model.action_space.low, dtype=th.float32).flatten())
        self.register_buffer("high", th.tensor(model.action_space.high, dtype=th.float32).flatten())

    def forward(self, observations: dict[str, th.Tensor]) -> th.Tensor:
        return self.low + (self.actor(observations) + 1) / 2 * (self.high - self.low)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a saved agent")
    parser.add_argument("output", nargs="?", default="policy.pt2")
    arguments = parser.parse_args()

    model = load_agent(arguments.model, device="cpu")
    example, rows = {key: th.zeros(2, *space.shape) for key, space in model.observation_space.items()}, th.export.Dim("rows")
    program = th.export.export(RobotPolicy(model), (example,), dynamic_shapes=({key: {0: rows} for key in example},))
    with atomic_write(arguments.output) as file:
        th.export.save(program, file)
    print(f"Wrote {arguments.output}")
