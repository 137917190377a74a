"""One function for every place that a dataset can come from."""

import os
from pathlib import Path
from typing import Any

from sb3_rws.data import DatasetError, GoalDataset, hub
from sb3_rws.data.formats import minari_folder
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.storage import MINARI_PREFIX, read_dataset
from sb3_rws.files import PathLike
from sb3_rws.tasks.catalog import TASKS, DatasetName

DatasetSource = GoalDataset | PathLike


def load_dataset(source: DatasetSource, **options: Any) -> GoalDataset:
    """
    Read a dataset, whatever its format.

    :param source: A file, a Minari id or folder, ``hf://<owner>/<name>``, or a built-in name such as
        ``"FetchPush/expert-0.1"``, which is generated on first use and then cached.
    :param options: See :class:`~sb3_rws.data.options.ReadOptions`.
    :raises DatasetError: If the data cannot be found, read or used.
    """
    read_options = ReadOptions(**options)
    if isinstance(source, GoalDataset):
        return source
    if not isinstance(source, str | os.PathLike):
        raise DatasetError(
            f"A dataset is a GoalDataset, a path or a name, not a {type(source).__name__}. "
            "For episodes in memory, use GoalDataset.from_episodes."
        )
    name = os.fspath(source)
    if name.startswith(hub.PREFIX):
        return read_dataset(hub.download(name), read_options).described(source=name)
    if name and (path := Path(name).expanduser()).exists():
        return read_dataset(path.absolute(), read_options)
    if built_in := DatasetName.parse(name):
        from sb3_rws.tasks.collection import built_in_dataset  # imports the simulator

        return built_in_dataset(built_in)
    if minari_folder.DATASET_ID.fullmatch(dataset_id := name.removeprefix(MINARI_PREFIX)):
        if not (folder := minari_folder.folder_of(dataset_id)).exists():
            raise DatasetError(f"{name}: no such file, nor a Minari dataset in {folder}. Try: minari download {dataset_id}")
        return read_dataset(folder, read_options).described(source=name)
    raise DatasetError(
        f"{name}: no such file. Built-in datasets are named <task>/expert-<ratio>, for the tasks {', '.join(TASKS)}."
    )
