"""YAML as people mean it: ``5e-3`` is a number, and a key that stands twice is a mistake."""

import re
from pathlib import Path
from typing import Any

import yaml

# YAML 1.1, which PyYAML reads, wants both a point and a sign: 5.0e-3.
EXPONENT = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+\Z")


class WrittenFloat(float):
    """A number that remembers how it was written."""

    text: str


def number(text: str) -> float:
    """The value of text that matches :data:`EXPONENT`. ``1e3`` is whole, so that it can be a count."""
    value = WrittenFloat(text)
    value.text = text
    return int(value) if value.is_integer() else value


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key in [key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"]:
            if (name := self.construct_object(key)) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key '{key.value}' stands twice", problem_mark=key.start_mark)
            seen.add(name)
        return node


_Loader.add_implicit_resolver("!exponent", EXPONENT, list("-+.0123456789"))
_Loader.add_constructor("!exponent", lambda _, node: number(node.value))


def read_mapping(path: Path) -> dict[Any, Any]:
    """The file's content. Any mistake in it is a ValueError of one line."""
    try:
        content = yaml.load(path.read_bytes(), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line} is not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {str(error).splitlines()[0]}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold a YAML mapping")
    return content
