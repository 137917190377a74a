"""One function for every place that a dataset can come from."""

import glob
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from sb3_rws.data import hub
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.formats import minari_folder
from sb3_rws.data.formats.frames import is_frame
from sb3_rws.data.formats.pickled import dataset_from_object
from sb3_rws.data.layouts import with_options
from sb3_rws.data.names import natural_order
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.storage import MINARI_PREFIX, read_dataset, read_files
from sb3_rws.files import PathLike

DatasetSource = GoalDataset | PathLike


class Catalog(NamedTuple):
    """
    Built-in datasets.

    :param find: The dataset of a name, or None if the name is not this catalog's.
    :param default_for: The name of the dataset that an env id trains on, or None.
    :param naming: How its datasets are named, for messages.
    """

    find: Callable[[str], GoalDataset | None]
    default_for: Callable[[str | None], str | None]
    naming: str


#: Importing ``sb3_rws`` fills this in.
CATALOGS: dict[str, Catalog] = {}


def load_dataset(source: DatasetSource, **options: Any) -> GoalDataset:
    """
    Read a dataset, whatever its format.

    :param source: A file, a folder, a glob, a Minari id, ``hf://<owner>/<name>``, or a built-in name such as
        ``"FetchPush/expert-0.1"``, which is generated on first use and then cached. Or data in memory: a DataFrame,
        a dict of arrays, or a list of episodes.
    :param options: See :class:`~sb3_rws.data.options.ReadOptions`.
    :raises DatasetError: If the data cannot be found, read or used.
    """
    read_options = ReadOptions.of(options)
    if isinstance(source, GoalDataset):
        return _settled(source, read_options, "a GoalDataset")
    if isinstance(source, Mapping | list | tuple) or is_frame(source):
        return GoalDataset.of(dataset_from_object(source, read_options))
    if not isinstance(source, str | os.PathLike):
        raise DatasetError(
            "A dataset is a GoalDataset, a path, a name, a DataFrame, a dict of arrays or a list of episodes, "
            f"not a {type(source).__name__}."
        )
    name = os.fspath(source)
    if name.startswith(hub.PREFIX):
        return read_dataset(hub.download(name), read_options).described(source=name)
    if paths := local_paths(name):
        pattern = Path(name).expanduser().absolute()
        return read_dataset(pattern, read_options) if paths == [pattern] else read_files(paths, str(pattern), read_options)
    for catalog in CATALOGS.values():
        if built_in := catalog.find(name):
            return _settled(built_in, read_options, "a built-in dataset")
    if minari_folder.DATASET_ID.fullmatch(dataset_id := name.removeprefix(MINARI_PREFIX)):
        if not (folder := minari_folder.folder_of(dataset_id)).exists():
            raise DatasetError(f"{name}: no such file, nor a Minari dataset in {folder}. Try: minari download {dataset_id}")
        return read_dataset(folder, read_options).described(source=name)
    raise DatasetError(f"{name}: no such file. {' '.join(catalog.naming for catalog in CATALOGS.values() if catalog.naming)}")


def local_paths(name: str) -> list[Path]:
    """The file or folder called ``name``, or else those that it matches as a glob."""
    path = Path(name).expanduser().absolute()
    if not name or path.exists():
        return [path] if name else []
    matches = glob.glob(os.path.expanduser(name), recursive=True)  # noqa: PTH111, PTH207 (Path.glob takes no absolute pattern)
    return sorted(
        (Path(match).absolute() for match in matches if not match.endswith((".csv.json", ".csv.gz.json"))), key=natural_order
    )


def _settled(dataset: GoalDataset, options: ReadOptions, source: str) -> GoalDataset:
    return cast(GoalDataset, with_options(dataset, options, source))
