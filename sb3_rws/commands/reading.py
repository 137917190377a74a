"""The options with which subcommands read a dataset."""

import argparse
from collections import Counter
from typing import Any

from sb3_rws.commands.arguments import count
from sb3_rws.data import GoalDataset
from sb3_rws.data.errors import DEFAULT_MAX_BYTES, UnusedOptionError
from sb3_rws.data.loading import load_dataset

SOURCE_HELP = "a file, a folder, a quoted glob, a Minari id, hf://OWNER/NAME, or a built-in name such as FetchPush/expert-0.5"


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--goal-columns", type=int, nargs="+", metavar="N", help="the observation's columns that are the goal, from 0"
    )
    group.add_argument(
        "--columns",
        nargs="+",
        metavar="FIELD=A,B",
        help="columns or arrays by name, e.g. observation=x,y action=vx,vy episode=run",
    )
    group.add_argument(
        "--episode-ends", nargs="*", metavar="NAME", help="the only markers that end an episode; none: it is one episode"
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the CSV's decimal mark, if the file leaves it open"
    )
    group.add_argument(
        "--allow-pickle", action="store_true", help="read a saved HerReplayBuffer; this runs any code in the file"
    )
    group.add_argument("--no-pictures", dest="pictures", action="store_false", help="leave out the cameras beside the state")
    group.add_argument(
        "--max-bytes", type=count, default=DEFAULT_MAX_BYTES, metavar="N", help="refuse larger data (default: 8 GiB)"
    )


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``load_dataset``."""
    columns: dict[str, list[str]] = {}
    for field, equals, given in (entry.partition("=") for entry in arguments.columns or ()):
        if not equals or field in columns:
            raise ValueError(f"--columns takes each field once, as FIELD=A,B; see '{field}'")
        columns[field] = [name for name in given.split(",") if name]
    names = ("goal_columns", "decimal", "allow_pickle", "max_bytes", "episode_ends", "pictures")
    return {name: getattr(arguments, name) for name in names} | {"columns": columns or None}


def read_all(sources: list[str], arguments: argparse.Namespace) -> list[GoalDataset]:
    """An option must apply to one of the sources at least."""
    refusals: Counter[str] = Counter()

    def read(source: str, options: dict[str, Any]) -> GoalDataset:
        try:
            return load_dataset(source, **options)
        except UnusedOptionError as error:
            refusals[error.option] += 1
            if refusals[error.option] == len(sources):
                raise
            return read(source, options | {error.option: None})

    return [read(source, read_options(arguments)) for source in sources]
