"""SB3's ``learn``, for training that never steps the env."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Annotated, Self

import torch as th
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.utils import configure_logger

from sb3_rws.core.compiling.steps import CompiledSteps
from sb3_rws.core.interrupts import deferred_interrupt
from sb3_rws.core.step import Learner
from sb3_rws.core.threads import threads_for
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.buffer import RWSReplayBuffer
from sb3_rws.settings import Before, Count, FlagOrAuto, one_of, or_none

# Reading a loss makes the host wait for a GPU, so there it is done only now and then.
GPU_CHECK_INTERVAL = 100
#: From so many steps, compiling pays.
LONG_RUN = 10_000
LEAST_SHARE_OF_RATE = 0.05


class TrainingDivergedError(ValueError):
    """A loss or a weight is NaN or infinite. As a ValueError, it prunes the trial in the Zoo's ``-optimize``."""


class OfflineLoop(Learner):
    """Counts gradient steps as timesteps, and drives the callbacks and the logger by them."""

    batch_size: Count = 256
    rate_half_life: Annotated[int | None, or_none(Count), Before(None)] = None
    compile: FlagOrAuto = "auto"
    product_dtype: Annotated[str, one_of("float32", "bfloat16"), Before("float32")] = "float32"

    #: Once compiled, a model stays so, which keeps a resumed run exact.
    is_compiled = False
    _compiled_steps: CompiledSteps | None = None
    _last_rate = 0.0
    _n_weights: int
    _recent_losses: dict[str, deque[th.Tensor]]

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1000,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """
        Train on the dataset. The env is neither reset nor stepped.

        :param total_timesteps: The number of gradient steps.
        :param callback: Called after each step; as elsewhere in SB3, after every n steps on a ``VecEnv`` of n envs.
        :param log_interval: Gradient steps between two entries in the log, or None for no log.
        :param tb_log_name: The run's name in TensorBoard. By default, the class's name.
        :param reset_num_timesteps: Start the step count, the log and the learning-rate schedule again.
        :param progress_bar: Show SB3's progress bar.
        """
        total_timesteps, callback = self._setup_learn(
            int(total_timesteps), callback, reset_num_timesteps, tb_log_name or type(self).__name__, progress_bar
        )
        callback.on_training_start(locals(), globals())
        logged_at = self.num_timesteps
        self.is_compiled |= self.compile == "auto" and total_timesteps - self.num_timesteps >= LONG_RUN
        with deferred_interrupt() as interrupt, threads_for(self._work):
            while self.num_timesteps < total_timesteps and not interrupt.is_set():
                gradient_steps = min(self.n_envs, total_timesteps - self.num_timesteps)
                callback.on_rollout_start()
                self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
                self.train(gradient_steps, self.batch_size)
                self.num_timesteps += gradient_steps
                if log_interval and (self.num_timesteps - logged_at >= log_interval or self.num_timesteps == total_timesteps):
                    logged_at = self.num_timesteps
                    self.dump_logs()
                callback.update_locals(locals())
                goes_on = callback.on_step()
                callback.on_rollout_end()
                if not goes_on:
                    break
        self._check_losses()
        if not log_interval:
            self._diagnostics()  # for its warnings
        self._finish_learning()
        callback.on_training_end()
        return self

    def _finish_learning(self) -> None:
        pass

    def train(self, gradient_steps: int, batch_size: int | None = None, learning_rate: float | None = None) -> None:
        """Take gradient steps, without callbacks or logging, by default at the scheduled rate."""
        buffer = self._buffer()
        self.policy.set_training_mode(True)
        step = self._step_function()
        with threads_for(self._work):
            for _ in range(gradient_steps):
                self._last_rate = self._current_rate() if learning_rate is None else learning_rate
                for optimizer in self._optimizers.values():
                    optimizer.param_groups[0]["lr"] = self._last_rate
                batch = buffer.stream.batch(self._n_updates, buffer.n_rows_for(batch_size or self.batch_size))
                self._n_updates += 1
                self._note_losses(step(batch, self.due_at(self._n_updates)))

    def _current_rate(self) -> float:
        """The half-life counts all updates ever made, so it needs no end to be known, and a resumed run stays exact."""
        decay = 1 if self.rate_half_life is None else max(0.5 ** (self._n_updates / self.rate_half_life), LEAST_SHARE_OF_RATE)
        return decay * self.lr_schedule(self._current_progress_remaining)

    def _step_function(self) -> Callable[[Batch, frozenset[str]], dict[str, th.Tensor]]:
        is_needed = self.is_compiled or self.product_dtype != "float32"
        self.is_compiled = is_needed if self.compile == "auto" else bool(self.compile)
        if not self.is_compiled:
            return self.gradient_step
        self._compiled_steps = self._compiled_steps or CompiledSteps(self)
        return self._compiled_steps

    @property
    def _work(self) -> int:
        return self.batch_size * self._n_weights

    def _buffer(self) -> RWSReplayBuffer:
        raise NotImplementedError

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        self.start_time = time.time_ns()
        self.ep_info_buffer, self.ep_success_buffer = (deque(maxlen=self._stats_window_size) for _ in range(2))
        if reset_num_timesteps:
            self.num_timesteps = 0
        self._num_timesteps_at_start = self.num_timesteps
        self._total_timesteps = self.num_timesteps + total_timesteps
        if not self._custom_logger:
            self._logger = configure_logger(self.verbose, self.tensorboard_log, tb_log_name, reset_num_timesteps)
        return self._total_timesteps, self._init_callback(callback, progress_bar)

    def dump_logs(self) -> None:
        """Write the recent mean of each loss, the weighting's figures and the speed."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        for name, losses in self._recent_losses.items():
            self.logger.record(f"train/{name}_loss", float(th.stack(list(losses)).mean()))
        for key, value in self._diagnostics().items():
            self.logger.record(key, value)
        self.logger.record("train/learning_rate", self._last_rate)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def _diagnostics(self) -> dict[str, float]:
        return {}

    def _note_losses(self, losses: dict[str, th.Tensor]) -> None:
        for name, loss in losses.items():
            if name not in self._recent_losses:
                self._recent_losses[name] = deque(maxlen=self._stats_window_size)
            self._recent_losses[name].append(loss)
        if self.device.type == "cpu" or self._n_updates % GPU_CHECK_INTERVAL == 0:
            self._check_losses()

    def _check_losses(self) -> None:
        for name, losses in self._recent_losses.items():
            if not math.isfinite(losses[-1]):
                raise TrainingDivergedError(
                    f"Training diverged: the {name} loss is {float(losses[-1])} at update {self._n_updates}. "
                    "Saved checkpoints are untouched. Try a lower learning_rate."
                )
