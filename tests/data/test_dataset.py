import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_rws import DatasetError, GoalDataset, concatenate, load_dataset, mix
from toys import assert_holds, random_episodes


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.booleans())
def test_episodes_come_back_as_they_went_in(lengths, goals):
    episodes = random_episodes(lengths, goals=goals)
    dataset = GoalDataset.from_episodes(episodes)
    assert (dataset.n_episodes, dataset.n_transitions) == (len(lengths), sum(lengths))
    assert_holds(dataset, episodes)


def test_it_cannot_be_changed_from_either_side():
    episodes = random_episodes([3])
    dataset = GoalDataset.from_episodes(episodes)
    episodes[0]["action"][:] = 7
    assert_holds(dataset, random_episodes([3]))
    with pytest.raises(ValueError, match="read-only"):
        next(dataset.episodes())["action"][0] = 7


@pytest.mark.parametrize(
    "vary",
    [
        lambda episode: {field: values.astype(float) for field, values in episode.items()},
        lambda episode: {field: values.tolist() for field, values in episode.items()},
        lambda episode: {field: list(values) for field, values in episode.items()},
        lambda episode: episode | {"desired_goal": episode["desired_goal"][0]},
        lambda episode: episode | {"desired_goal": np.vstack([episode["desired_goal"], [9, 9]])},
        lambda episode: episode | {"action": np.vstack([episode["action"], [0, 0]])},
        lambda episode: episode | {"reward": np.zeros(len(episode["action"])), "operator": "Ada", "info": [{}]},
    ],
    ids=["float64", "lists", "lists of arrays", "one goal", "T+1 goals", "as many actions as states", "extra keys"],
)
def test_ordinary_variation_gives_the_same_dataset(vary):
    episodes = random_episodes([4, 1, 2, 7])
    assert_holds(GoalDataset.from_episodes(map(vary, episodes)), episodes)


@pytest.mark.parametrize(
    ("field", "damage", "message"),
    [
        ("observation", lambda values: np.where(np.arange(6)[:, None] == 4, np.nan, values), "NaN.* episode 1, step 4"),
        ("action", lambda values: np.where(np.arange(5)[:, None] == 2, np.inf, values), "infinite at episode 1, step 2"),
        ("action", lambda values: values[:2], "episode 1: 'action' has 2 steps"),
        ("achieved_goal", lambda values: values[:3], "episode 1: 'achieved_goal' has 3 steps"),
        ("observation", lambda values: values[:, :2], "episode 1: 'observation' has 2 values per step, but 3"),
        ("observation", lambda values: [*values[:3], [1.0], *values[4:]], "episode 1: 'observation' has 1 values at step 3"),
        ("observation", lambda values: np.zeros((6, 8, 8, 3)), "or a uint8 image"),
        ("desired_goal", lambda values: np.zeros(5), "episode 1: 'desired_goal' has shape"),
        ("action", lambda values: None, "episode 1: 'action' is missing"),
        ("action", lambda values: values.astype(str), "must hold real numbers"),
    ],
)
def test_bad_episodes_are_refused_with_their_place(field, damage, message):
    episodes = random_episodes([3, 5])
    episodes[1][field] = damage(episodes[1][field])
    with pytest.raises(DatasetError, match=message) as error:
        GoalDataset.from_episodes(episodes)
    assert field in str(error.value)


def test_no_episodes_is_an_error():
    with pytest.raises(DatasetError, match="empty"):
        GoalDataset.from_episodes([])


def test_the_fingerprint_tells_apart_a_changed_value():
    episodes = random_episodes([3, 5])
    before = GoalDataset.from_episodes(episodes).fingerprint
    episodes[1]["action"][4, 1] += 1e-6
    assert GoalDataset.from_episodes(episodes).fingerprint != before


def test_concatenate_keeps_the_order():
    first, second = random_episodes([2, 3]), random_episodes([4], seed=1)
    assert_holds(concatenate([GoalDataset.from_episodes(first), GoalDataset.from_episodes(second)]), first + second)


def test_mix_gives_each_dataset_its_share_without_repeats():
    short, long = (GoalDataset.from_episodes(random_episodes([n] * 30, seed=n)) for n in (1, 2))
    mixed = mix([short, long], [0.25, 0.75])
    assert np.bincount(mixed.lengths).tolist() == [0, 10, 30]
    assert len(np.unique(mixed["action"], axis=0)) == mixed.n_transitions
    with pytest.raises(DatasetError, match="1 to 40 episodes"):
        mix([short, long], [0.25, 0.75], n_episodes=41)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("absent.npz", "absent.npz: no such file"),
        ("FetchPush/expert", "named like FetchPush/expert-0.5"),
        ("FetchPush/expert-1.5", "from 0 to 1"),
        ("someone/absent-v0", "minari download"),
        (3, "not a int"),
    ],
)
def test_unknown_sources_say_what_would_work(source, message):
    with pytest.raises(DatasetError, match=message):
        load_dataset(source)
