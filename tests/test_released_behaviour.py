"""
What release 0.1.0 did, which every later one must do. ``fixtures/v1/first_steps.npz`` and ``names.json`` record what
``first_steps`` gave there, and each public name with its arguments. Never write them again.
"""

import importlib
import inspect
import json
import re
import runpy
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.logger import KVWriter, Logger

import sb3_rws
from agents import small
from sb3_rws.algorithms import ALGORITHMS
from toys import point_dataset

FIXTURES = Path(__file__).parent / "fixtures" / "v1"
TYPE_NAMES = "Value|Owner|Rows|Vector|Elementwise"
RELEASED = (
    "td3bc td3bc_rws td3bc_dw td3bc_aw td3bc_gofar rebrac rebrac_rws mcq mcq_rws crr crr_rws iql iql_rws gcsl wgcsl gofar"
)
CASES = {name: (name, {}) for name in RELEASED.split()} | {
    "few random goals": ("td3bc_rws", {"hindsight_share": 0.93, "terminate_at_goal": True}),
    "algorithm 1": ("td3bc_rws", {"hindsight_share": 0.0, "weighting_kwargs": {"normalizer": "state", "pu_loss": "log"}}),
    "resampled": ("iql_rws", {"weighting_kwargs": {"resample": True, "skip_reached": True}}),
}


class Entries(KVWriter, list):
    def write(self, key_values, key_excluded, step=0):
        self.append(dict(key_values))


def first_steps(case):
    name, settings = CASES[case]
    model = small(ALGORITHMS[name], point_dataset(), stats_window_size=1, adapt=False, **settings)
    model.set_logger(Logger(None, [log := Entries()]))
    model.learn(8, log_interval=1)
    found = {key: np.array([entry[key] for entry in log[1:]]) for key in log[-1] if key.endswith("_loss")}
    batch = model.replay_buffer.training_batch(8, 64)
    columns = {name: getattr(batch, name) for name in ("inputs", "actions", "rewards", "weights")}
    return found | {name: values.numpy()[::4] for name, values in columns.items() if values is not None}


@pytest.mark.parametrize("case", CASES)
def test_the_first_batches_and_losses(case):
    found = first_steps(case)
    with np.load(FIXTURES / "first_steps.npz") as recorded:
        expected = {key.partition(": ")[2]: recorded[key] for key in recorded if key.startswith(f"{case}: ")}
    assert expected.keys() == found.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-5, err_msg=key)


def test_every_name_and_argument_is_still_there():
    missing = []
    for module, names in json.loads((FIXTURES / "names.json").read_text()).items():
        for name, arguments in names.items():
            if re.fullmatch(TYPE_NAMES, name) or name in ("Batch.__init__", "ReLUNet.forward"):
                continue
            try:
                *path, last = name.split(".")
                owner = reduce(getattr, path, importlib.import_module(module))
                found = None if last in getattr(owner, "__dataclass_fields__", ()) else getattr(owner, last)
            except (ImportError, AttributeError):
                missing.append(f"{module}.{name}")
                continue
            if arguments and list(inspect.signature(found).parameters)[: len(arguments)] != arguments:
                missing.append(f"{module}.{name}{arguments}")
    assert not missing, "\n".join(missing)


def test_the_released_page_on_extending_runs(monkeypatch):
    learn, models = sb3_rws.OfflineAlgorithm.learn, []
    monkeypatch.setattr(sb3_rws.OfflineAlgorithm, "learn", lambda model, _: models.append(learn(model, 20)))
    runpy.run_path(str(FIXTURES / "extending.py.txt"))
    assert [type(model.weighting).__name__ for model in models] == ["ReachabilityWeighting", "Optimistic"]
    assert all(model.actor.log_std.abs().min() > 1e-3 for model in models)
