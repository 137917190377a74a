"""An exported folder against ``predict``, for every way of acting."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from agents import small
from processes import python
from robots import arm_dataset
from sb3_rws import GCSL, HIQL, MCQ, GoalDataset, OfflineEnv, export, load_agent
from sb3_rws.acting import exported
from sb3_rws.acting.pipeline import Stage
from sb3_rws.fitting.fit import env_for

FIXTURES = Path(__file__).parents[1] / "fixtures"
ON_THE_ROBOT = """
import importlib, sys
sys.modules.update(dict.fromkeys(["torch", "gymnasium", "scipy", "sb3_rws", "stable_baselines3", "onnx"]))
import numpy as np
for name in sys.argv[1:]:
    policy, steps = importlib.import_module(name).load(), dict(np.load(f"{name}.npz"))
    for _ in range(2):
        policy.reset()
        for step, wanted in enumerate(steps["action"]):
            action = policy.act({key: rows[step] for key, rows in steps.items() if key != "action"})
            np.testing.assert_allclose(action, wanted, atol=1e-3, strict=True, err_msg=name)
"""


def arm(agent=HIQL, **settings):
    model = small(agent, None, env_for(arm_dataset(20), 3, None, False), widths=[8], **settings).learn(3)
    model.name_goal("home", [0, 0])
    return model


def camera():
    rng = np.random.default_rng(0)
    frames = rng.integers(256, size=(20, 8, 8, 3), dtype=np.uint8)
    data = GoalDataset.from_episodes([{"observation": frames, "achieved_goal": frames, "action": rng.uniform(-1, 1, (19, 2))}])
    return small(GCSL, None, OfflineEnv(data, -1, 1, None), widths=[8], encoder_steps=1)


def turning():
    rng = np.random.default_rng(0)
    poses = (points := rng.normal(size=(20, 4))) / np.linalg.norm(points, axis=1, keepdims=True)
    data = GoalDataset.from_episodes([{"observation": poses, "achieved_goal": poses, "action": rng.uniform(-1, 1, (19, 2))}])
    model = small(GCSL, None, OfflineEnv(data, -1, 1, None), widths=[8], goal_mask=False)
    assert model.policy.encoder.moments is not None
    return model


def test_every_way_of_acting_exports_and_runs_with_numpy_and_onnx_runtime_alone(tmp_path):
    models = {name: load_agent(FIXTURES / f"v2/acting/{name}.zip") for name in ("chunks", "discrete", "pictures")}
    models |= {
        "first_release": load_agent(FIXTURES / "v1/mcq.zip"),
        "arm": arm(planning=True, out_of_range="hold", n_action_steps=2),
        "objects": load_agent(FIXTURES / "v3/objects/model.zip"),
        "camera": camera(),
        "turning": turning(),
    }
    assert isinstance(models["first_release"], MCQ)
    stages = {type(stage) for model in models.values() for stage in model.policy.pipeline().stages}
    assert stages == {kind for kind in exported.CLASSES.values() if issubclass(kind, Stage)}
    rng = np.random.default_rng(0)
    for name, model in models.items():
        assert export(model, tmp_path / name) <= 1e-3
        steps = {key: rng.uniform(0, 2, (7, *shape)) for key, shape in model.policy.inputs.shapes.items()}
        steps |= {key: (100 * steps[key]).astype(np.uint8) for key in model.policy.inputs.pictures}
        steps["desired_goal"][:], state, actions = steps["desired_goal"][0], None, []
        for step in range(7):
            action, state = model.predict({key: rows[step] for key, rows in steps.items()}, state, np.array([not step]), True)
            actions.append(action)
        np.savez(tmp_path / name, action=actions, **steps)
    python("-c", ON_THE_ROBOT, *models, cwd=tmp_path)
    files = [path for path in (tmp_path / "arm").rglob("*.*") if "__pycache__" not in path.parts]
    assert {path.suffix for path in files} == {".py", ".json", ".onnx", ".npz", ".md"}
    assert not any(str(FIXTURES.parents[1]).encode() in path.read_bytes() for path in files)


def test_a_stored_export_acts_as_it_did():
    policy = exported.Policy(folder := FIXTURES / "v3/export", max_lead=5)
    assert json.loads((folder / "policy.json").read_text())["version"] == exported.VERSION
    for readings, wanted in json.loads((folder / "expected.json").read_text()):
        assert policy.named(policy.act(readings, goal="home")) == pytest.approx(wanted, abs=1e-4)
    with pytest.raises(ValueError, match=r"'pan\.pos'\) is NaN"):
        policy.act({"pan.pos": np.nan, "lift.pos": 0}, goal="home")


def test_only_its_own_folder_is_replaced_and_a_difference_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "v2/acting/flat.zip", "model.zip")
    assert [cli("export", "model.zip", "-o", "robot")[0] for _ in range(2)] == [0, 0]
    (notes := tmp_path / "robot/notes.txt").write_text("mine")
    assert "--force" in cli("export", "model.zip", "-o", "robot")[1]
    assert "could not import" in cli("export", "model.zip", "-o", "my-robot")[1]

    class Timid(GCSL):
        def predict(self, *arguments, **options):
            action, state = super().predict(*arguments, **options)
            return action + 0.01, state

    with pytest.raises(ValueError, match=r"differ from the model's by up to 0\.01"):
        export(arm(Timid), "robot", force=True)
    assert (notes.read_text(), sorted(path.name for path in tmp_path.iterdir())) == ("mine", ["model.zip", "robot"])


if __name__ == "__main__":  # writes the fixture of a new version, without the code
    export(arm(GCSL), folder := FIXTURES / "v3/export")
    for name in ("__init__.py", "README.md", "checksums.json"):
        (folder / name).unlink()
    shutil.rmtree(folder / "acting")
    policy, steps = exported.Policy(folder, max_lead=5), [{"pan.pos": 178 + step / 2, "lift.pos": step} for step in range(3)]
    (folder / "expected.json").write_text(json.dumps([(one, policy.named(policy.act(one, goal="home"))) for one in steps]))
