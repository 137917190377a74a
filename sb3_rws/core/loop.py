"""The one training loop, which drives SB3's callbacks and logger for ``learn`` and ``fine_tune`` alike."""

import math
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from typing import Any

import torch as th
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_rws.core.interrupts import deferred_interrupt
from sb3_rws.core.threads import threads_for
from sb3_rws.settings import MAX_COUNT

# Reading a loss makes the host wait for a GPU, so there it is done only now and then.
GPU_CHECK_INTERVAL = 1000
#: From so many steps, compiling pays.
LONG_RUN = 10_000
LEAST_SHARE_OF_RATE = 0.05

#: Each turn trains and advances ``num_timesteps``, and yields its variables for the callbacks' ``locals``.
Turns = Generator[dict[str, Any], None, None]


class TrainingDivergedError(ValueError):
    """A loss or a weight is NaN or infinite. As a ValueError, it prunes the trial in the Zoo's ``-optimize``."""


def run(
    model: Any,
    turns: Turns,
    total_timesteps: int,
    callback: MaybeCallback,
    log_interval: int | None,
    tb_log_name: str | None,
    reset_num_timesteps: bool,
    progress_bar: bool,
    updates_per_step: float = 1.0,
) -> None:
    """Take turns until the steps are done, a callback says to stop, or Ctrl-C is pressed."""
    if not 0 <= total_timesteps * max(updates_per_step, 1) <= MAX_COUNT:
        raise ValueError(f"A run takes from 0 steps up to the limit of {MAX_COUNT:,}, not {total_timesteps}")
    model.is_compiled |= model.compile == "auto" and total_timesteps * updates_per_step >= LONG_RUN
    total_timesteps, calls = model._setup_learn(
        int(total_timesteps), callback, reset_num_timesteps, tb_log_name or type(model).__name__, progress_bar
    )
    calls.on_training_start(locals() | {"self": model, "callback": calls}, globals())
    logged_at = model.num_timesteps
    with deferred_interrupt() as interrupt, threads_for(model.work_per_step), model.derived.training(), closing(turns):
        while model.num_timesteps < total_timesteps and not interrupt.is_set():
            calls.on_rollout_start()
            calls.update_locals(next(turns))
            if log_interval and (model.num_timesteps - logged_at >= log_interval or model.num_timesteps >= total_timesteps):
                logged_at = model.num_timesteps
                model.dump_logs()
            goes_on = calls.on_step()
            calls.on_rollout_end()
            if not goes_on:
                break
    check_losses(model._recent_losses, model._n_updates)
    if not log_interval:
        model.diagnostics()  # for its warnings
    model.refresh_graph()
    calls.on_training_end()


def offline_turns(model: Any) -> Turns:
    """Take a gradient step for each env, as SB3's callbacks expect of a turn."""
    while True:
        gradient_steps = min(model.n_envs, model._total_timesteps - model.num_timesteps)
        model._update_current_progress_remaining(model.num_timesteps, model._total_timesteps)
        model.train(gradient_steps, model.batch_size)
        model.num_timesteps += gradient_steps
        yield {"gradient_steps": gradient_steps}


def decay(n_updates: int, half_life: int | None) -> float:
    """Return the factor on the learning rate. It counts all updates ever made, so a resumed run stays exact."""
    return 1 if half_life is None else max(0.5 ** (n_updates / half_life), LEAST_SHARE_OF_RATE)


def check_losses(recent: Mapping[str, Sequence[th.Tensor]], n_updates: int) -> None:
    """Raise if the latest value of a loss is not finite."""
    for name, losses in recent.items():
        if not math.isfinite(losses[-1]):
            raise TrainingDivergedError(
                f"Training diverged: the {name} loss is {float(losses[-1])} at update {n_updates}. "
                "Saved checkpoints are untouched. Try a lower learning_rate."
            )
