"""What the name of a column or an array says about its content. Every format shares this vocabulary."""

import re
from functools import lru_cache

STATE_FIELDS = ("observation", "achieved_goal")
STEP_FIELDS = ("action", "desired_goal")
EXTRA_PREFIX = "extra/"
NEXT_PREFIX = "next_"
#: Fields that a dataset has only while it is read: each state's time, in seconds or else in an unknown unit, and the
#: action that was logged in its row.
TIME, TICKS, LOGGED_ACTION = READING_FIELDS = "sb3_rws_time", "sb3_rws_ticks", "sb3_rws_action"

VECTORS = {
    "observation": "observations?|obs|states?|o",
    "achieved_goal": "achieved_goals?|achieved|ag",
    "desired_goal": "desired_goals?|goals?|g",
    "action": "actions?|acts?|acs|u",
    "next_observation": "next_(?:observations?|obs|states?)|(?:observations?|obs|states?)_next",
    "next_achieved_goal": "next_(?:achieved_goals?|achieved|ag)|ag_next",
}
_EPISODE = "(?:episode|ep|trajectory|traj|rollout|demo)"
#: What tells episodes apart, or orders the rows of one.
MARKERS = {
    "episode": f"{_EPISODE}s?(?:_?(?:ids?|index|indices|idx|number|num|no))?",
    "env": "(?:env|worker)(?:_?(?:ids?|index|idx|number|num|rank))?",
    "step": f"(?:{_EPISODE}_)?(?:steps?|frame)(?:_?(?:ids?|index|idx|number|num|no))?|time_?steps?|t",
    "time": "time(?:_?stamps?)?(?:_(?:s|sec|seconds|ms|us|ns|utc))?|stamp|date_?time",
    "done": (
        "(?:next_|is_?|episode_|infos?_(?:timelimit_)?)?"
        "(?:dones?|terminals?|terminated|terminations?|time_?outs?|truncated|truncations?)"
        "|dones_float|is_last|episode_ends?|end_of_episode"
    ),
    "first": "is_first|episode_starts?|new_episode",
    "not_done": "valids|not_dones?",
    "length": f"{_EPISODE}_len(?:gth)?s",
}
#: What logs hold beside observations, so that leaving it out needs no word.
_BOOKKEEPING = (
    "(?:next_|is_)?(?:rewards?|rew|r|returns?|success(?:es)?|discounts?|masks?|infos?)(?:_.*)?"
    "|(?:unnamed|level)_\\d+|index(?:_level_\\d+)?|idx|id|row|seed|task_index|qpos|qvel|button_states|compress_len|metadata_.*|"
)


@lru_cache(maxsize=2**17, typed=True)
def plain(name: object) -> str:
    """``Achieved Goal[0]`` and ``achieved_goal_0`` are the same name."""
    return re.sub(r"[\W_]+", "_", str(name).casefold()).strip("_")


@lru_cache(maxsize=2**17)
def marker_kind(name: object) -> str | None:
    """The key of :data:`MARKERS` that ``name`` fits."""
    return next((kind for kind, pattern in MARKERS.items() if re.fullmatch(pattern, plain(name))), None)


def is_bookkeeping(name: object) -> bool:
    """Whether ``name`` is a reward, a marker, an index or the like, and so no observation."""
    return marker_kind(name) is not None or re.fullmatch(_BOOKKEEPING, plain(name)) is not None


def natural_order(name: object) -> list[tuple[str, int]]:
    """A sort key that puts ``run_2`` before ``run_10``."""
    return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(name))]
