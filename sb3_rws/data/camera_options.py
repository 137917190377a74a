"""The options of reading that concern cameras: the size of their pictures, and which of them is the goal."""

from fnmatch import fnmatchcase

import numpy as np

from sb3_rws.acting.inputs import names_of_camera
from sb3_rws.data.errors import DatasetError, MissingGoalError, listed
from sb3_rws.data.joining import Store
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import are_same, at_most, is_picture
from sb3_rws.data.store import EpisodeStore
from sb3_rws.mapped import rows_of

N_PAIRS, PAIR_STEPS = 64, 10


def with_cameras(dataset: Store, options: ReadOptions) -> Store:
    """Return the dataset with ``picture_size`` and ``goal_camera`` applied."""
    pictures = {id(array): array for array in dataset.arrays.values() if is_picture(array)}
    small = {key: at_most(array, options.picture_size) for key, array in pictures.items()}
    arrays = {field: small.get(id(array), array) for field, array in dataset.arrays.items()}
    if options.goal_camera is not None:
        arrays["achieved_goal"] = arrays[camera := camera_matching(dataset, options.goal_camera)]
        if not are_same([dataset[camera]], [dataset["achieved_goal"]]):
            arrays.pop("desired_goal", None)
    is_unchanged = all(arrays.get(field) is array for field, array in dataset.arrays.items())
    return dataset if is_unchanged else dataset.with_arrays(arrays, dataset.description)


def camera_matching(dataset: EpisodeStore, wanted: str) -> str:
    """Return the field of pictures that a name or a glob means. Of several, it is the one whose view moves least."""
    cameras = [field for field, array in dataset.arrays.items() if is_picture(array) and not field.endswith("_goal")]
    if not cameras:
        raise MissingGoalError(f"'{wanted}' cannot be the goal's camera, since the data has no pictures")
    if not (found := [field for field in cameras if any(fnmatchcase(name, wanted) for name in names_of_camera(field))]):
        raise DatasetError(f"there is no camera '{wanted}'. The data has {listed(cameras)}")
    return wanted if wanted in found else min(found, key=lambda field: _moving_share(dataset[field]))


def _moving_share(pictures: np.ndarray) -> float:
    """The share of pixels that change clearly within a few steps. Nearly all do for a camera on the wrist."""
    rows = np.linspace(0, len(pictures) - 1, N_PAIRS).astype(int)
    now, later = (rows_of(pictures, one).astype(np.int16) for one in (rows, (rows + PAIR_STEPS) % len(pictures)))
    return float((np.abs(later - now) > now.std() / 4).mean()) or np.inf  # a camera that never changes shows no goal
