"""Brings episodes, as users log them, into the canonical shapes."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from sb3_rws.data.annotations import ANNOTATION, Annotation
from sb3_rws.data.ends import FLAG_KINDS, end_flags, state_breaks
from sb3_rws.data.errors import DatasetError, GoalShapeError, PicturesNeededError, leaving, listed, naming, warn
from sb3_rws.data.names import NEXT_PREFIX, READING_FIELDS, STATE_FIELDS, STEP_FIELDS, is_bookkeeping, marker_kind
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import PLACEHOLDER, Spool, as_vectors, is_picture, is_placeholder

Episode = dict[str, np.ndarray]
#: An episode with the words that name it in a message, such as "episode 3" or "data/demo_3".
Labelled = tuple[str, Mapping[str, Any]]
#: The key under which a reader hands over an episode's flags: by name, each one's kind and values.
FLAGS = "sb3_rws_flags"
_STANDARD = STATE_FIELDS + STEP_FIELDS


def canonical_episode(raw: Mapping[str, Any]) -> Episode:
    """
    Give states T+1 rows, and actions and desired goals T rows.

    When there are as many actions as states and no next states, the last action has no outcome and is left out.
    Any other numeric key with a row per state is kept as an extra observation.
    """
    if not isinstance(raw, Mapping):
        raise DatasetError(f"expected a dict of arrays, got {type(raw).__name__}")
    episode = {field: as_table(raw.get(field), field) for field in (*STATE_FIELDS, "action")}
    n_states, n_actions = len(episode["observation"]), len(episode["action"])
    if n_states == 0:
        raise DatasetError("'observation' is empty")
    if len(episode["achieved_goal"]) != n_states:
        raise DatasetError(f"'achieved_goal' has {len(episode['achieved_goal'])} steps, 'observation' {n_states}")
    if n_actions not in (n_states - 1, n_states):
        raise DatasetError(f"'action' has {n_actions} steps, but {n_states} of 'observation' need as many or one fewer")
    actions = episode.pop("action")
    episode |= _extra_observations(raw, n_states, may_be_bookkeeping=n_actions < n_states)
    if n_actions == n_states and all(raw.get(NEXT_PREFIX + field) is not None for field in episode):
        for field, rows in episode.items():
            if (following := np.asarray(raw[NEXT_PREFIX + field])).size != rows.size:
                raise DatasetError(f"'{NEXT_PREFIX}{field}' has shape {following.shape}, but '{field}' has {rows.shape}")
            episode[field] = np.vstack([rows, following.reshape(rows.shape)[-1:]])
    episode["action"] = actions[: (n_states := len(episode["observation"])) - 1]
    for field in [field for field in READING_FIELDS if field in raw and 0 <= n_states - len(raw[field]) <= 1]:
        episode[field] = rows = as_table(raw[field], field)
        if len(rows) < n_states:  # the time of a last next state is not logged
            episode[field] = np.vstack([rows, rows[-1] + (np.median(np.diff(rows[:, 0])) if len(rows) > 1 else np.nan)])
    if raw.get("desired_goal") is not None:
        episode["desired_goal"] = _goal_per_step(raw, len(episode["action"]), episode["achieved_goal"].shape[1:])
    return episode


def canonical_episodes(
    raws: Iterable[Labelled], options: ReadOptions
) -> tuple[list[str], list[Annotation], list[Episode], Episode]:
    """Return the labels, the annotations, the episodes with the same fields, and the states that each marker calls last."""
    episodes, annotations, marks, unfit, n_single, spool = [], [], [], dict[str, None](), 0, Spool()
    for label, raw in raws:
        with naming(label):
            if isinstance(raw, Mapping):
                raw = {key: raw[key] for key in raw if key in (*_STANDARD, ANNOTATION) or not options.leaves_out(str(key))}
            if not len((episode := spool.kept(canonical_episode(raw)))["action"]):
                n_single += 1
                continue
            others = [key for key in raw if key not in (*episode, FLAGS, ANNOTATION) and not str(key).startswith(NEXT_PREFIX)]
            others = [key for key in others if isinstance(raw[key], Mapping) or _numbers(raw[key]) is not None]
            for key in [key for key in others if is_picture(raw[key]) and options.pictures]:
                raise DatasetError(f"'{key}' does not have a picture for each state. {leaving(key)}")
            episodes.append((label, episode))
            annotations += [raw[ANNOTATION].at(slice(len(episode["action"])))] if ANNOTATION in raw else []
            marks.append(_marks_inside(raw, episode))
        unfit |= dict.fromkeys(others)
    if not episodes:
        raise DatasetError("the dataset is empty: it holds no transitions")
    if n_single:
        warn(f"Left out {n_single} episode(s) of a single state, which hold no transition.")
    if dropped := [key for key in unfit if not is_bookkeeping(key) and key not in READING_FIELDS]:
        warn(f"Left out {listed(dropped)}: an extra observation needs one vector per state.")
    fields = _shared_fields(episodes, unfit)
    blanks = [np.zeros(len(episode["observation"]), bool) for _, episode in episodes]
    names = dict.fromkeys(name for own in marks for name in own)
    flags = {name: np.concatenate([own.get(name, blank) for own, blank in zip(marks, blanks, strict=True)]) for name in names}
    shared = [{field: episode[field] for field in fields} for _, episode in episodes]
    return [label for label, _ in episodes], annotations, shared, flags


def as_table(values: Any, name: str) -> np.ndarray:
    """``values`` as a 2-D array of real numbers with a row per step, or as a series of pictures."""
    if values is None:
        raise DatasetError(f"'{name}' is missing")
    try:
        table = np.asarray(values)
        if table.dtype == object:
            table = np.array(table.tolist())
    except ValueError:
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in values]
        step = next((step for step, size in enumerate(sizes) if size != sizes[0]), 0)
        raise DatasetError(f"'{name}' has {sizes[step]} values at step {step}, but {sizes[0]} at step 0") from None
    if table.dtype.kind not in "biuf":
        raise DatasetError(f"'{name}' must hold real numbers, not {table.dtype}")
    if table.ndim in (3, 4) and table.dtype == np.uint8 and all(table.shape[1:]):
        return table if table.ndim == 4 else table[..., None]
    if table.ndim not in (1, 2) or table.shape[1:] == (0,):
        raise DatasetError(f"'{name}' is {table.dtype} of shape {table.shape}; it needs one vector per step, or a uint8 image")
    return table[:, None] if table.ndim == 1 else table


def _goal_per_step(raw: Mapping[str, Any], n_steps: int, shape: tuple[int, ...]) -> np.ndarray:
    width, given = "x".join(map(str, shape)), raw["desired_goal"]
    if shape == PLACEHOLDER and not is_placeholder(given):
        raise PicturesNeededError
    if len(shape) == 3 and np.shape(given) in (shape, shape[:2]):
        given = np.asarray(given)[None]
    goals = as_table(np.atleast_1d(given) if shape == (1,) else given, "desired_goal")
    if goals.shape == (*shape, 1):
        goals = goals.T
    if goals.shape[1:] != shape or len(goals) not in (1, n_steps, n_steps + 1):
        wanted = f"{width} values like 'achieved_goal', once or for each of the {n_steps} steps"
        raise GoalShapeError(f"'desired_goal' has shape {np.shape(raw['desired_goal'])}; expected {wanted}")
    return np.broadcast_to(goals[: max(n_steps, 1)], (n_steps, *shape))


def _numbers(values: Any) -> np.ndarray | None:
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" and array.ndim else None


def _extra_observations(raw: Mapping[str, Any], n_states: int, may_be_bookkeeping: bool) -> Episode:
    """With as many actions as states, rewards and flags have a row per state too, and only their names give them away."""
    extras = {}
    for key in raw:
        if isinstance(key, str) and key not in _STANDARD + READING_FIELDS and (values := _numbers(raw[key])) is not None:
            is_wanted = may_be_bookkeeping or not (is_bookkeeping(key) or key.startswith(NEXT_PREFIX))
            if is_wanted and (values.ndim <= 3 or is_picture(values)) and len(values) == n_states and values.size:
                extras[key] = values if is_picture(values) else values.reshape(n_states, -1)
    return extras


def _shared_fields(episodes: list[tuple[str, Episode]], unfit: Collection[str]) -> list[str]:
    """The fields that all episodes have. An observation or a camera that only some have is refused."""

    def width(episode: Episode, field: str) -> str:
        return "x".join(map(str, episode[field].shape[1:])) if field in episode else "0"

    (first_label, first), shared = episodes[0], []
    for field in dict.fromkeys(field for _, episode in episodes for field in episode):
        label, other = next((one for one in episodes if width(one[1], field) != width(first, field)), ("", None))
        if other is None:
            shared.append(field)
        elif field == "desired_goal" and (field in first) != (field in other):
            warn(f"Left out the logged goals, since {first_label if field in other else label} has none.")
        elif not (field in unfit or field in READING_FIELDS or is_bookkeeping(field)):
            hint = "" if field in _STANDARD else f". {leaving(field)}"
            sizes = f"{width(other, field)} values per step, but {width(first, field)} in {first_label}"
            raise DatasetError(f"{label}: '{field}' has {sizes}{hint}")
    return shared


def _marks_inside(raw: Mapping[str, Any], episode: Episode) -> dict[str, np.ndarray]:
    """For each of an episode's markers, the states that it calls the last."""
    n_states, marks = len(episode["observation"]), {}
    flags = raw[FLAGS] if FLAGS in raw else {key: (marker_kind(key), raw[key]) for key in raw}
    for key, (kind, logged) in flags.items():
        values = _numbers(logged) if kind in FLAG_KINDS else None
        if values is not None and values.size in (n_states - 1, n_states) and np.isin(values, (0, 1)).all():
            marks[key] = end_flags(key, str(kind), values, "step {}".format)
    if raw.get(key := NEXT_PREFIX + "observation") is not None:
        states = as_table(raw["observation"], "observation")
        if (following := as_table(raw[key], key)).shape == states.shape:
            marks[key] = state_breaks(as_vectors(states), as_vectors(following))
    return {key: np.append(is_end, [False] * (n_states - len(is_end))).astype(bool) for key, is_end in marks.items()}
