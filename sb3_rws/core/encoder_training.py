"""The part of a gradient step that trains a picture encoder with the policy."""

from typing import Any

import torch as th

from sb3_rws.networks.optimizers import descend
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.buffer import RWSReplayBuffer


def next_batch(agent: Any, buffer: RWSReplayBuffer, number: int, size: int) -> tuple[Batch, dict[str, th.Tensor]]:
    """
    Return the batch of a gradient step, and the loss of a picture encoder that learns, which takes its own step here.

    The batch has the same features without their gradients, so a critic cannot bend them to raise its own values.
    """
    recent, encoder = buffer.recent_features, agent.policy.picture_encoder
    if recent is None:
        return buffer.stream.batch(number, size), {}
    with recent.step(number, buffer.seed, agent.dtype_of_products):
        features = recent.with_gradients(buffer.stream.draw(number, size).states)
        batch = buffer.stream.batch(number, size)
    observations = batch.observations | features
    if cameras := encoder.goal_cameras:
        own = features.get("achieved_goal", batch.states["achieved_goal"][:, : encoder.n_features("achieved_goal")])
        observations["achieved_goal"] = th.cat([own, *(features[camera] for camera in cameras)], dim=1)
    descend(encoder.optimizer, loss := agent.picture_encoder_loss(agent.policy.encoder(observations), batch.actions))
    return batch, {"picture_encoder": loss.detach()}
