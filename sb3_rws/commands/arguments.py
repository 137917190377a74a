"""Arguments that several subcommands take."""

import argparse
import importlib
import json
from collections.abc import Callable
from typing import Any

AddParser = Callable[..., argparse.ArgumentParser]


def add_command(
    add_parser: AddParser, name: str, run: Callable[[argparse.Namespace], None], example: str
) -> argparse.ArgumentParser:
    """A subcommand whose help is the docstring of ``run``."""
    parser = add_parser(name, help=run.__doc__, description=run.__doc__, epilog=f"Example: sb3-rws {name} {example}")
    parser.set_defaults(run=run)
    return parser


def count(text: str) -> int:
    """A whole number of at least 1, also written as 2e6."""
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of at least 1")


def _json_object(text: str) -> dict[str, Any]:
    try:
        if isinstance(value := json.loads(text), dict):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a JSON object")


def _imported(module: str) -> str:
    try:
        return importlib.import_module(module).__name__
    except ImportError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_env_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env-kwargs", type=_json_object, default={}, metavar="JSON", help="arguments for gym.make")
    parser.add_argument("--gym-packages", type=_imported, nargs="+", metavar="MODULE", help="modules that register your env")


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="cpu, cuda, cuda:1, ... (default: a CUDA GPU if there is one)")


def add_force_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an output that was made from other data, or by you")


def add_pickle_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-pickle", action="store_true", help="open a model that holds Python code; this runs any code in the file"
    )


def add_workers_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=count, metavar="N", help="processes to use (default: one per core)")
