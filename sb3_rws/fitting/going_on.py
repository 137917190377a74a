"""Lets a saved model go on with other data, whose actions may be wider than its own."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_rws.acting.actions import ActionDecoder
from sb3_rws.acting.guards import FAR, widths_of
from sb3_rws.acting.symmetry import FrameActions
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.columns import Columns
from sb3_rws.core.model_files.loading import OtherWeightingWarning
from sb3_rws.data import GoalDataset
from sb3_rws.envs.offline import OfflineEnv
from sb3_rws.envs.spaces import action_bounds, inputs_for
from sb3_rws.features.robot.feature import Robot
from sb3_rws.features.robot.new_data import check_new_data
from sb3_rws.networks.optimizers import QuickAdam, descend

N_STEPS, LEARNING_RATE = 1000, 5e-4
#: Where each batch costs a pass through a picture encoder, so many are drawn, and used in turn.
N_ENCODED_BATCHES = 25


def in_the_terms_of(model: OfflineAlgorithm, dataset: GoalDataset) -> GoalDataset:
    """Return ``dataset`` with its columns in the model's order. Raise if the model could not learn from it."""
    dataset = model.features[Columns].matched(dataset)
    check_new_data(model.policy, model.features[Robot].ranges, dataset)
    return dataset


def bounds_for(model: OfflineAlgorithm, dataset: GoalDataset) -> list[np.ndarray]:
    """Return the model's action bounds, widened to take in the dataset's actions. Raise if those lie far outside."""
    (low, high), actions = action_bounds(model.action_space), dataset["action"]
    if len(low) != actions.shape[1]:
        raise ValueError(f"The model has {len(low)} actions, but the data has {actions.shape[1]}")
    reach = FAR * widths_of(low, high)
    for column in np.flatnonzero(((actions < low - reach) | (actions > high + reach)).any(axis=0))[:1]:
        before = f"far outside the model's bounds of {low[column]:.4g} to {high[column]:.4g}. Are the units the same?"
        if high[column] - low[column] < 2e-4 * max(abs(low[column]), 1e-2):
            before = f"and was always {low[column]:.4g} in the model's data."
        raise ValueError(
            f"{dataset.column_name('action', column)} runs from {actions[:, column].min():.4g} to "
            f"{actions[:, column].max():.4g}, {before} If such commands are sound, give --action-bounds."
        )
    return [np.minimum(low, actions.min(axis=0)), np.maximum(high, actions.max(axis=0))]


def going_on(path: Any, earlier: OfflineAlgorithm, env: OfflineEnv, **settings: Any) -> OfflineAlgorithm:
    """Return the model at ``path``, which is ``earlier``, set up to learn in ``env`` from the start of its schedule."""
    if earlier.has_discrete_actions and earlier.action_space != env.action_space:
        raise ValueError(f"The model's actions are {earlier.action_space}, but the data's are {env.action_space}")
    taken, shapes = (inputs_for(one.observation_space).shapes for one in (earlier, env))
    if shapes != taken:
        unknown = " ".join(sorted(shapes.keys() - taken.keys()))
        remedy = f". To do without what it does not take, pass --leave-out {unknown}" * bool(unknown)
        raise ValueError(f"The model takes {taken}, but the data has {shapes}{remedy}")
    changes = {"action_space": env.action_space, "has_offline_spaces": True}
    with warnings.catch_warnings(action="ignore", category=OtherWeightingWarning):  # the caller has chosen it
        model = type(earlier).load(path, env, custom_objects=changes, **settings)
    model.features[Robot].widen_targets(env.dataset, model)
    model.goal_radius, model.dataset_record, model.run_records = env.goal_radius, None, {}
    model.num_timesteps = model.trainer.n_updates = 0
    model.set_random_seed(model.seed)
    model.train(0)
    if isinstance(env.action_space, spaces.Box):
        _keep_its_actions(model, earlier)
    return model


def _keep_its_actions(model: OfflineAlgorithm, earlier: OfflineAlgorithm) -> None:
    """Under wider bounds the same output means another action, so the actor learns to give the earlier ones again."""
    before, now = (one.policy.pipeline().stage_of(ActionDecoder) for one in (earlier, model))
    bounds = before.low, before.high, now.low, now.high
    ends = [np.tile(bound.ravel().astype(float), (model.chunk_size, 1)) for bound in bounds]
    if before.relative is not None and before.scales is not None and now.scales is not None:
        for end, leads in zip(ends, (-before.scales, before.scales, -now.scales, now.scales), strict=True):
            end[:, before.relative.actions] = leads
    if (frames := [one.policy.pipeline().stage_of(FrameActions) for one in (earlier, model)])[0] is not None:
        turns = frames[0].motion.turns != 0
        for end, radii in zip(ends, (sign * frame.radii for frame in frames for sign in (-1, 1)), strict=True):
            end[:, turns] = radii[:, turns]
    low, high, new_low, new_high = (th.tensor(end.ravel(), dtype=th.float32, device=model.device) for end in ends)
    if th.allclose(low, new_low) and th.allclose(high, new_high):
        return
    optimizer, stream = QuickAdam(model.actor.parameters(), LEARNING_RATE), model.training_data.buffer().stream

    @lru_cache(N_ENCODED_BATCHES)
    @th.no_grad()
    def example(number: int) -> tuple[th.Tensor, th.Tensor]:
        inputs = model.policy.actor_inputs(stream.batch(number, model.batch_size).joined(model.policy.encoder).inputs)
        return inputs, 2 * (low + (earlier.actor(inputs) + 1) / 2 * (high - low) - new_low) / (new_high - new_low) - 1

    print("The new actions are wider, so the actor first learns to give its earlier ones within the new bounds.", flush=True)
    for step in range(N_STEPS):
        inputs, wanted = example(step if stream.table.source.is_constant else step % N_ENCODED_BATCHES)
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / N_STEPS)
        descend(optimizer, (model.actor(inputs) - wanted).abs().mean())
    if hasattr(model, "actor_target"):
        model.actor_target.load_state_dict(model.actor.state_dict())
