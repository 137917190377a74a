"""The networks of an agent as an SB3 policy, which hands them to the stages of acting."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule, TensorDict
from stable_baselines3.common.utils import get_device
from torch import nn

from sb3_rws.acting import stages
from sb3_rws.acting.actions import ActionDecoder, ChunkPlayer, LeadLimit
from sb3_rws.acting.guards import ColourGuard, RangeGuard, check_can_hold, with_guards
from sb3_rws.acting.holding import holds_without_data
from sb3_rws.acting.inputs import Arrays, ObservationError
from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.acting.pipeline import Pipeline, Stage, State
from sb3_rws.acting.skills import Release, Skills
from sb3_rws.core.description import guarded_ranges
from sb3_rws.core.model_files.archive import Source
from sb3_rws.core.model_files.policies import read_policy, save_policy
from sb3_rws.core.objects import planner_in
from sb3_rws.envs.spaces import ActionSpace, inputs_for
from sb3_rws.hints import did_you_mean
from sb3_rws.networks.actors import ACTORS, Actor
from sb3_rws.networks.goal_critics import CRITICS, SubgoalCritic, on_sphere
from sb3_rws.networks.layers import check_size, mlp
from sb3_rws.networks.optimizers import QuickAdam
from sb3_rws.networks.picture_encoder import KEYPOINTS, MAX_SIDE, PictureEncoder, picture_encoder_for
from sb3_rws.planning.planner import Planner
from sb3_rws.sampling.inputs import InputEncoder
from sb3_rws.sampling.relative_actions import targets_from
from sb3_rws.sampling.skills import SkillEncoder, SkillInputs

CODE_SIZE = 10
NO_EXTRACTOR = (
    " These policies use no features extractor. For pictures, choose a picture_encoder. For vectors, set net_arch and"
    " goal_input, or subclass GoalPolicy."
)
#: The default of ``predict``'s state. It tells a caller who passes none from one who passes None at an episode's start.
NO_STATE: State = ()
TorchNetwork = Callable[[TensorDict], Sequence[th.Tensor]]


class GoalPolicy(BasePolicy):
    """
    An actor and critics behind one input encoder. It is the ``"MultiInputPolicy"`` of every agent, and the
    arguments after ``lr_schedule`` are their ``policy_kwargs``.

    :param net_arch: Hidden layers, as one list or as ``dict(pi=[...], qf=[...])``.
    :param activation_fn: The hidden layers' activation.
    :param goal_input: ``"difference"``, ``"plain"``, ``"rotation"`` or ``"rotation_and_moments"``; see :class:`InputEncoder`.
    :param n_critics: The size of the ensemble of Q-functions.
    :param critic_layer_norm: Put a LayerNorm after each hidden layer of the critics.
    :param actor_kind: ``"deterministic"``, ``"gaussian"`` or ``"squashed_gaussian"``. The algorithm sets it.
    :param target_actor: Keep a target copy of the actor. The algorithm sets it.
    :param optimizer_class: Adam by default, in its fused form.
    :param optimizer_kwargs: For ``optimizer_class``, apart from the learning rate.
    :param graph: What a planner follows. The agent sets it.
    :param chunk_size: How many actions the actor gives at once. The agent sets it.
    :param critic_kind: The form of the critic. The algorithm sets it.
    :param critic_kwargs: For that form, such as the ``latent_size`` of CRL's, QRL's and HIQL's.
    :param picture_encoder: ``"cnn"``, ``"keypoints"``, or a pretrained model's name on the Hugging Face Hub or its folder.
    :param picture_config: The encoder's architecture, which lets a saved policy load by itself. The policy sets it.
    :param standardise_all: See :class:`InputEncoder`.
    :param features: Its ``angles``, ``goal_angles``, ``history`` and ``state_key``. The agent sets them.
    :param objects: The parts and skills to plan over. The agent sets them.
    :param acting: What the stages of acting need of the agent's settings and data. The agent sets it.
    :param picture_size: For keypoints, pictures are shrunk by a whole factor until no side is longer.
    """

    #: Turns pictures into the features that all other networks see in their place.
    picture_encoder: PictureEncoder | None
    #: The readings of the last call to ``predict``, if it was given no state and needed one.
    _stateless_readings: Arrays | None = None

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: ActionSpace,
        lr_schedule: Schedule,
        net_arch: Sequence[int] | Mapping[str, Sequence[int]] = (256, 256),
        activation_fn: type[nn.Module] = nn.ReLU,
        goal_input: str = "difference",
        n_critics: int = 2,
        critic_layer_norm: bool = False,
        actor_kind: str = "deterministic",
        target_actor: bool = True,
        optimizer_class: type[th.optim.Optimizer] = th.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        chunk_size: int = 1,
        graph: Mapping[str, np.ndarray] | None = None,
        critic_kind: str = "q",
        critic_kwargs: Mapping[str, Any] | None = None,
        picture_encoder: str = "cnn",
        picture_config: Mapping[str, Any] | None = None,
        standardise_all: bool = False,
        features: Mapping[str, Any] | None = None,
        acting: Mapping[str, Any] | None = None,
        objects: dict[str, Any] | None = None,
        picture_size: int = MAX_SIDE,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            known = list(inspect.signature(GoalPolicy).parameters)[3:-1]
            hint = did_you_mean(name, known)
            raise TypeError(f"policy_kwargs has no option '{name}'.{NO_EXTRACTOR if 'extractor' in name else hint}")
        super().__init__(
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
            squash_output=isinstance(action_space, spaces.Box),
        )
        #: The arguments with their defaults filled in.
        self.arguments: dict[str, Any] = {
            "net_arch": net_arch,
            "activation_fn": activation_fn,
            "goal_input": goal_input,
            "n_critics": n_critics,
            "critic_layer_norm": critic_layer_norm,
            "actor_kind": actor_kind,
            "target_actor": target_actor,
            "optimizer_class": optimizer_class,
            "optimizer_kwargs": optimizer_kwargs,
        }
        added = {"standardise_all": standardise_all, "features": features, "acting": acting, "objects": objects}
        self.arguments |= {name: value for name, value in added.items() if value}
        self.arguments |= {"chunk_size": chunk_size} if chunk_size > 1 else {}
        self.arguments |= {"critic_kind": critic_kind, "critic_kwargs": critic_kwargs} if critic_kind != "q" else {}
        self.actor_arch, self.critic_arch = (
            (net_arch["pi"], net_arch["qf"]) if isinstance(net_arch, Mapping) else (net_arch, net_arch)
        )
        self.activation_fn, self.planner = activation_fn, None if graph is None else Planner(graph)
        self.chunk_size, self.n_actions = chunk_size, chunk_size * spaces.flatdim(action_space)
        if picture_encoder == KEYPOINTS:
            picture_config = {"max_side": picture_size, "twins": (acting or {}).get("twins", {}), **(picture_config or {})}
        self.picture_encoder = picture_encoder_for(observation_space, str(picture_encoder), picture_config)
        self.inputs = self.picture_encoder.inputs if self.picture_encoder else inputs_for(observation_space)
        if self.picture_encoder is not None:
            self.arguments |= {"picture_encoder": str(picture_encoder), "picture_config": self.picture_encoder.config}
        encoded_space = self.picture_encoder.feature_space if self.picture_encoder else observation_space
        self.objects = planner_in(objects) if objects else None
        encoder = (
            partial(SkillEncoder, self.objects, SkillInputs(**objects["inputs"])) if objects and self.objects else InputEncoder
        )
        self.encoder = encoder(encoded_space, goal_input, standardise_all=standardise_all, **features or {})
        check_size([self.encoder.n_inputs + self.n_actions, *self.critic_arch, 1], n_critics)
        self.actor = self._make_actor(ACTORS["categorical" if isinstance(action_space, spaces.Discrete) else actor_kind])
        layers = self.critic_arch, activation_fn, n_critics, critic_layer_norm
        self.critic = CRITICS[critic_kind](self.encoder, self.n_actions, *layers, **critic_kwargs or {})
        self.critic_target = self._target_of(self.critic)
        if target_actor:
            self.actor_target = self._target_of(self.actor)
        self._pipelines: dict[str, tuple[Planner | None, Pipeline]] = {}
        self.register_load_state_dict_post_hook(_forget_pipelines)

    def _make_actor(self, kind: type[Actor]) -> Actor:
        return kind(self.encoder, self.n_actions, self.actor_arch, self.activation_fn)

    def _target_of(self, network: nn.Module) -> Any:
        return copy.deepcopy(network, memo={id(self.encoder): self.encoder}).requires_grad_(False)

    def make_optimizer(self, network: nn.Module, learning_rate: float) -> th.optim.Optimizer:
        """Return an optimiser of the policy's kind for ``network``."""
        kind: Any = QuickAdam if self.optimizer_class is th.optim.Adam else self.optimizer_class
        return kind(network.parameters(), **self.optimizer_kwargs | {"lr": learning_rate})

    def obs_to_tensor(self, observation: Any) -> tuple[PyTorchObs, bool]:
        """Return the observation as float32 tensors with features for pictures, and whether it was a batch."""
        if self.picture_encoder is not None:
            return self.picture_encoder.observed(observation)
        arrays, is_batch = self.inputs(observation)
        return self._tensors(arrays), is_batch

    def _tensors(self, arrays: Arrays) -> TensorDict:
        device = self.encoder.mean.device
        return {key: th.as_tensor(rows, device=device) for key, rows in arrays.items()}

    def forward(self, observation: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        """Return actions in [-1, 1], or discrete ones."""
        return self._predict(observation, deterministic)

    @property
    def acting(self) -> Mapping[str, Any]:
        """What the stages need of the agent's settings and data."""
        return self.arguments.get("acting", {})

    def configure_acting(self, **changes: Any) -> None:
        """Change entries of ``acting``. If the stages cannot be built with them, nothing changes."""
        before, self.arguments["acting"], self._pipelines = self.acting, {**self.acting, **changes}, {}
        try:
            pipeline = self.pipeline()
            if before.get("out_of_range") != "hold":  # a model that was saved so must still open
                check_can_hold(pipeline.stages)
        except ValueError:
            self.arguments["acting"], self._pipelines = before, {}
            raise

    def pipeline(self, default_response: str = "warn") -> Pipeline:
        """
        Return the stages from an observation to an action.

        :param default_response: To far inputs, where the setting ``out_of_range`` is ``"auto"``.
        """
        response = default_response if (own := self.acting.get("out_of_range", "auto")) == "auto" else own
        if response not in self._pipelines or self._pipelines[response][0] is not self.planner:
            self._pipelines[response] = self.planner, self._new_pipeline(response)
        return self._pipelines[response][1]

    @property
    def n_played(self) -> int:
        """How many actions of a chunk are used."""
        return min(self.acting.get("n_action_steps") or self.chunk_size, self.chunk_size)

    def holds(self) -> list[str]:
        """Return what holds each action still. There is nothing for discrete actions."""
        acting, space = self.acting, self.action_space
        if "holds" in acting or not isinstance(space, spaces.Box):
            return acting.get("holds", [])
        targets = targets_from(acting["targets"]) if "targets" in acting else None
        labels = acting.get("names", {}), acting.get("units", {})
        return holds_without_data(space.low, space.high, targets, self.encoder.sizes[self.encoder.state_key], *labels)

    def _new_pipeline(self, response: str) -> Pipeline:
        chunk_shape, history = (self.chunk_size, *(self.action_space.shape or ())), self.encoder.history
        acting, targets, n_played = self.acting, self.acting.get("targets"), self.n_played
        ranges = guarded_ranges(self.encoder, acting, self.inputs.pictures)
        lows, highs = ({key: pair[end] for key, pair in ranges.items()} for end in (0, 1))
        state_key, goal_stages = self.encoder.state_key, self._goal_stages()
        has_other_readers = goal_stages or (history and state_key in self.inputs.pictures)
        found: list[Stage | None] = [
            RangeGuard(lows, highs, response) if lows else None,
            ColourGuard({key: np.array(pair) for key, pair in acting["redness"].items()}) if "redness" in acting else None,
            None
            if self.picture_encoder is None
            else stages.PictureFeatures(self.inputs.pictures, 1 if has_other_readers else n_played),
            stages.History(history, state_key) if history else None,
            *goal_stages,
            stages.Actor(chunk_shape, n_played),
            self.decoder(),
            ChunkPlayer(n_played),
            Release([skill.release for skill in objects.skills]) if (objects := self._objects_in_use()) else None,
            LeadLimit(targets_from(targets), np.array(targets["max_leads"])) if targets else None,
        ]
        guarded = with_guards([one for one in found if one is not None], response, acting.get("max_lead"), self.holds())
        inputs = replace(self.inputs, **{name: acting.get(name, {}) for name in ("names", "goals", "twins")})
        sizes = self.encoder.sizes
        n_targets = 0 if self.objects is None else sizes["desired_goal"] + len(self.objects.columns)
        return Pipeline(inputs, guarded, chunk_shape, (history, sizes[state_key]), n_targets)

    def decoder(self) -> ActionDecoder | None:
        """Return the stage that turns the actor's outputs into actions, or None if actions are discrete."""
        if not isinstance(space := self.action_space, spaces.Box):
            return None
        if not (acting := self.acting).get("relative_actions"):
            return ActionDecoder(space.low, space.high)
        return ActionDecoder(space.low, space.high, targets_from(acting["targets"]), np.array(acting["targets"]["scales"]))

    def _objects_in_use(self) -> ObjectPlanner | None:
        return self.objects if self.acting.get("uses_skills", True) else None

    def _goal_stages(self) -> list[Stage]:
        if (objects := self._objects_in_use()) is not None:
            return [Skills(objects)]
        return [] if self.planner is None else [stages.Waypoints(self.planner)]

    def networks(self, deterministic: bool = True) -> dict[str, TorchNetwork]:
        """Return the networks that the stages call, by name."""
        act = self._predict if self.chunk_size == 1 else self._chunks
        networks: dict[str, TorchNetwork] = {"actor": lambda observation: [act(observation, deterministic)]}
        if (encoder := self.picture_encoder) is not None:
            networks["pictures"] = lambda pictures: list(encoder.each(pictures).values())
        return networks

    @th.no_grad()
    def predict(
        self,
        observation: Any,
        state: State | None = NO_STATE,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        default_response: str = "warn",
    ) -> tuple[np.ndarray, State | None]:
        """
        As in SB3. If the policy needs its ``state``, a second call in a row that leaves it out is refused.

        :param default_response: See :meth:`pipeline`. Simulators call the policy itself, so here it is to warn.
        """
        self.set_training_mode(False)
        pipeline, readings = self.pipeline(default_response), None
        if state is NO_STATE and (episode_start is None or not np.all(episode_start)) and (kept := self._kept_in_state()):
            readings = {key: rows for key, rows in pipeline.inputs(observation)[0].items() if key not in self.inputs.goal_keys}
            if self._stateless_readings is not None and _has_moved(self._stateless_readings, readings):
                raise ObservationError(
                    f"This model keeps {kept} in predict's state, which was not passed back. Begin each episode with "
                    "state = None, and call action, state = model.predict(observation, state)."
                )
        networks = {name: partial(self._run, network) for name, network in self.networks(deterministic).items()}
        result = pipeline(networks, observation, state or None, episode_start)
        if readings is not self._stateless_readings:
            self._stateless_readings = readings
        return result

    def _kept_in_state(self) -> str:
        """What the policy would act otherwise without. A graph planner needs nothing: it plans anew at each step."""
        kept = {
            "its earlier observations": self.encoder.history,
            "the rest of its chunk of actions": self.n_played > 1,
            "the skill in use": self._objects_in_use(),
        }
        return " and ".join(name for name, is_kept in kept.items() if is_kept)

    def _run(self, network: TorchNetwork, arrays: Arrays) -> list[np.ndarray]:
        return [output.cpu().numpy() for output in network(self._tensors(arrays))]

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        chunks = self._chunks(observation, deterministic)
        return chunks if self.chunk_size == 1 else chunks[:, : self.n_actions // self.chunk_size]

    def _chunks(self, observation: Any, deterministic: bool) -> th.Tensor:
        inputs = self._inputs_of(self.picture_encoder(observation) if self.picture_encoder else observation)
        noise = None if deterministic else th.randn(len(inputs), self.n_actions, device=inputs.device)
        actions = self.actor(inputs) if noise is None else self.actor.sample(inputs, noise)
        return actions.argmax(dim=1) + int(space.start) if isinstance(space := self.action_space, spaces.Discrete) else actions

    def _inputs_of(self, observation: TensorDict) -> th.Tensor:
        return self.actor_inputs(self.encoder(observation))

    def actor_inputs(self, inputs: th.Tensor) -> th.Tensor:
        """Return what the actor is given, for an encoded state and goal."""
        return inputs

    def set_training_mode(self, mode: bool) -> None:
        if mode != self.training:  # predict() asks at every step, and walking the modules costs more than the actor
            self.train(mode)

    def save(self, path: Source) -> None:
        """Save the policy without its agent, as plain data."""
        arguments = {"observation_space": self.observation_space, "action_space": self.action_space} | self.arguments
        save_policy(path, arguments | ({"graph": self.planner.graph} if self.planner else {}), self.state_dict())

    @classmethod
    def load(cls, path: Source, device: th.device | str = "auto") -> Self:
        """Load what :meth:`save` wrote."""
        arguments, weights = read_policy(path, get_device(device))
        policy = cls(lr_schedule=cls._dummy_schedule, **arguments).to(get_device(device))
        policy.load_state_dict(weights)
        return policy


def _has_moved(before: Arrays, now: Arrays) -> bool:
    """Whether as many envs as before now have other readings."""
    is_same_batch = len(before["observation"]) == len(now["observation"])
    return is_same_batch and not all(np.array_equal(before[key], rows) for key, rows in now.items())


def _forget_pipelines(policy: Any, *__: Any) -> None:
    """The range guard depends on the input statistics, which come with the weights."""
    policy._pipelines = {}


class HierarchicalPolicy(GoalPolicy):
    """HIQL's policy: a high-level actor proposes a subgoal, as a code of the critic's, and the actor moves towards it."""

    critic: SubgoalCritic

    def __init__(self, *args: Any, critic_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> None:
        kwargs.update(critic_kind="subgoal", critic_kwargs={"latent_size": CODE_SIZE} | (critic_kwargs or {}))
        super().__init__(*args, **kwargs)
        self.high_actor = mlp(self.encoder.n_inputs, self.actor_arch, self.critic.latent_size, self.activation_fn)

    def _make_actor(self, kind: type[Actor]) -> Actor:
        n_inputs = self.encoder.n_state_inputs + self.arguments["critic_kwargs"]["latent_size"]
        return kind(self.encoder, self.n_actions, self.actor_arch, self.activation_fn, n_inputs)

    def _goal_stages(self) -> list[Stage]:
        return [*super()._goal_stages(), stages.Subgoals()]

    def networks(self, deterministic: bool = True) -> dict[str, TorchNetwork]:
        return super().networks(deterministic) | {"subgoal": lambda rows: [on_sphere(self.high_actor(self.encoder(rows)))]}

    def _inputs_of(self, observation: TensorDict) -> th.Tensor:
        if "subgoal" in observation:
            return self.critic.with_code(self.encoder(observation), observation["subgoal"])
        return super()._inputs_of(observation)

    def actor_inputs(self, inputs: th.Tensor) -> th.Tensor:
        return self.critic.with_code(inputs, on_sphere(self.high_actor(inputs)))
