"""Reads the ``args.yml`` and ``config.yml`` of a Zoo run's folder, without building the Python objects that they name."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from sb3_rws.privacy import WITHHELD
from sb3_rws.yaml_files import LimitedLoader, read_mapping

#: Of a pulled run's metrics, unpacked.
MAX_METRICS_BYTES = 2**30
_PYTHON = "tag:yaml.org,2002:python/"
#: The classes of these packages may be named: activations, optimisers and weightings.
_KNOWN_PACKAGES = "torch.nn.modules.", "torch.optim.", "sb3_rws.weightings."


class RunFile(NamedTuple):
    """
    :param values: Plain data, with a class as its dotted name and any other object withheld.
    :param code: What the Zoo's own loader would import or call, such as ``object/apply:os.system``.
    """

    values: dict[str, Any]
    code: list[str]


def read_run_file(path: Path) -> RunFile:
    """Read a file that the Zoo has written. One that is absent is empty."""
    code: list[str] = []

    def construct(loader: LimitedLoader, tag: str, node: Any) -> Any:
        kind, _, name = tag.partition(":")
        if kind == "tuple":
            return tuple(loader.construct_sequence(node, deep=True))
        if tag == "object/apply:collections.OrderedDict" and isinstance(node, yaml.SequenceNode):
            return dict(*loader.construct_sequence(node, deep=True))
        if tag == "object/new:huggingface_sb3.naming_schemes.EnvironmentName":
            parts = loader.construct_mapping(node, deep=True)
            if parts.keys() == {"args", "state"} and isinstance(parts["state"], dict) and parts["state"].keys() == {"gym_id"}:
                return parts["state"]["gym_id"]
        if not (kind == "name" and (named := imported_class(name)) and named.__module__.startswith(_KNOWN_PACKAGES)):
            code.append(tag)
        return name if kind == "name" else WITHHELD

    class Loader(LimitedLoader):
        pass

    Loader.add_multi_constructor(_PYTHON, construct)
    return RunFile(read_mapping(path, Loader) if path.is_file() else {}, code)


def imported_class(name: str) -> type | None:
    """Return the class of this dotted name, if its module is imported already."""
    module, _, attribute = name.rpartition(".")
    found = vars(sys.modules[module]).get(attribute) if sys.modules.get(module) else None
    return found if isinstance(found, type) else None
