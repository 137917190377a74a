"""Datasets and their file formats. Nothing here imports torch or a simulator."""

from sb3_rws.data.combine import concatenate, mix
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError

__all__ = ["DatasetError", "GoalDataset", "concatenate", "mix"]
