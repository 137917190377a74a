"""Pickles: the WGCSL dict, a list of episode dicts, or (on request) a saved ``HerReplayBuffer``."""

import pickle
from typing import IO

from sb3_rws.data import layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.formats.her_buffer import dataset_from_her_buffer
from sb3_rws.data.formats.safe_pickle import ForeignObjectError, safe_load
from sb3_rws.data.options import ReadOptions


def write(dataset: GoalDataset, file: IO[bytes]) -> None:
    pickle.dump(layouts.episodic_arrays(dataset), file, protocol=4)


def read(file: IO[bytes], options: ReadOptions) -> GoalDataset:
    try:
        content = safe_load(file, options.max_bytes)
    except ForeignObjectError as error:
        if not options.allow_pickle:
            raise DatasetError(
                f"{error}. If you trust the file, such as a HerReplayBuffer you saved, "
                "pass allow_pickle=True (--allow-pickle), which runs any code in it."
            ) from None
        file.seek(0)
        content = pickle.load(file)
    if isinstance(content, dict):
        return layouts.dataset_from_arrays({key: content[key] for key in content if layouts.is_used(key)}, options)
    if isinstance(content, list):
        return GoalDataset.from_episodes(content)
    if isinstance(getattr(content, "dataset", None), GoalDataset):  # a saved RWSReplayBuffer
        return content.dataset
    if hasattr(content, "ep_length"):
        return dataset_from_her_buffer(content)
    raise DatasetError(f"the pickle holds a {type(content).__name__}, not a dict of arrays or a HerReplayBuffer")
