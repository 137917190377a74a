"""Recording attempts, learning from them, and knowing how an episode is going."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from agents import small
from robots import arm_dataset, filmed_moves, servo, view_of
from sb3_rws import (
    GCSL,
    TD3BC,
    DatasetError,
    GoalDataset,
    ObservationError,
    OfflineEnv,
    ProgressWeighting,
    export,
    load_agent,
    load_dataset,
)
from sb3_rws.acting import recording
from sb3_rws.acting.exported import Policy
from sb3_rws.acting.inputs import Inputs
from sb3_rws.acting.progress import Watch
from sb3_rws.data.annotations import Annotation
from sb3_rws.fitting.fit import env_for
from sb3_rws.fitting.going_on import going_on
from sb3_rws.fitting.practice import adapt_to_attempts, rounds_in, weighting_for

pytestmark = pytest.mark.usefixtures("quick_exports")
NAMES = {"observation": ["pan", "lift"], "achieved_goal": ["pan", "lift"], "action": ["pan", "lift"]}
GOAL = [20.0, 10.0]


@pytest.fixture(scope="module")
def arm(tmp_path_factory, quick_exports):
    """A folder with an arm's demonstrations, its model and its export."""
    folder = tmp_path_factory.mktemp("arm")
    arm_dataset().described(names=NAMES, fps=10).save(folder / "demos.rws")
    env = env_for(load_dataset(folder / "demos.rws"), [3, 3], None, False)
    model = small(GCSL, None, env, widths=(64, 64), blend_chunks=False).learn(1200)
    export(model, folder / "policy")
    model.save(folder / "model.zip")
    return folder


def readings(joints):
    return dict(zip(NAMES["observation"], joints.tolist(), strict=True))


def attempt(policy, n_steps=20, persons=(), joints=(-20.0, 0.0)):
    """Return the joints and the commands of an episode, in some steps of which a person holds the arm still."""
    path, commands = [np.array(joints)], []
    for step in range(n_steps):
        now = readings(path[-1])
        commands.append(policy.correct(now, now) if step in persons else policy.act(now, GOAL))
        path.append(servo(path[-1], commands[-1]))
    return np.array(path), np.array(commands)


def test_episodes_are_written_whole_with_their_goal_and_who_acted(arm, tmp_path):
    with Policy(arm / "policy", record=tmp_path / "attempts") as policy:
        policy.reset()
        first = attempt(policy, 12, persons=range(4, 7))
        assert list((tmp_path / "attempts").iterdir()) == []
        policy.end(readings(first[0][-1]), success=True)
        second = attempt(policy, 8)
    data = load_dataset(tmp_path / "attempts")
    assert (data.lengths.tolist(), data.fps, data.names["action"]) == ([12, 7], 10, NAMES["action"])
    for episode, (path, commands) in zip(data.episodes(), (first, second), strict=True):
        np.testing.assert_allclose(episode["observation"], path[: len(episode["observation"])], atol=1e-5)
        np.testing.assert_array_equal(episode["action"], commands[: len(episode["action"])])
        assert (episode["desired_goal"] == GOAL).all()
    assert [(one.intervention, one.success) for one in data.annotations] == [
        (((False, 4), (True, 3), (False, 5)), True),
        (((False, 7),), None),
    ]
    data.save(tmp_path / "all.rws")
    assert load_dataset(tmp_path / "all.rws").annotations[0].policy == data.annotations[0].policy is not None


def test_a_refused_reading_ends_the_recording_and_a_persons_step_is_never_refused(arm, tmp_path):
    policy = Policy(arm / "policy", record=tmp_path)
    attempt(policy, 5)
    with pytest.raises(ObservationError, match="far outside"):
        policy.act({"pan": 0, "lift": 9000}, GOAL)
    assert load_dataset(tmp_path).lengths.tolist() == [4]
    assert policy.correct({"pan": 0, "lift": 9000}, [1, 2]).tolist() == [1, 2]
    for action in ([1], [1, np.nan], {"pan": 1}):
        with pytest.raises(ValueError, match="action"):
            policy.correct({"pan": 0, "lift": 0}, action)


def test_a_failed_write_leaves_no_file_and_keeps_the_episode(arm, tmp_path, monkeypatch):
    policy = Policy(arm / "policy", record=tmp_path)
    attempt(policy, 5)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(recording.os, "fsync", lambda _: (_ for _ in ()).throw(OSError("the disk is full")))
        policy.reset()
    assert list(tmp_path.iterdir()) == []
    assert load_dataset(policy.end()).lengths.tolist() == [4]
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be recorded in"):
        Policy(arm / "policy", record=tmp_path / "file")


def test_pictures_are_copied_and_a_late_command_is_stored_where_it_takes_effect(tmp_path):
    shape = view_of(np.zeros((1, 2))).shape[1:]
    inputs = Inputs(
        dict.fromkeys(["observation", "achieved_goal", "desired_goal"], shape), twins={"achieved_goal": "observation"}
    )
    inputs = replace(inputs, pictures=list(inputs.shapes))
    recorder = recording.Recorder(tmp_path, inputs, {"names": {}, "units": {}, "fps": None, "policy": "p"}, latency=2)
    frame = np.zeros((1, *shape), np.uint8)
    for step in range(6):
        frame[:] = step
        recorder.add(dict.fromkeys(inputs.shapes, frame) | {"desired_goal": np.full_like(frame, 9)}, np.array([step, 0]))
    episode = load_dataset(recorder.write()).episode(0)
    assert [episode[key][:, 0, 0, 0].tolist() for key in inputs.shapes] == [[2, 3, 4, 5], [2, 3, 4, 5], [9, 9, 9]]
    assert episode["action"][:, 0].tolist() == [0, 1, 2]


def test_a_recording_of_version_1_opens_and_a_later_one_is_refused(tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / "v4" / "attempt.npz"
    data = load_dataset(path)
    assert (data["action"].tolist(), data["desired_goal"].tolist()) == ([[0, 1], [1, 1], [2, 1]], [[5, 5], [5, 5], [6, 6]])
    assert data.annotations == (Annotation(success=False, intervention=((False, 2), (True, 1)), policy="0123456789ab"),)
    arrays = dict(np.load(path))
    header = json.loads(str(arrays[recording.HEADER])) | {"version": 2}
    np.savez(tmp_path / "later.npz", **arrays | {recording.HEADER: json.dumps(header)})
    with pytest.raises(DatasetError, match="upgrade"):
        load_dataset(tmp_path / "later.npz")


def test_exploration_is_smooth_and_stays_within_the_guards(arm):
    def commands(**options):
        policy = Policy(arm / "policy", n_action_steps=1, seed=0, **options)
        return np.array([policy.act({"pan": 20, "lift": 10}, GOAL) for _ in range(600)]) - GOAL

    noise = commands(exploration=0.1) - commands()
    np.testing.assert_allclose(noise.std(axis=0), 0.1 * 8, rtol=0.35)  # the log's commands lead by 8 at most
    assert np.corrcoef(noise[1:, 0], noise[:-1, 0])[0, 1] > 0.8
    assert np.abs(commands(exploration=1.0, max_lead=2)).max() == pytest.approx(2, abs=1e-4)
    with pytest.raises(ValueError, match="from 0 to 1"):
        commands(exploration=-1)


def test_the_steps_fall_on_the_way_and_a_blocked_arm_is_stuck(arm):
    policy, model = Policy(arm / "policy"), load_agent(arm / "model.zip")
    assert (policy.steps_to_goal, policy.is_stuck) == (None, False)
    joints, state, steps, flags = np.array([-20.0, 0.0]), None, [], []
    for step in range(40):
        action = policy.act(readings(joints), GOAL)
        _, state = model.predict(readings(joints) | {"desired_goal": GOAL}, state, deterministic=True)
        assert (model.steps_to_goal, model.is_stuck) == (pytest.approx(policy.steps_to_goal, rel=1e-3), policy.is_stuck)
        steps.append(policy.steps_to_goal), flags.append(policy.is_stuck)
        joints = servo(joints, action) if step < 3 else joints
    assert steps[3] < steps[0]
    assert (any(flags[:8]), flags[18]) == (False, True)
    policy.act(readings(joints), [0, 0])
    assert not policy.is_stuck
    _, state = model.predict(readings(joints) | {"desired_goal": GOAL}, None)
    assert not model.is_stuck
    batch = {key: np.zeros((3, 2)) for key in ("observation", "achieved_goal")} | {"desired_goal": [[5, 0], [20, 0], [50, 0]]}
    model.predict(batch, None)
    assert (np.diff(model.steps_to_goal) > 0).all() and model.is_stuck.shape == (3,)


@pytest.mark.parametrize(
    ("steps", "first_flag"),
    [
        pytest.param(np.linspace(150, 1, 150), None, id="falling"),
        pytest.param([50] * 150, 39, id="level"),
        pytest.param([5] * 150, 39, id="level near the goal"),
        pytest.param([1] * 150, None, id="arrived"),
        pytest.param([50, 70] * 75, 100, id="to and fro"),
        pytest.param([5, 20] * 75, None, id="to and fro near the goal"),
    ],
)
def test_stuck_means_level_steps_or_long_no_progress_far_from_the_goal(steps, first_flag):
    watch, flags = Watch(patience=100), []
    for time, value in enumerate(steps):
        observation = {"observation": np.array([[value]], float), "desired_goal": np.zeros((1, 1))}
        watch(SimpleNamespace(observation=observation, inputs=SimpleNamespace(pictures=()), is_start=not time, is_batch=False))
        flags.append(watch.is_stuck(lambda rows: [rows["observation"]]))
    assert (flags.index(True) if any(flags) else None) == first_flag


def test_with_pictures_the_steps_change_at_each_new_chunk(small_samples):
    settings = {"encoder_steps": 1, "chunk_size": 3, "adapt": False}
    model, state, steps = small(GCSL, None, OfflineEnv(filmed_moves(6), -1, 1, None), widths=[8], **settings), None, []
    for view in view_of(np.linspace([-0.8, 0], [0.8, 0], 6)):
        _, state = model.predict({"observation": view, "achieved_goal": view, "desired_goal": 0 * view}, state)
        steps.append(model.steps_to_goal)
    assert steps[0] == steps[2] != steps[3] == steps[5]
    assert not model.is_stuck


def test_a_model_with_no_data_says_why_it_has_no_steps(data, tmp_path):
    small(GCSL, data).learn(2).save(tmp_path / "model")
    with pytest.raises(ValueError, match="learned from the model's data"):
        load_agent(tmp_path / "model").steps_to_goal  # noqa: B018


def test_fit_goes_on_with_demonstrations_and_attempts_and_reports_the_round(arm, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sb3_rws.fitting.dynamics.STEPS_RANGE", (20, 20))
    monkeypatch.setattr("sb3_rws.fitting.going_on.N_STEPS", 5)
    with Policy(arm / "policy", record=tmp_path / "attempts", exploration=0.05, seed=0) as policy:
        for n_steps, persons in ((30, ()), (30, ()), (3, ()), (30, range(5, 8))):
            policy.reset()
            attempt(policy, n_steps, persons)
    sources = arm / "demos.rws", tmp_path / "attempts"
    data = load_dataset(sources)
    np.testing.assert_array_equal(data.episode(0)["desired_goal"][0], data.episode(0)["achieved_goal"][-1])
    (one,) = rounds_in(data, OfflineEnv(data, -200, 200, [3, 3]).goal_test)
    assert (one.n_episodes, one.n_taken_over, one.success.mean, one.is_reported) == (4, 1, 0.5, False)
    code, output = cli("fit", *sources, "--from", arm / "model.zip", "--steps", 4, "-o", tmp_path / "better")
    assert (code, "4 episodes are a policy's attempts" in output) == (0, True), output
    better = load_agent(tmp_path / "better")
    assert type(better.weighting) is ProgressWeighting
    assert (better.lr_schedule(1), better.lr_schedule(0), better.rate_half_life) == (1.5e-3, 0, None)
    assert better.state_noise == load_agent(arm / "model.zip").state_noise  # few of the steps are recordings
    page = (tmp_path / "better.html").read_text()
    assert all(text in page for text in ("50% (15% to 85%)", "Is the new model better?", "<td>old</td>", "falls evenly to 0"))
    code, output = cli(
        "fit", *sources, "--from", tmp_path / "better", "--no-weighting", "--steps", 4, "-o", tmp_path / "plain"
    )
    assert (code, load_agent(tmp_path / "plain").weighting) == (0, None), output


def test_the_state_noise_is_lowered_once_when_many_steps_are_recordings():
    data = arm_dataset(12).annotated([Annotation(intervention=((False, 30),), policy="first")] * 12)
    model = small(GCSL, None, env_for(data, 3, None, False), weighting_class=ProgressWeighting)
    for _ in range(2):
        adapt_to_attempts(model, data, None)
        assert model.state_noise == pytest.approx(0.01)
    own = small(GCSL, None, model.env, weighting_class=ProgressWeighting, state_noise=0.1, learning_rate=1e-4)
    adapt_to_attempts(own, data, None)
    assert (own.state_noise, own.learning_rate) == (0.1, 1e-4)


def test_going_on_keeps_the_options_that_a_user_gave_the_weighting(tmp_path):
    data = arm_dataset(12).annotated([Annotation(intervention=((False, 30),), policy="first")] * 12)
    env, own = env_for(data, 3, None, False), {"temperature": 2.0, "warm_up_steps": 7}
    (earlier := small(GCSL, None, env, weighting_class=ProgressWeighting, weighting_kwargs=own)).save(tmp_path / "earlier")
    model = going_on(tmp_path / "earlier", earlier, env, **weighting_for(env, earlier))
    adapt_to_attempts(model, data, 4)
    assert (model.weighting_kwargs, model.weighting.temperature, model.weighting.warm_up_steps) == (own, 2.0, 7)


def test_demonstrations_are_weighted_only_among_many_poor_episodes():
    rng, shown = np.random.default_rng(0), list(arm_dataset(30).episodes())
    erratic = []
    for _ in shown:
        path, actions = [rng.uniform(-30, 30, 2)], []
        for _ in range(30):
            actions.append(path[-1] + rng.uniform(-8, 8, 2))
            path.append(servo(path[-1], actions[-1]))
        erratic.append({"observation": path, "achieved_goal": path, "action": actions})
    clean, mixed = (env_for(GoalDataset.from_episodes(one), [3, 3], None, False) for one in (shown, shown + erratic))
    assert not weighting_for(clean, GCSL)
    chosen = weighting_for(mixed, GCSL)
    assert chosen["weighting_class"] is ProgressWeighting
    assert chosen["weighting_kwargs"]["max_advantage"] < 0
    model = small(TD3BC, None, mixed, **chosen)
    assert model.q_weight == 0.04
    adapt_to_attempts(model, mixed.dataset, 100)
    assert (model.q_weight, model.weighting.warm_up_steps) == (0.01, 30)


def test_going_on_needs_no_radius(cli, data_file, tmp_path):
    for more in (("-o", tmp_path / "first"), ("--from", tmp_path / "first", "-o", tmp_path / "second")):
        code, output = cli("fit", data_file, "--algo", "gcsl", "--steps", 2, *more)
        assert code == 0, output
    assert "The logs cannot tell yet." in (tmp_path / "second.html").read_text()
