"""What every agent shares, so that an algorithm is its losses."""

import copy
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

from sb3_rws.algorithms.data_source import DatasetUser
from sb3_rws.algorithms.loop import OfflineLoop
from sb3_rws.algorithms.persistence import MODEL_VERSION, SafeSaving
from sb3_rws.algorithms.policies import GoalPolicy
from sb3_rws.loading import DatasetSource
from sb3_rws.networks.actors import Actor
from sb3_rws.networks.critic import Critic, smallest
from sb3_rws.networks.optimizers import Polyak, descend
from sb3_rws.sampling.batch import Batch, once_per_batch
from sb3_rws.sampling.buffer import VEC_NORMALIZE_REFUSAL, RWSReplayBuffer
from sb3_rws.sampling.compatibility import check_spaces
from sb3_rws.sampling.env_access import id_of
from sb3_rws.sampling.rewards import RewardFunction
from sb3_rws.sampling.weighting import Sizes, Weighting
from sb3_rws.settings import Count, Flag, Fraction, Probability, Rule

_WEIGHTING_CLASS = Rule(
    lambda value: value is None or (isinstance(value, type) and issubclass(value, Weighting)),
    "a subclass of Weighting, or None",
)
_OPTIONAL_DICT = Rule(lambda value: value is None or isinstance(value, Mapping), "a dict")


class OfflineAlgorithm(OfflineLoop, DatasetUser, SafeSaving):
    """
    The base of every agent. A subclass names its networks in ``update_order``, and writes ``<name>_loss(batch)``
    for each. Its hyperparameters are annotated class attributes, which become keyword arguments.

    :param policy: ``"MultiInputPolicy"``.
    :param env: A goal env. It gives the spaces and ``compute_reward``, and is never stepped.
    :param learning_rate: A number, or a function of the remaining progress (from 1 to 0).
    :param dataset: A :class:`GoalDataset`, or whatever :func:`load_dataset` takes. A built-in task has a default.
    :param dataset_kwargs: Options for :func:`load_dataset`.
    :param compute_reward: A sparse function of ``(achieved_goal, desired_goal[, info])``, in place of the env's.
    :param batch_size: Transitions per gradient step.
    :param tau: The rate at which target networks follow.
    :param gamma: The discount.
    :param policy_delay: Critic updates per update of the actor and the targets.
    :param hindsight_share: The share of goals that are later states of the same episode.
    :param logged_share: The share of goals that are the logged ones. The rest are uniformly random states.
    :param terminate_at_goal: Treat reaching the goal as the end of the episode.
    :param clip_actions: Clip logged actions to the env's bounds, where otherwise they are an error.
    :param weighting_class: A :class:`Weighting`, or None for uniform sampling.
    :param weighting_kwargs: Its settings.
    :param stats_window_size: How many of the latest losses the log averages.
    :param tensorboard_log: The folder for TensorBoard logs.
    :param policy_kwargs: For :class:`GoalPolicy`.
    :param verbose: 0 is silent, 1 prints the log.
    :param seed: The same seed gives the same weights on the same CPU.
    :param device: Where the networks run.
    """

    batch_size: Count = 256
    tau: Probability = 0.02
    gamma: Fraction = 0.98
    policy_delay: Count = 1
    hindsight_share: Probability = 0.5
    logged_share: Probability = 0.0
    terminate_at_goal: Flag = False
    clip_actions: Flag = False
    weighting_class: Annotated[type[Weighting] | None, _WEIGHTING_CLASS] = None
    weighting_kwargs: Annotated[Mapping[str, Any] | None, _OPTIONAL_DICT] = None

    #: The networks in the order in which a step trains them.
    update_order: ClassVar[tuple[str, ...]] = ("critic", "actor")
    #: The algorithm's own defaults for ``policy_kwargs``.
    policy_defaults: ClassVar[dict[str, Any]] = {}
    #: The same for ``weighting_kwargs``.
    weighting_defaults: ClassVar[dict[str, Any]] = {}
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MultiInputPolicy": GoalPolicy, "MlpPolicy": GoalPolicy}

    policy: GoalPolicy
    actor: Actor
    actor_target: Actor
    critic: Critic
    critic_target: Critic
    observation_space: spaces.Dict
    action_space: spaces.Box

    def __init__(
        self,
        policy: str | type[GoalPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule = 1e-3,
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
            learning_rate,
            learning_starts=0,
            batch_size=self.batch_size,
            tau=self.tau,
            gamma=self.gamma,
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
        self._losses_of = type(self).actor_loss.__qualname__.partition(".")[0]
        # load() fills these in, so that a model keeps the defaults and the random stream that it started with.
        self._policy_settings: dict[str, Any] = {}
        self._weighting_settings: dict[str, Any] = {}
        self._stream_seed: int | None = None
        if _init_setup_model:
            self._setup_model()
            self._buffer().fit_encoder()

    def build_networks(self) -> dict[str, nn.Module]:
        """Networks and state beyond the actor and critic. They are found in ``self.auxiliary``, and saved."""
        return {}

    def actor_loss(self, batch: Batch) -> th.Tensor:
        """What the actor minimises."""
        raise NotImplementedError

    def next_value(self, batch: Batch) -> th.Tensor:
        """The value of (s', g) that the critic bootstraps from."""
        return smallest(self.critic_target(batch.next_inputs, self.actor_target(batch.next_inputs)))

    def td_target(self, batch: Batch) -> th.Tensor:
        """``r + gamma V(s', g)``, clipped to the returns that rewards of -1 and 0 allow."""
        return self.one_step_return(batch).clamp(-1 / (1 - self.gamma), 0)

    def one_step_return(self, batch: Batch) -> th.Tensor:
        """``r + gamma V(s', g)``."""
        next_value = self.next_value(batch)
        return batch.rewards.add(
            (1 - batch.dones) * next_value if batch.table.terminate_at_goal else next_value, alpha=self.gamma
        )

    def critic_loss(self, batch: Batch) -> th.Tensor:
        """The squared TD error, summed over the critics."""
        with th.no_grad():
            target = self.td_target(batch)
        errors = th.cat(self.logged_q(batch), dim=1) - target
        return self.weighted_mean("critic", batch, (errors * errors).sum(dim=1, keepdim=True))

    def weighted_mean(self, term: str, batch: Batch, losses: th.Tensor) -> th.Tensor:
        """The mean of per-transition ``losses``, with the batch's weights if the weighting applies to ``term``."""
        if batch.weights is not None and self.weighting is not None and term in self.weighting.weighted_losses:
            losses = batch.weights * losses
        return losses.mean()

    @once_per_batch
    @th.enable_grad()
    def logged_q(self, batch: Batch) -> tuple[th.Tensor, ...]:
        """Each critic's Q(s, g, a). The weighting and the critic's loss share this one pass."""
        return self.critic(batch.inputs, batch.actions)

    @once_per_batch
    @th.no_grad()
    def q_value(self, batch: Batch) -> th.Tensor:
        """The Q function that a weighting sees."""
        return smallest(self.logged_q(batch)).detach()

    def train(self, gradient_steps: int, batch_size: int | None = None) -> None:
        """Take gradient steps, without callbacks or logging."""
        buffer = self._buffer()
        self.policy.set_training_mode(True)
        learning_rate = self.lr_schedule(self._current_progress_remaining)
        for optimizer in self._optimizers.values():
            optimizer.param_groups[0]["lr"] = learning_rate
        for _ in range(gradient_steps):
            batch = buffer.training_batch(self._n_updates, batch_size or self.batch_size)
            self._n_updates += 1
            self._gradient_step(batch)

    def _gradient_step(self, batch: Batch) -> None:
        is_actors_turn = self._n_updates % self.policy_delay == 0
        for name, optimizer in self._optimizers.items():
            if name == "actor" and not is_actors_turn:
                continue
            loss = getattr(self, f"{name}_loss")(batch)
            self._note_loss(name, loss)
            descend(optimizer, loss)
        if is_actors_turn:
            for polyak in self._polyaks:
                polyak.update(self.tau)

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
        self._optimizers: dict[str, th.optim.Optimizer] = {}
        networks: dict[str, Any] = {"actor": self.actor, "critic": self.critic, **self.auxiliary}
        for name in self.update_order:
            if list(networks[name].parameters()):
                networks[name].optimizer = self.policy.make_optimizer(networks[name], self.lr_schedule(1))
                self._optimizers[name] = networks[name].optimizer
        self._polyaks = [
            Polyak(networks[name], target)
            for name in self._optimizers
            if (target := getattr(self.policy, f"{name}_target", None))
        ]
        self._recent_losses = {}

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

    def _policy_defaults(self) -> dict[str, Any]:
        return self.policy_defaults

    def _build_policy(self) -> None:
        settings = self._policy_defaults() | self._policy_settings | self.policy_kwargs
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
            buffer = RWSReplayBuffer(
                0,
                self.observation_space,
                self.action_space,
                self.device,
                dataset=self._find_dataset(),
                compute_reward=compute_reward,
                hindsight_share=self.hindsight_share,
                logged_share=self.logged_share,
                terminate_at_goal=self.terminate_at_goal,
                clip_actions=self.clip_actions,
                encoder=self.policy.encoder,
                seed=self._stream_seed,
            )
            self._prepare(buffer)
            self.replay_buffer, self.buffer_size = buffer, buffer.buffer_size
        return cast(RWSReplayBuffer, self.replay_buffer)

    def _prepare(self, buffer: RWSReplayBuffer) -> None:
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
        vars(twin).update(copy.deepcopy(vars(self) | {"replay_buffer": None}, memo))
        return twin

    def _diagnostics(self) -> dict[str, float]:
        return {f"weighting/{key}": value for key, value in self._buffer().report(self._n_updates, self.batch_size).items()}

    def _excluded_save_params(self) -> list[str]:
        rebuilt = ["actor", "actor_target", "critic", "critic_target", "weighting", "lr_schedule"]
        return [*super()._excluded_save_params(), *rebuilt, "_optimizers", "_polyaks", "_recent_losses"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        names = ["policy", "auxiliary"]
        names += [
            f"{name}.optimizer" if name not in self.auxiliary else f"auxiliary.{name}.optimizer" for name in self._optimizers
        ]
        learners = {"weighting": self.weighting} | {f"auxiliary.{name}": module for name, module in self.auxiliary.items()}
        names += [
            f"{name}.optimizer" for name, module in learners.items() if isinstance(module, Weighting) and module.optimizer
        ]
        return names + ["weighting"] * (self.weighting is not None), []
