"""Saves and loads a policy without its agent, in the form of a model's zip."""

from typing import Any

import numpy as np
import torch as th

from sb3_rws.core.model_files.archive import Source, opened, write_zip, writing
from sb3_rws.core.model_files.schema import MODEL_VERSION, value_of, version_of
from sb3_rws.core.model_files.values import encoded, not_saved_in


def save_policy(path: Source, arguments: dict[str, Any], weights: dict[str, Any]) -> None:
    """Write a policy's constructor arguments and its state dict."""
    arrays: list[np.ndarray] = []
    with writing(path, "") as file:
        write_zip(file, encoded({"model_version": MODEL_VERSION, "arguments": arguments}, arrays), arrays, {"policy": weights})


def read_policy(path: Source, device: th.device) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what :func:`save_policy` was given."""
    with opened(path) as file:
        version_of(file)
        if "arguments" not in file.data:
            raise ValueError(f"{file.name} holds a whole agent. Open it with load_agent, and take its policy.")
        arguments = value_of(file, "arguments", file.data["arguments"], allow_pickle=False)
        if missing := not_saved_in(arguments):
            raise ValueError(f"{file.name}: the policy was built with {missing!r}. Import it first, if it is a class.")
        return arguments, file.tensors(device)["policy"]
