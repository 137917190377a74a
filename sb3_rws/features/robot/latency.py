"""Makes up for a delay in training: chooses how much of a chunk to play, and shifts the actions of a batch in time."""

from dataclasses import dataclass, replace

import numpy as np

from sb3_rws.core.adapting import Choices, because
from sb3_rws.envs.spaces import ActionSpace
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.table import action_encoder
from sb3_rws.sampling.transforms import BatchOrigin, BatchTransform

#: A policy that plays fewer steps of a chunk can stall where the operator paused.
MIN_PLAYED = 3


def for_latency(chosen: Choices, latency: int, predicts_state: bool) -> Choices:
    """Return how much of a chunk to play under a delay, in place of what was ``chosen`` for none."""
    if not latency or (n_played := chosen.get("n_action_steps")) is None:
        return Choices()
    if predicts_state:
        sooner = max(n_played - latency, min(n_played, MIN_PLAYED))
        return because("the delay adds to the steps that are played without a new reading", n_action_steps=sooner)
    later = max(n_played, latency + chosen["history"])
    return because("the history should show the effect of a chunk before the next is planned", n_action_steps=later)


@dataclass
class ShiftedActions(BatchTransform):
    """
    Pairs each state with the actions of so many steps later. Past an episode's ends, its first or last action repeats.

    :param logged: The steps for the dataset's episodes.
    :param played: Those for the episodes of ``fine_tune``, which have the whole delay in them.
    """

    logged: int
    played: int
    action_space: ActionSpace

    def __call__(self, batch: Batch, origin: BatchOrigin) -> Batch:
        draw, sampler = batch.draw, origin.sampler
        shifts = np.where(sampler.newer is None or draw.transitions < sampler.newer[0], self.logged, self.played)
        if not np.any(shifts):
            return batch
        firsts, stops = (
            (ends[draw.episodes] - draw.episodes)[:, None] for ends in (sampler.first_states, sampler.last_states)
        )
        rows = (draw.transitions + shifts)[:, None] + np.arange(origin.actions.shape[1])
        for actions, skipped in ((origin.actions, 0), (origin.next_actions, batch.n_steps.cpu().numpy().astype(int))):
            actions.copy_(origin.source.take("action", (rows + skipped).clip(firsts, stops - 1)))
        encode = action_encoder(self.action_space, origin.actions.device)
        return replace(batch, actions=encode(origin.actions).flatten(1), next_actions=encode(origin.next_actions).flatten(1))
