"""The check that a log's actions explain its motion."""

import h5py
import numpy as np
import pandas as pd
import pytest

from robots import arm_dataset, assert_drives, drives, silence, table_of, without_last
from sb3_rws import DatasetError, load_dataset

GOAL = {"goal_columns": [0, 1]}
EPISODES = drives([20] * 6)


@pytest.mark.parametrize("n_copies", [1, 2])
def test_actions_that_copy_the_state_become_its_next_value(n_copies):
    copied = [(states, np.c_[states[:-1, :n_copies], actions[:, n_copies:]]) for states, actions in EPISODES]
    mended = [(states, np.c_[states[1:, :n_copies], actions[:, n_copies:]]) for states, actions in EPISODES]
    with pytest.warns(UserWarning, match="copy the same row's state"):
        assert_drives(load_dataset(table_of(copied), **GOAL), without_last(mended))
    with silence():
        assert_drives(load_dataset(table_of(mended), **GOAL), without_last(mended))
        assert_drives(load_dataset(table_of(copied), actions="as_logged", **GOAL), without_last(copied))


def test_an_observation_that_holds_its_own_action_is_refused():
    episodes = [{"observation": np.c_[states[:-1], actions], "action": actions} for states, actions in EPISODES]
    with pytest.raises(DatasetError, match=r"holds the same row's action.*as_logged"):
        load_dataset(episodes, **GOAL)


def test_a_log_with_no_actions_gets_targets_on_request(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update({f"demo_{index}/obs": states[:-1] for index, (states, _) in enumerate(EPISODES)})
    table = table_of(EPISODES)
    sources = [table.drop(columns=["action_x", "action_y"]), table.assign(action_x=np.nan, action_y=0), tmp_path / "log.h5"]
    for source in [*sources, [{"obs": states[:-1]} for states, _ in EPISODES], load_dataset(table, **GOAL)]:
        assert_drives(load_dataset(source, actions="next_state", **GOAL), [(one[:-1], one[1:-1]) for one, _ in EPISODES])
    with pytest.raises(DatasetError, match="next_state"):
        load_dataset(sources[0], **GOAL)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_observations_logged_after_their_action_are_found_for_velocities_and_targets():
    arm = [(one["observation"], one["action"]) for one in arm_dataset(20).episodes()]
    for episodes in (EPISODES, arm):
        late = [{"observation": states[1:], "action": actions} for states, actions in episodes]
        assert_drives(load_dataset(late, **GOAL), [(states[1:], actions[1:]) for states, actions in episodes])
        assert_drives(load_dataset(table_of(episodes), **GOAL), without_last(episodes))


def test_a_feedback_law_under_disturbances_is_not_called_late():
    rng, episodes = np.random.default_rng(0), []
    for place in rng.uniform(-1, 1, (10, 2)):
        states = [place := 0.95 * place + rng.normal(0, 0.05, 2) for _ in range(31)]
        episodes.append((np.array(states), -np.array(states[:-1]) / 2))
    with silence():
        assert_drives(load_dataset(table_of(episodes), **GOAL), without_last(episodes))


def test_a_first_action_of_zeros_that_the_motion_does_not_explain_is_refused():
    rng = np.random.default_rng(0)
    episodes = [{"obs": states, "action": np.vstack([[0, 0], rng.normal(size=(20, 2))])} for states, _ in EPISODES]
    with pytest.raises(DatasetError, match="dummy_first_action"):
        load_dataset(episodes, **GOAL)


def held_log(commands, move):
    """Each command is held for 15 steps, and ``move`` gives the next place from the place, the command and its age."""
    place, rows = np.zeros(2), []
    for command in commands:
        for age in range(15):
            rows.append([*place, *command])
            place = move(place, command, age)
    return pd.DataFrame(rows, columns=["obs_0", "obs_1", "action_0", "action_1"]).assign(time=np.arange(len(rows)) / 10)


def test_a_command_that_timed_out_is_cut_but_a_wall_or_a_reached_target_is_not():
    commands = np.random.default_rng(0).choice([-1, -0.5, 0.5, 1], (30, 2))
    with pytest.warns(UserWarning, match="held after the robot had stopped"):
        data = load_dataset(held_log(commands, lambda place, speed, age: place + 0.1 * speed * (age < 5)), **GOAL)
    for episode in data.episodes():
        np.testing.assert_allclose(np.diff(episode["observation"], axis=0), 0.1 * episode["action"], atol=1e-5)
    with silence():
        for move in (
            lambda place, speed, _: (place + 0.1 * speed).clip(-0.3, 0.3),
            lambda place, target, _: place + (90 * target - place).clip(-30, 30),
            lambda place, target, _: place + 0.6 * (target - place),
        ):
            assert load_dataset(held_log(commands, move), **GOAL).n_transitions == 449
