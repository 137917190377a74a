"""ROS bags and MCAP files, through ``rosbags``. A bag is one episode, and ``columns`` names its topics."""

import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sb3_rws.acting.frames import depth_picture
from sb3_rws.data.columns import Description
from sb3_rws.data.errors import DatasetError, check_size, listed, naming, optional_module
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import decoded, roomy_array
from sb3_rws.data.rows import Rows
from sb3_rws.data.timing import aligned

MAGICS = b"\x89MCAP", b"#ROSBAG", b"SQLite format 3"
_SKIPPED = re.compile(r"header|layout|time_from_start|stamp|.*covariance|[A-Z_]+|_.*")
_CHANNELS = {"rgb8": [0, 1, 2], "bgr8": [2, 1, 0], "rgba8": [0, 1, 2], "bgra8": [2, 1, 0], "mono8": [0], "8UC1": [0]}


def read_rows(path: Path, options: ReadOptions) -> Rows:
    """Return the topics at the rate of the slowest observation, by the times at which the bag received them."""
    options.refuse("decimal", source="a ROS bag")
    types = optional_module("rosbags.typesys", "ros", "A ROS bag")
    usual = types.get_typestore(types.Stores.LATEST)
    with optional_module("rosbags.highlevel", "ros", "A ROS bag").AnyReader([path], default_typestore=usual) as bag:
        if not {"observation", "action"} <= options.named.keys() or options.named.keys() & MARKERS.keys():
            raise DatasetError(
                "a bag needs the topics of its observation and action, and no markers: "
                "columns={'observation': '/joint_states', "
                "'action': '/cmd_vel/linear/x'} (--columns observation=... action=...). It has "
                + ", ".join(f"{topic} ({info.msgtype})" for topic, info in bag.topics.items())
            )
        wanted = {field: [_topic_and_path(str(name), bag) for name in names] for field, names in options.named.items()}
        topics = {topic for parts in wanted.values() for topic, _ in parts}
        stamps = {topic: np.array([time for _, time, _ in _messages(bag, topic)], np.int64) for topic in topics}
        start = min((times[0] for times in stamps.values() if len(times)), default=0)
        states = [topic for field in wanted.keys() - {"action", "desired_goal"} for topic, _ in wanted[field]]
        actions = [topic for topic, _ in wanted["action"] if topic not in states]
        times, picks = aligned({topic: (times - start) / 1e9 for topic, times in stamps.items()}, sorted(states), actions)
        if len(times) < 2:
            raise DatasetError(f"the topics {listed(sorted(topics))} do not overlap in time")
        arrays, names, n_bytes = {}, {}, 0
        for field, parts in wanted.items():
            columns = [_read(bag, topic, inner, picks[topic], options.max_bytes - n_bytes) for topic, inner in parts]
            if len(columns) > 1 and any(values.ndim > 2 for values, _ in columns):
                raise DatasetError(f"'{field}': a picture cannot be joined with other topics; give it a field of its own")
            key = field.removeprefix(EXTRA_PREFIX)
            arrays[key] = columns[0][0] if len(columns) == 1 else np.hstack([values for values, _ in columns])
            names[key], n_bytes = (
                [name for _, own in columns for name in own],
                n_bytes + arrays[key].nbytes * (arrays[key].ndim == 2),
            )
    return Rows(arrays, {}, {"time": {"time_s": times}}, lambda row: f"{times[row]:.3f} s", description=Description(names))


def _topic_and_path(name: str, bag: Any) -> tuple[str, str]:
    spelt = "/" + name.replace(".", "/").strip("/") + "/"
    for topic in sorted(bag.topics, key=len, reverse=True):
        if spelt.startswith(head := f"/{topic.strip('/')}/"):
            return topic, spelt.removeprefix(head).strip("/")
    raise DatasetError(f"columns= names '{name}', but the topics are {listed(bag.topics, 40)}")


def _messages(bag: Any, topic: str) -> Iterator[tuple[Any, int, bytes]]:
    return bag.messages(connections=[one for one in bag.connections if one.topic == topic])


def _read(bag: Any, topic: str, path: str, picks: np.ndarray, max_bytes: int) -> tuple[np.ndarray, list[str]]:
    """The picked messages of a topic as rows, and their columns' names. No other message is decoded."""
    rows, names, position = np.empty(0), list[str](), 0
    for number, (connection, _, raw) in enumerate(_messages(bag, topic)):
        if position == len(picks) or picks[position] != number:
            continue
        with naming(f"{topic}, message {number}"):
            message = bag.deserialize(raw, connection.msgtype)
            if connection.msgtype.endswith(("/Image", "/CompressedImage")):
                row = _picture(message)
                rows = rows if position else roomy_array((len(picks), *row.shape))
            else:
                values = _numbers_under(message, path)
                if not position:
                    check_size(4 * len(picks) * len(names := list(values)), max_bytes)
                    rows = np.empty((len(picks), len(names)), np.float32)
                if values.keys() != set(names):
                    raise DatasetError(f"it has {listed(values)}, but the first message has {listed(names)}")
                row = np.array([values[name] for name in names])
        stop = int(np.searchsorted(picks, number, side="right"))
        rows[position:stop], position = row, stop
    return rows, [f"{topic.strip('/')}/{name}".replace("/", ".") for name in names]


def _numbers_under(message: Any, path: str) -> dict[str, float]:
    leaves = dict(_leaves(message, ""))
    path = path or ("position" if any(name.startswith("position/") for name in leaves) and hasattr(message, "name") else "")
    if not (found := {name: value for name, value in leaves.items() if not path or f"{name}/".startswith(f"{path}/")}):
        raise DatasetError(f"it has no numbers under '{path}', but {listed(leaves, 40)}")
    return found


def _leaves(value: Any, path: str, joints: list[str] | None = None) -> Iterator[tuple[str, float]]:
    """Every number in a message. Joints go by their names, since their order can change from message to message."""
    if is_dataclass(value):
        own = getattr(value, "name", None) or getattr(value, "joint_names", None)
        for name in [one.name for one in fields(value) if not _SKIPPED.fullmatch(one.name)]:
            yield from _leaves(getattr(value, name), f"{path}/{name}".lstrip("/"), own if isinstance(own, list) else joints)
    elif isinstance(value, np.ndarray | list):
        is_by_joint = joints and isinstance(value, np.ndarray) and len(joints) == len(value)
        for name, inner in zip(joints if joints and is_by_joint else map(str, range(len(value))), value, strict=True):
            yield from _leaves(inner, f"{path}/{name}", joints)
    elif isinstance(value, int | float | np.number | np.bool_):
        yield path, float(value)


def _picture(message: Any) -> np.ndarray:
    if not hasattr(message, "encoding"):
        return decoded(message.data.tobytes())
    rows = message.data.reshape(message.height, message.step)
    if message.encoding in ("16UC1", "mono16"):
        return depth_picture(rows[:, : 2 * message.width].copy().view(">u2" if message.is_bigendian else "<u2"))
    if message.encoding not in _CHANNELS:
        raise DatasetError(f"its encoding is '{message.encoding}', and not one of {listed([*_CHANNELS, '16UC1', 'mono16'])}")
    size = 4 if "a8" in message.encoding else len(_CHANNELS[message.encoding])
    return rows[:, : size * message.width].reshape(message.height, message.width, size)[..., _CHANNELS[message.encoding]]
