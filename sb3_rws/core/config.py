"""The settings that every agent has."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Annotated, Any

from sb3_rws.acting.guards import RESPONSES
from sb3_rws.core.keywords import Keywords
from sb3_rws.core.model_files.classes import imported
from sb3_rws.sampling.buffer import RWSReplayBuffer
from sb3_rws.settings import (
    MAX_LATENCY,
    MAX_REPEATS,
    SHAPES_NETWORKS,
    Count,
    Fixed,
    Flag,
    FlagOrAuto,
    Fraction,
    NonNegative,
    Positive,
    Probability,
    Repeats,
    Rule,
    one_of,
    or_none,
    up_to,
)
from sb3_rws.weightings.base import Weighting

MAX_BATCH_SIZE = 2**20
_AT_THE_START = Fixed("it took effect when the agent was built")
_Delay = Annotated[int, up_to(MAX_LATENCY, least=0)]
_PLANNING = Rule(
    lambda value: isinstance(value, bool) or value in ("classifier", "objects"), "True, False, 'classifier' or 'objects'"
)
_SYMMETRY = Rule(lambda value: value in (None, "shift", "planar"), "'shift', 'planar' or None")
_TEXTS = Rule(
    lambda value: value is None or (isinstance(value, list | tuple) and all(isinstance(one, str) for one in value)),
    "a list of texts, or None",
)
_OPTIONAL_DICT = Rule(lambda value: value is None or isinstance(value, Mapping), "a dict")
_KEY = Rule(lambda value: isinstance(value, str), "a key of the observation")
_ANGLES = Rule(
    lambda value: (
        value is None or (isinstance(value, Mapping) and all(str(c).isdigit() and _is_positive(p) for c, p in value.items()))
    ),
    "a dict from column numbers to periods, or None",
)
_COLUMNS = Rule(
    lambda value: (
        value is None or (isinstance(value, list | tuple) and all(isinstance(one, Integral | None) for one in value))
    ),
    "a list with a column number or None for each action, or None",
)
_LIMITS = Rule(
    lambda value: value is None or all(map(_is_positive, value if isinstance(value, list | tuple) else [value])),
    "a number above 0, a list of such, or None",
)
_RATE = Rule(
    lambda value: value is None or callable(value) or or_none(NonNegative).accepts(value),
    "a number of at least 0, or a schedule",
)
_BUFFER_CLASS = Rule(
    lambda value: value is None or (isinstance(value, type) and issubclass(value, RWSReplayBuffer)),
    "a subclass of RWSReplayBuffer, or None",
)
_WEIGHTING_CLASS = Rule(
    lambda value: value is None or (isinstance(value, type) and issubclass(value, Weighting)),
    "a subclass of Weighting, or None",
)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and float(value) > 0


def with_weighting_class(settings: dict[str, Any]) -> dict[str, Any]:
    """Return ``settings`` with the class for a ``weighting_class`` that is a name, as a YAML file has to give it."""
    if not isinstance(name := settings.get("weighting_class"), str):
        return settings
    return settings | {"weighting_class": imported(name if re.search("[.:]", name) else f"sb3_rws:{name}", Weighting)}


class AgentConfig(Keywords):
    """
    The settings that every agent has. An algorithm adds its own, and changes defaults, in the same way.

    :param adapt: Choose the settings that are not given from the data. ``model.adapted`` has the choice.
    :param learning_rate: A number, or a function of the remaining progress (from 1 to 0). Without ``adapt``, the
        default is 0.001.
    :param policy_kwargs: For :class:`GoalPolicy`.
    :param replay_buffer_class: A subclass of :class:`RWSReplayBuffer` to draw the batches from.
    :param batch_size: Transitions per gradient step.
    :param rate_half_life: The learning rate halves in so many updates, down to a twentieth.
    :param max_grad_norm: Scale each network's gradient down to at most this norm. None leaves it as it is.
    :param tau: The rate at which target networks follow.
    :param gamma: The discount.
    :param policy_delay: Critic updates per update of the actor and the targets.
    :param n_steps: The length of the returns that values learn from.
    :param hindsight_share: The share of goals that are later states of the same episode.
    :param logged_share: The share of goals that are the logged ones. The rest are random states.
    :param current_share: The share of goals that are the current state.
    :param goal_discount: Draw hindsight goals a geometric number of steps ahead. 1 draws them uniformly from the
        future, which None does too unless there is no goal test: then it stands for ``gamma``.
    :param random_goals: ``"uniform"`` draws them from all states of the data. ``"reachable"``, the default of the ``_RWS``
        agents, draws them evenly from those that the data can reach from the transition's state, across episodes.
    :param actor_random_share: The share of random goals for the actor, which then has goals of its own beside those of the
        values. None gives it the same goals as the values.
    :param terminate_at_goal: Treat reaching the goal as the end of the episode.
    :param goal_mask: Aim only at the columns of a goal that stay put in the data, such as an object's position.
        With ``"auto"``, it does where there is no goal test; with ``adapt``, it also leaves out what a goal test ignores.
    :param weighting_class: A :class:`Weighting`, its name as ``module:Class``, or None for uniform sampling.
    :param weighting_kwargs: Its settings.
    :param held_out_share: The share of episodes that are not trained on. The log then has the cloning error on them.
    :param clip_actions: Clip logged actions to the env's bounds, where otherwise they are an error.
    :param encoder_steps: The gradient steps that train the ``"cnn"`` for pictures, when the agent is built.
    :param freeze_encoder: Stop training the ``"keypoints"`` with the policy. Planning needs that, and ``fine_tune`` sets it.
    :param state_key: Where the observation is a picture, the vector that the settings below are about in its place.
    :param angles: The period of each column of the observation that wraps, such as ``{4: 360}``.
    :param goal_angles: The same for the columns of a goal.
    :param either_sign: A unit quaternion in the goal or the observation gives the same action as q and as -q.
    :param history: The networks also see how the observation differs from so many earlier ones.
    :param state_noise: The noise on observations in training, in standard deviations of each column.
    :param swapped_share: The probability of replacing a final-state goal with the final state of a random episode.
        Rewards are unchanged.
    :param position_targets: For each action, the observation's column that it is a target for, or None.
    :param relative_actions: Learn those targets as offsets from their columns. They are found if they are not given.
    :param max_lead: How far a target may lie from its column, as one number or one per action. None takes the
        log's largest, and ``math.inf`` lifts the limit.
    :param out_of_range: What ``predict`` does with an input far outside the data: ``"raise"``, ``"hold"`` still,
        ``"warn"`` or ``"ignore"``. With ``"auto"``, an export and a model that learned with no simulator raise, and
        scoring in a simulator goes on with a warning.
    :param cloning_loss: ``"l2"``, the squared error, or ``"l1"``, the absolute one. TD3BC, ReBRAC, GCSL, WGCSL and
        GoFAR have the choice.
    :param chunk_size: The actor gives so many actions at once.
    :param n_action_steps: ``predict`` plays so many of them, and then asks the actor again. None plays them all.
    :param blend_chunks: A new chunk starts from the last command, and joins the actor's own course while it is played.
    :param snap_to_levels: An action that has two to five values in the data, such as a gripper's, is given at those values.
    :param latency: The steps between a reading and the effect of the command that follows from it. The policy acts
        on the state that it predicts for then. With pictures or discrete actions, it learns the action that is due by then,
        so the setting must be given when the agent is built.
    :param logged_latency: The part of ``latency`` that the data was recorded with, and that its commands therefore allow
        for already. With None, it is measured in the data.
    :param planning: Send the policy from waypoint to waypoint, along a graph over the data. With ``"classifier"``,
        RWS's classifier judges the edges. With ``"objects"``, which must be given when the agent is built, it finds the
        data's parts and skills, and searches over those.
    :param symmetry: With ``"shift"``, the task is the same anywhere on the table, and with ``"planar"`` also in any
        direction. The networks then see the scene from the goal's object. A symmetry that the data contradicts is refused.
    :param symmetry_columns: What some columns are, where the data leaves doubt, such as ``["point:0,1", "heading:4"]``.
    :param compile: Compile the gradient step. With ``"auto"``, a run of 10,000 steps or more does, or of 100,000 on a GPU.
        So does a shorter one whose compiled step is in the cache.
    :param product_dtype: What a compiled step multiplies matrices in: ``"float32"``, or ``"bfloat16"``, which makes it
        compile. With ``"auto"``, a model that is made on a CPU with bfloat16 products uses those, and a GPU
        uses TF32.
    """

    adapt: Annotated[Flag, _AT_THE_START] = True

    learning_rate: Annotated[Any, _RATE] = None
    policy_kwargs: Annotated[Any, _OPTIONAL_DICT, SHAPES_NETWORKS] = None
    replay_buffer_class: Annotated[Any, _BUFFER_CLASS] = None

    batch_size: Annotated[int, up_to(MAX_BATCH_SIZE)] = 256
    rate_half_life: Annotated[int | None, or_none(Count)] = None
    max_grad_norm: Annotated[float | None, or_none(Positive)] = None
    tau: Probability = 0.02
    gamma: Fraction = 0.98
    policy_delay: Count = 1
    n_steps: Repeats = 1

    hindsight_share: Probability = 0.5
    logged_share: Probability = 0.0
    current_share: Probability = 0.0
    goal_discount: Annotated[float | None, or_none(Probability)] = None
    random_goals: Annotated[str, one_of("uniform", "reachable")] = "uniform"
    actor_random_share: Annotated[float | None, or_none(Probability)] = None
    terminate_at_goal: Flag = False
    goal_mask: Annotated[FlagOrAuto, _AT_THE_START] = "auto"
    weighting_class: Annotated[type[Weighting] | None, _WEIGHTING_CLASS, Fixed("it has networks of its own")] = None
    weighting_kwargs: Annotated[Mapping[str, Any] | None, _OPTIONAL_DICT] = None

    held_out_share: Probability = 0.0
    clip_actions: Flag = False
    encoder_steps: Annotated[Count, _AT_THE_START] = 1500
    freeze_encoder: Flag = False

    state_key: Annotated[str, _KEY, SHAPES_NETWORKS] = "observation"
    angles: Annotated[Mapping[int, float] | None, _ANGLES, SHAPES_NETWORKS] = None
    goal_angles: Annotated[Mapping[int, float] | None, _ANGLES, SHAPES_NETWORKS] = None
    either_sign: Annotated[Flag, SHAPES_NETWORKS] = False
    history: Annotated[int, up_to(MAX_REPEATS, least=0), SHAPES_NETWORKS] = 0
    state_noise: NonNegative = 0.0
    swapped_share: Probability = 0.0

    position_targets: Annotated[Sequence[int | None] | None, _COLUMNS, _AT_THE_START] = None
    relative_actions: Annotated[Flag, Fixed("the actor's outputs would mean something else")] = False
    max_lead: Annotated[float | Sequence[float] | None, _LIMITS] = None
    out_of_range: Annotated[str, one_of(*RESPONSES)] = "auto"
    cloning_loss: Annotated[str, one_of("l2", "l1")] = "l2"
    chunk_size: Annotated[Repeats, SHAPES_NETWORKS] = 1
    n_action_steps: Annotated[int | None, or_none(Count)] = None
    blend_chunks: Flag = False
    snap_to_levels: Flag = False
    latency: _Delay = 0
    logged_latency: Annotated[int | None, or_none(_Delay)] = None
    planning: Annotated[bool | str, _PLANNING] = False
    symmetry: Annotated[str | None, _SYMMETRY, SHAPES_NETWORKS] = None
    symmetry_columns: Annotated[Sequence[str] | None, _TEXTS, SHAPES_NETWORKS] = None

    compile: FlagOrAuto = "auto"
    product_dtype: Annotated[str, one_of("auto", "float32", "bfloat16")] = "auto"
