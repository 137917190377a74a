"""Labels a batch with what the steps to a goal are learned from, and with who gave each action."""

from dataclasses import replace

import numpy as np

from sb3_rws.data import GoalDataset
from sb3_rws.data.motion import idle_steps
from sb3_rws.data.pictures import is_picture
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.device_rows import upload
from sb3_rws.sampling.goals import CURRENT, HINDSIGHT, LOGGED
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.sampling.transforms import BatchOrigin, BatchTransform

#: The steps to a goal at which the episode does not arrive. Unlike infinity, it gives no NaN in a loss.
NEVER = 1e9


class ProgressLabels(BatchTransform):
    """Fills in a batch's ``steps_to_arrival``, ``is_correction`` and ``was_corrected``."""

    def prepare(self, dataset: GoalDataset) -> None:
        # A robot that rests at its goal arrived there with its last move, long before its last step there.
        moves = np.ones(dataset.n_transitions) if is_picture(dataset["observation"]) else ~idle_steps(dataset)
        self.last_move = np.maximum.accumulate(np.append(0, moves) * np.arange(len(moves) + 1))
        self.ends_at_goal = _ends_at_goal(dataset)
        self.is_correction, self.was_corrected = dataset.is_correction, dataset.led_to_take_over

    def __call__(self, batch: Batch, origin: BatchOrigin) -> Batch:
        draw, device = origin.draw, batch.actions.device
        arrives = (draw.kinds == HINDSIGHT) | ((draw.kinds == LOGGED) & self.ends_at_goal[draw.episodes])
        steps = self.last_move[np.where(arrives, origin.goal_rows - draw.episodes, 0)] - draw.transitions
        steps = np.where(arrives | (draw.kinds == CURRENT), steps.clip(min=0), NEVER)
        return replace(
            batch,
            steps_to_arrival=upload(steps[:, None].astype(np.float32), device),
            is_correction=upload(self.is_correction[draw.transitions[:, None]], device),
            was_corrected=upload(self.was_corrected[draw.transitions[:, None]], device),
        )


def _ends_at_goal(dataset: GoalDataset) -> np.ndarray:
    """Return whether each episode is marked as a success, or has its own last state as its goal."""
    if "desired_goal" not in dataset:
        return np.ones(dataset.n_episodes, bool)
    goals, ends = dataset["desired_goal"], dataset["achieved_goal"]
    episodes = enumerate(zip(dataset.annotations, dataset.starts + dataset.lengths, strict=True))
    return np.array([one.success or np.array_equal(goals[stop - 1], ends[stop + index]) for index, (one, stop) in episodes])


def add_labels(table: TransitionTable) -> None:
    """Have the table label its batches, by the episodes that it has now."""
    (labels := ProgressLabels()).prepare(table.dataset)
    table.transforms = [*(one for one in table.transforms if not isinstance(one, ProgressLabels)), labels]
