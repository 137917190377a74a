"""The rollouts that the ``imitation`` library saves: an ``.npz``, or a folder of Arrow files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sb3_rws.data.errors import DatasetError, check_size, listed, optional_module
from sb3_rws.data.formats.arrays import NamedArrays
from sb3_rws.data.options import ReadOptions

#: The arrays by which its ``.npz`` is known.
ARRAYS = {"obs", "acts", "indices", "terminal"}


def of_archive(arrays: Mapping[str, Any]) -> NamedArrays:
    """``indices`` says where the actions are split. Each episode has one more observation."""
    observations, actions, splits = (arrays[name].read() for name in ("obs", "acts", "indices"))
    if len(observations) != len(actions) + len(splits) + 1:
        raise DatasetError(f"{len(splits) + 1} episodes with {len(actions)} 'acts' cannot have {len(observations)} 'obs'")
    splits = np.array(splits, int)
    parts = zip(np.split(observations, splits + np.arange(len(splits)) + 1), np.split(actions, splits), strict=True)
    return NamedArrays(groups=[(f"episode {index}", {"obs": obs, "acts": acts}) for index, (obs, acts) in enumerate(parts)])


def read_folder(folder: Path, options: ReadOptions) -> NamedArrays:
    """Each row of the tables is an episode."""
    arrow, files = optional_module("pyarrow.ipc", "tables", "An Arrow file"), sorted(folder.glob("*.arrow"))
    check_size(sum(file.stat().st_size for file in files), options.max_bytes)

    def episodes() -> Iterator[dict[str, Any]]:
        for batch in (batch for file in files for batch in arrow.open_stream(file)):
            if not {"obs", "acts"} <= set(batch.schema.names):
                raise DatasetError(f"imitation's rollouts have 'obs' and 'acts', but these have {listed(batch.schema.names)}")
            yield from batch.select(["obs", "acts"]).to_pylist()

    return NamedArrays(groups=((f"episode {index}", episode) for index, episode in enumerate(episodes())))
