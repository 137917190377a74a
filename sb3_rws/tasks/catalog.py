"""The built-in tasks, and the names of their datasets."""

import re
from dataclasses import dataclass
from typing import Self

from sb3_rws.data import DatasetError


@dataclass(frozen=True)
class Task:
    """
    :param upstream_id: The Gymnasium-Robotics env that the task is.
    :param episode_steps: Its time limit.
    :param n_transitions: The size of its built-in datasets.
    :param expert_noise: The standard deviation of the noise on expert actions in them.
    :param shape: The object in the hand, for hand tasks.
    """

    upstream_id: str
    episode_steps: int
    n_transitions: int
    expert_noise: float
    shape: str | None = None


TASKS = {
    "FetchPush": Task("FetchPush-v4", 50, 200_000, 0.2),
    "FetchPick": Task("FetchPickAndPlace-v4", 50, 200_000, 0.2),
    "HandBlockZ": Task("HandManipulateBlockRotateZ-v1", 100, 400_000, 0.1, "block"),
    "HandBlockParallel": Task("HandManipulateBlockRotateParallel-v1", 100, 400_000, 0.1, "block"),
    "HandBlockXYZ": Task("HandManipulateBlockRotateXYZ-v1", 100, 400_000, 0.1, "block"),
    "HandEggRotate": Task("HandManipulateEggRotate-v1", 100, 400_000, 0.1, "egg"),
}


def task_of(env_id: str | None) -> str | None:
    """The task that an env id, ours or upstream's, stands for."""
    return next((name for name, task in TASKS.items() if env_id in (name, task.upstream_id)), None)


def default_dataset(env_id: str | None) -> str | None:
    """The dataset that an agent trains on when it is given none."""
    task = task_of(env_id)
    return task and str(DatasetName(task))


@dataclass(frozen=True)
class DatasetName:
    """``<task>/expert-<ratio>[-size-<transitions>][-seed-<seed>]``."""

    task: str
    expert_ratio: float = 0.5
    size: int | None = None
    seed: int = 0

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None if ``text`` does not start with a task's name."""
        env_id, _, rest = text.partition("/")
        if (task := task_of(env_id)) is None:
            return None
        if not (match := re.fullmatch(r"expert-(\d*\.?\d+)(?:-size-(\d+))?(?:-seed-(\d+))?", rest)):
            raise DatasetError(
                f"{text}: no such file. This task's datasets are named like {task}/expert-0.5[-size-20000][-seed-1]"
            )
        return cls(task, float(match[1]), int(match[2]) if match[2] else None, int(match[3] or 0))

    @property
    def n_transitions(self) -> int:
        return TASKS[self.task].n_transitions if self.size is None else self.size

    def __str__(self) -> str:
        size = f"-size-{self.size}" * (self.n_transitions != TASKS[self.task].n_transitions)
        return f"{self.task}/expert-{self.expert_ratio:g}{size}" + f"-seed-{self.seed}" * (self.seed != 0)
