"""The ``sb3-rws`` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from gymnasium.error import Error as GymnasiumError

from sb3_rws import __version__
from sb3_rws.commands import datasets, experiments, fitting, models


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Refuse a bad value in one line. The usage is printed only where it helps, as for a missing argument."""
        if message.startswith("argument -"):
            self.exit(2, f"error: {message}\n")
        super().error(message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. A user's mistake is one line on stderr and exit code 1; ``SB3_RWS_DEBUG=1`` shows the traceback."""
    parser = _Parser(
        prog="sb3-rws",
        description="Offline goal-conditioned RL. To train for a simulator, use python -m rl_zoo3.train.",
    )
    parser.add_argument("--version", action="version", version=f"sb3-rws {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fitting.add_commands(commands.add_parser)
    datasets.add_commands(commands.add_parser)
    experiments.add_commands(commands.add_parser)
    models.add_commands(commands.add_parser)
    arguments = parser.parse_args(fitting.with_flags_repeated(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            arguments.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError, GymnasiumError) as error:
        if os.environ.get("SB3_RWS_DEBUG"):
            raise
        print(f"error: {' '.join(str(error).splitlines()) or 'there is not enough memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from what was finished.", file=sys.stderr)
        return 130
    return 0
