"""Agents small enough for tests."""

import json
import zipfile

import pytest
import torch as th

from sb3_rws.algorithms import ALGORITHMS
from toys import Untouchable

#: With these, each agent that has them learns the toy task in a few hundred steps.
QUICKER = {"n_action_samples": 2, "gamma": 0.9, "value_tau": 0.02, "value_learning_rate": 3e-3}
every_agent = pytest.mark.parametrize("agent", ALGORITHMS.values(), ids=list(ALGORITHMS))


def small(agent, dataset, env=None, widths=(32, 32), **settings):
    defaults = {"batch_size": 64, "seed": 0, "device": "cpu", "policy_kwargs": {"net_arch": widths}}
    defaults["product_dtype"] = "float32"  # so that a compiled step can be held to the eager one on every CPU
    defaults |= {name: widths for name in agent.setting_rules() if name.endswith("_arch")}
    if agent.weighting_class is not None:
        defaults["weighting_kwargs"] = {
            name: widths for name in agent.weighting_class.setting_rules() if name.endswith("_arch")
        }
    return agent("MultiInputPolicy", env or Untouchable(), dataset=dataset, **defaults | settings)


def assert_same_state(first, second):
    """Every network, buffer and optimiser is equal bit for bit."""

    def tensors(node, path=""):
        if isinstance(node, dict):
            return {name: value for key in node for name, value in tensors(node[key], f"{path}/{key}").items()}
        return {path: node} if isinstance(node, th.Tensor) else {}

    th.testing.assert_close(tensors(first.get_parameters()), tensors(second.get_parameters()), rtol=0, atol=0)


def edit_model(path, change=lambda data: None, **members):
    """Write a model's zip again, with ``change`` applied to its JSON, and with other or further members."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    change(data := json.loads(contents["data"]))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in (contents | {"data": json.dumps(data)} | members).items():
            archive.writestr(name, content)
    return path
