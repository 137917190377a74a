"""What every agent shares, so that an algorithm is its losses."""

import copy
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from torch import nn

from sb3_rws.core.adapting import Adapting
from sb3_rws.core.data_source import DatasetUser
from sb3_rws.core.fine_tuning import FineTuning
from sb3_rws.core.persistence import MODEL_VERSION, SafeSaving
from sb3_rws.core.released_hooks import ReleasedHooks
from sb3_rws.data import GoalDataset
from sb3_rws.data.loading import DatasetSource
from sb3_rws.data.pictures import is_picture
from sb3_rws.envs.access import goal_radius_of, id_of, time_limit_of
from sb3_rws.envs.goal_tests import RewardFunction, goal_reward
from sb3_rws.envs.spaces import check_dataset, check_spaces
from sb3_rws.networks.optimizers import Polyak
from sb3_rws.policies.flat import GoalPolicy
from sb3_rws.policies.planner import Planner
from sb3_rws.sampling.buffer import VEC_NORMALIZE_REFUSAL, RWSReplayBuffer
from sb3_rws.sampling.focus import lasting_columns
from sb3_rws.sampling.traits import DataTraits, traits_of
from sb3_rws.settings import Before, Count, Flag, FlagOrAuto, Rule
from sb3_rws.weightings.base import Sizes, Weighting

DEFAULT_RATE = 1e-3
_WEIGHTING_CLASS = Rule(
    lambda value: value is None or (isinstance(value, type) and issubclass(value, Weighting)),
    "a subclass of Weighting, or None",
)
_OPTIONAL_DICT = Rule(lambda value: value is None or isinstance(value, Mapping), "a dict")


class OfflineAlgorithm(SafeSaving, Adapting, FineTuning, DatasetUser, ReleasedHooks):
    """
    The base of every agent. A subclass writes its losses, and declares any further ``network_updates`` and
    ``goal_views``. Its hyperparameters are annotated class attributes, which become keyword arguments.

    :param policy: ``"MultiInputPolicy"``.
    :param env: A goal env. It gives the spaces and ``compute_reward``, and is never stepped.
    :param learning_rate: A number, or a function of the remaining progress (from 1 to 0). Without ``adapt``, the
        default is 0.001.
    :param rate_half_life: The learning rate halves in so many updates, down to a twentieth.
    :param adapt: Choose the settings that are not given from the data. ``model.adapted`` has the choice.
    :param dataset: A :class:`GoalDataset`, or whatever :func:`load_dataset` takes. A built-in task has a default.
    :param dataset_kwargs: Options for :func:`load_dataset`.
    :param compute_reward: A sparse function of ``(achieved_goal, desired_goal[, info])``, in place of the env's.
    :param batch_size: Transitions per gradient step.
    :param tau: The rate at which target networks follow.
    :param gamma: The discount.
    :param policy_delay: Critic updates per update of the actor and the targets.
    :param hindsight_share: The share of goals that are later states of the same episode.
    :param logged_share: The share of goals that are the logged ones. The rest are uniformly random states.
    :param current_share: The share of goals that are the current state.
    :param goal_discount: Draw hindsight goals a geometric number of steps ahead. 1 draws them uniformly from the
        future, which None does too unless there is no goal test: then it stands for ``gamma``.
    :param n_steps: The length of the returns that values learn from.
    :param chunk_size: The actor gives so many actions at once, and ``predict`` plays them out.
    :param terminate_at_goal: Treat reaching the goal as the end of the episode.
    :param focus_goals: Aim only at the columns of a goal that stay put in the data, such as an object's position.
        With ``"auto"``, it does where there is no goal test; with ``adapt``, it also leaves out what a goal test ignores.
    :param picture_steps: The gradient steps in which the CNN learns to see, when the agent is built.
    :param clip_actions: Clip logged actions to the env's bounds, where otherwise they are an error.
    :param planning: Send the policy from waypoint to waypoint, along a graph over the data. With ``"classifier"``,
        RWS's classifier judges the edges.
    :param compile: Compile the gradient step. With ``"auto"``, a run of 10,000 steps or more does.
    :param product_dtype: ``"bfloat16"`` is faster on a CPU that has such products. It needs the compiled step.
    :param weighting_class: A :class:`Weighting`, or None for uniform sampling.
    :param weighting_kwargs: Its settings.
    :param stats_window_size: How many of the latest losses the log averages.
    :param tensorboard_log: The folder for TensorBoard logs.
    :param policy_kwargs: For :class:`GoalPolicy`.
    :param verbose: 0 is silent, 1 prints the log.
    :param seed: The same seed gives the same weights on the same CPU.
    :param device: Where the networks run.
    """

    clip_actions: Flag = False
    focus_goals: Annotated[FlagOrAuto, Before("auto")] = "auto"
    picture_steps: Annotated[Count, Before(1500)] = 1500
    weighting_class: Annotated[type[Weighting] | None, _WEIGHTING_CLASS] = None
    weighting_kwargs: Annotated[Mapping[str, Any] | None, _OPTIONAL_DICT] = None

    #: The algorithm's own defaults for ``policy_kwargs``.
    policy_defaults: ClassVar[dict[str, Any]] = {}
    #: The same for ``weighting_kwargs``.
    weighting_defaults: ClassVar[dict[str, Any]] = {}
    #: Whether its losses hold for a ``Discrete`` action space.
    takes_discrete_actions: ClassVar[bool] = False
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MultiInputPolicy": GoalPolicy, "MlpPolicy": GoalPolicy}

    #: The columns of a goal that the agent aims at, if ``focus_goals`` chose them.
    focused_columns: list[int] | None = None
    #: What the env said of itself, for estimating a score without it.
    time_limit: int | None = None
    goal_radius: float | None = None

    weighting: Weighting | None = None
    policy: GoalPolicy
    observation_space: spaces.Dict
    action_space: spaces.Box

    def __init__(
        self,
        policy: str | type[GoalPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        *,
        dataset: DatasetSource | None = None,
        dataset_kwargs: dict[str, Any] | None = None,
        compute_reward: RewardFunction | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        **settings: Any,
    ) -> None:
        self._configure(settings)
        if env is None and _init_setup_model:
            raise ValueError("An env is needed for its spaces. With no simulator, pass sb3_rws.OfflineEnv(dataset, ...).")
        if hasattr(env, "action_space"):
            check_spaces(env.observation_space, env.action_space)  # type: ignore[union-attr]
        # TD3's and SAC's own constructors only add settings for exploring.
        OffPolicyAlgorithm.__init__(
            self,
            policy,
            env,
            DEFAULT_RATE if learning_rate is None else learning_rate,
            learning_starts=0,
            batch_size=self.batch_size,
            tau=self.tau,
            gamma=self.gamma,
            n_steps=self.n_steps,
            replay_buffer_class=RWSReplayBuffer,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
            sde_support=False,
        )
        self.dataset, self.dataset_kwargs, self.compute_reward = dataset, dataset_kwargs, compute_reward
        self.algorithm_name, self.model_version = type(self).__name__, MODEL_VERSION
        self.env_id = None if self.env is None else id_of(self.env)
        if self.env is not None:
            self.time_limit, self.goal_radius = time_limit_of(self.env), goal_radius_of(self.env)
        self._losses_of = next(base.__name__ for base in type(self).__mro__ if "actor_loss" in vars(base))
        # load() fills these in, so that a model keeps the defaults and the random stream that it started with.
        self._policy_settings: dict[str, Any] = {}
        self._weighting_settings: dict[str, Any] = {}
        self._stream_seed: int | None = None
        if _init_setup_model:
            self._check_setup()
            if self.adapt:
                self._adapt_to(self.measure_data(), [*settings, *["learning_rate"] * (learning_rate is not None)])
            self._setup_model()
            self._fit_inputs()

    def measure_data(self) -> DataTraits:
        """What the settings that adapt depend on."""
        compute_reward, dataset = self._find_reward_function(), self._checked_dataset()
        return traits_of(dataset, goal_reward(compute_reward, dataset, self.observation_space))

    def settings_for(self, traits: DataTraits) -> dict[str, Any]:
        """With discrete moves, a single wrong one on a long route is a loop for ever. A plan keeps the routes short."""
        plans = self.has_discrete_actions and traits.goals_are_places and self._policy_defaults().get("n_critics", 1)
        return super().settings_for(traits) | ({"planning": True} if plans else {})

    def _checked_dataset(self) -> GoalDataset:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The dataset lacks")  # the buffer says so
            check_dataset(dataset := self._find_dataset(), self.observation_space, self.action_space, self.clip_actions)
        return dataset

    @property
    def has_discrete_actions(self) -> bool:
        """Losses then see an action as a one-hot row."""
        return isinstance(self.action_space, spaces.Discrete)

    def _fit_inputs(self) -> None:
        if self.policy.eyes is not None:
            self.policy.eyes.fit(
                self._checked_dataset(), self.action_space, self.picture_steps, self._stream_seed, self.verbose
            )
        self._buffer().fit_encoder()
        if (is_kept := self._goal_columns_to_aim_at()) is not None:
            self.policy.encoder.ignore_goal_columns(th.as_tensor(~is_kept, device=self.device))
            self.focused_columns = np.flatnonzero(is_kept).tolist()

    def _goal_columns_to_aim_at(self) -> np.ndarray | None:
        """A mask, or None where ``focus_goals`` makes no choice."""
        buffer = self._buffer()
        is_unknown = not self._has_goal_test and not is_picture(buffer.dataset["achieved_goal"])
        if self.focus_goals is True or (self.focus_goals == "auto" and is_unknown):
            is_kept = lasting_columns(buffer.table.dataset)
            if self.verbose and not is_kept.all():
                columns = np.flatnonzero(is_kept).tolist()
                print(f"Aiming only at the goal's columns {columns}, which stay put and which episodes change.")
            return is_kept
        if self.focus_goals == "auto" and self.data_traits and (unused := self.data_traits["unused_goal_columns"]):
            return ~np.isin(np.arange(self.sizes.goals), unused)
        return None

    def build_networks(self) -> dict[str, nn.Module]:
        """Networks and state beyond the actor and critic. They are found in ``self.auxiliary``, and saved."""
        return {}

    def _setup_model(self) -> None:
        self._check_setup()
        self._setup_lr_schedule()
        self._convert_train_freq()
        OffPolicyAlgorithm.set_random_seed(self, self.seed)
        if self._stream_seed is None:
            self._stream_seed = int(np.random.default_rng(self.seed).integers(2**31))
        self.weighting = None
        if self.weighting_class is not None:
            settings = self.weighting_defaults | self._weighting_settings | dict(self.weighting_kwargs or {})
            self.weighting = self.weighting_class(**settings)
            self._weighting_settings = self.weighting.settings()
        self._build_policy()
        self.auxiliary = nn.ModuleDict(self.build_networks()).to(self.device)
        if self.weighting is not None:  # last, so that the agent starts from the same weights with and without it
            self.weighting.setup(self.sizes, self.device)
        networks: dict[str, Any] = {**dict(self.policy.named_children()), **self.auxiliary}
        updates = [update for update in self.network_updates() if list(networks[update.network].parameters())]
        self._optimizers = {}
        for name in [update.network for update in updates]:
            self._optimizers[name] = networks[name].optimizer = self.policy.make_optimizer(networks[name], self.lr_schedule(1))
        self._polyaks = [Polyak(networks[one.network], networks[one.target]) for one in updates if one.target in networks]
        self._n_weights = sum(weights.numel() for name in self._optimizers for weights in networks[name].parameters())
        self._recent_losses = {}
        self._check_planning()
        if self.planning and self.planner_graph is not None:
            self.policy.planner = Planner(self.planner_graph)

    def _check_setup(self) -> None:
        if self.model_version > MODEL_VERSION:
            raise ValueError(
                f"The model has format version {self.model_version}; upgrade sb3-rws, which reads up to {MODEL_VERSION}"
            )
        if (
            self._losses_of not in [base.__name__ for base in type(self).__mro__]
            and self.algorithm_name != type(self).__name__
        ):
            raise ValueError(f"The file holds a {self.algorithm_name} model, which {type(self).__name__} cannot load")
        if self._vec_normalize_env is not None:
            raise ValueError(VEC_NORMALIZE_REFUSAL)
        if self.weighting_kwargs and self.weighting_class is None:
            raise ValueError(f"{type(self).__name__} samples uniformly, so weighting_kwargs needs a weighting_class")
        check_spaces(self.observation_space, self.action_space)
        self._configure({})  # load() takes settings too
        if self.has_discrete_actions and not self.takes_discrete_actions:
            raise ValueError(
                f"{type(self).__name__} needs continuous actions, but these are {self.action_space}. "
                "IQL, GCIQL, GCIVL, CRL, CRR, GCSL, WGCSL and HIQL take discrete actions."
            )
        if self.has_discrete_actions and self.chunk_size > 1:
            raise ValueError("chunk_size needs continuous actions")
        self.main_view()  # checks the shares
        if self.product_dtype != "float32" and self.compile is False:
            raise ValueError(f"product_dtype='{self.product_dtype}' needs the compiled step, which compile=False turns off")

    def _policy_defaults(self) -> dict[str, Any]:
        return self.policy_defaults

    def _build_policy(self) -> None:
        settings = self._policy_defaults() | self._policy_settings | self.policy_kwargs
        if self.chunk_size > 1:
            settings["chunk_size"] = self.chunk_size
        if settings.get("n_critics", 1) < min(self._policy_defaults().get("n_critics", 1), 1):
            raise ValueError(f"{type(self).__name__} needs n_critics of at least 1")
        policy = self.policy_class(self.observation_space, self.action_space, self.lr_schedule, **settings)
        self.policy = cast(GoalPolicy, policy.to(self.device))
        self._policy_settings = self.policy.arguments
        for name in ("actor", "actor_target", "critic", "critic_target"):
            if hasattr(self.policy, name):
                setattr(self, name, getattr(self.policy, name))

    @property
    def sizes(self) -> Sizes:
        """The widths of a batch's inputs, actions and goals."""
        encoder = self.policy.encoder
        return Sizes(encoder.n_inputs, self.policy.n_actions, encoder.sizes["desired_goal"], self.gamma)

    def _buffer(self) -> RWSReplayBuffer:
        if self.replay_buffer is None:
            compute_reward = self._find_reward_function()
            self._has_goal_test = compute_reward is not None
            buffer = RWSReplayBuffer(
                0,
                self.observation_space,
                self.action_space,
                self.device,
                dataset=self._find_dataset(),
                compute_reward=compute_reward,
                view=self.main_view(),
                other_views=self.goal_views(),
                gamma=self.gamma,
                chunk_size=self.chunk_size,
                terminate_at_goal=self.terminate_at_goal,
                clip_actions=self.clip_actions,
                encoder=self.policy.encoder,
                seed=self._stream_seed,
                eyes=self.policy.eyes,
            )
            self._prepare(buffer)
            if self._new_episodes:
                buffer.mix_in(self._new_episodes, self._share_of_new_steps)
            self.replay_buffer, self.buffer_size = buffer, buffer.buffer_size
        return cast(RWSReplayBuffer, self.replay_buffer)

    def _prepare(self, buffer: RWSReplayBuffer) -> None:
        buffer.complete = self.complete_batch
        if self.weighting is not None:
            buffer.set_weighting(self.weighting, self.q_value)

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        self._buffer()
        return super()._setup_learn(*args, **kwargs)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Also restart the batches and the training noise from ``seed``. A ``seed`` given to ``load`` does not."""
        super().set_random_seed(seed)
        if seed is not None:
            self._stream_seed, self.replay_buffer = int(np.random.default_rng(seed).integers(2**31)), None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy that trains on by itself. It shares the env, the logger and the data, and builds its own buffer."""
        memo |= {id(shared): shared for shared in (self.env, vars(self).get("_logger"), self.compute_reward)}
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"replay_buffer": None, "_compiled_steps": None}, memo))
        return twin

    def _diagnostics(self) -> dict[str, float]:
        return {f"weighting/{key}": value for key, value in self._buffer().report(self._n_updates, self.batch_size).items()}

    def _excluded_save_params(self) -> list[str]:
        rebuilt = ["actor", "actor_target", "critic", "critic_target", "weighting", "lr_schedule"]
        return [*super()._excluded_save_params(), *rebuilt, "_optimizers", "_polyaks", "_recent_losses", "_compiled_steps"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        names = ["policy", "auxiliary"]
        for name in self._optimizers:
            owner = "auxiliary." if name in self.auxiliary else "" if hasattr(self, name) else "policy."
            names.append(f"{owner}{name}.optimizer")
        learners = {"weighting": self.weighting} | {f"auxiliary.{name}": module for name, module in self.auxiliary.items()}
        names += [
            f"{name}.optimizer" for name, module in learners.items() if isinstance(module, Weighting) and module.optimizer
        ]
        return names + ["weighting"] * (self.weighting is not None), []
