"""Takes a learner's gradient steps: draws each batch, sets the learning rates, and keeps the latest losses."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch as th

from sb3_rws.core.compiling.steps import CompiledSteps
from sb3_rws.core.feature import Features
from sb3_rws.core.learner import Learner
from sb3_rws.core.threads import threads_for
from sb3_rws.core.training_data import TrainingData
from sb3_rws.envs.records import going_on_in
from sb3_rws.networks.products import has_bfloat16
from sb3_rws.sampling.device_rows import takes_fast_path
from sb3_rws.sampling.stream import BatchStream, Slot
from sb3_rws.settings import MAX_COUNT

# Reading a loss makes the host wait for a GPU, so there it is done only now and then.
GPU_CHECK_INTERVAL = 1000
#: From so many steps, compiling pays. A GPU replays an uncompiled step too, so there it gains less.
LONG_RUN, LONG_RUN_ON_GPU = 10_000, 100_000
LEAST_SHARE_OF_RATE = 0.05


class TrainingDivergedError(ValueError):
    """A loss or a weight is NaN or infinite. As a ValueError, it prunes the trial in the Zoo's ``-optimize``."""


class Trainer:
    """Trains ``learner`` on ``data``."""

    def __init__(self, learner: Learner, data: TrainingData) -> None:
        self.learner, self.data = learner, data
        self.n_updates, self.last_rate, self.window = 0, 0.0, 100
        #: Once compiled, a model stays so, which keeps a resumed run exact.
        self.is_compiled = False
        #: The last ``window`` values of each network's loss, and of each figure that a loss logs as ``train/<name>``.
        self.recent: dict[str, deque[th.Tensor]] = {}
        self._steps: CompiledSteps | None = None
        self._is_running = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": None, "_is_running": False}

    def choose_dtype(self) -> None:
        """Let a new model multiply in bfloat16 if that is fast here."""
        self.learner.auto_dtype = "bfloat16" if has_bfloat16(self.learner.device) else "float32"

    def prepare(self, n_steps: float, updates_per_step: float) -> None:
        """Check that a run of this length can start, and decide whether to compile it."""
        learner = self.learner
        if not 0 <= n_steps * max(updates_per_step, 1) <= MAX_COUNT:
            raise ValueError(f"A run takes from 0 steps up to the limit of {MAX_COUNT:,}, not {n_steps}")
        learner.check_settings()
        long_run = LONG_RUN_ON_GPU if takes_fast_path(learner.device) else LONG_RUN
        self.is_compiled |= learner.compile == "auto" and n_steps * updates_per_step >= long_run
        source = self.data.buffer().table.source
        self.data.env_record = going_on_in(self.data.get_env(), self.data.env_record)
        if learner.product_dtype == "auto" and learner.auto_dtype == "bfloat16" and not has_bfloat16(learner.device):
            learner.auto_dtype = "float32"
            if self.is_compiled or source.multiplications:
                warnings.warn("The model has learned in bfloat16, which is slow here, so it goes on in float32.", stacklevel=4)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Look for edits by hand and choose the number of threads once, and not again at each of the block's steps."""
        if self._is_running:
            yield
            return
        learner = self.learner
        self.data.notice_edits()
        work = learner.batch_size * (learner.n_weights + self.data.buffer().table.source.multiplications)
        with threads_for(work if learner.device.type == "cpu" else 0):
            self._is_running = True
            try:
                yield
            finally:
                self._is_running = False

    def train(self, n_steps: int, batch_size: int, learning_rate: float, decays: bool) -> None:
        """Take gradient steps. The rate ``decays`` with all updates ever made, so that a resumed run stays exact."""
        learner = self.learner
        learner.policy.set_training_mode(True)
        with self.running():
            buffer, self._steps = self.data.buffer(), self._steps or CompiledSteps(learner)
            is_needed = self.is_compiled or learner.product_dtype == "bfloat16"
            self.is_compiled = is_needed if learner.compile == "auto" else bool(learner.compile)
            updates = learner.network_updates()
            own_rates = {one.network: one.learning_rate for one in updates if one.learning_rate is not None}
            if n_steps and not self.n_updates:
                self._warm_up_weighting(buffer.stream, batch_size)
            half_life = learner.rate_half_life if decays else None
            for _ in range(n_steps):
                decay = max(0.5 ** (self.n_updates / half_life), LEAST_SHARE_OF_RATE) if half_life else 1
                self.last_rate = decay * learning_rate
                for name, optimizer in learner.optimizers.items():
                    optimizer.param_groups[0]["lr"] = own_rates.get(name, self.last_rate)
                slot, losses = self._next_slot(buffer.stream, buffer.n_rows_for(batch_size))
                self.n_updates += 1
                due = learner.due_at(self.n_updates, updates)
                is_usual = slot.block.rows.views.keys() == buffer.stream.usual_views.keys()
                # Only a new model looks in the cache, so that a resumed run goes on as it began.
                if self.n_updates == 1 and learner.compile == "auto" and is_usual and not self.is_compiled:
                    self.is_compiled = self._steps.is_cached(slot, due)
                for name, value in (losses | self._steps(slot, due, self.is_compiled and is_usual)).items():
                    self.recent.setdefault(name, deque(maxlen=self.window)).append(value)
                if learner.device.type == "cpu" or self.n_updates % GPU_CHECK_INTERVAL == 0:
                    self.check_losses()

    def _warm_up_weighting(self, stream: BatchStream, size: int) -> None:
        learner = self.learner
        if learner.weighting is not None and stream.table.source.is_constant:
            learner.weighting.warm_up(lambda k: stream.batch(k, size).joined(learner.policy.encoder), learner.q_value)

    def _next_slot(self, stream: BatchStream, size: int) -> tuple[Slot, dict[str, th.Tensor]]:
        for feature in () if stream.table.source.is_constant else self.learner.features:
            if (found := feature.training_batch(self.learner, stream, self.n_updates, size)) is not None:
                return Slot.of(found[0]), found[1]
        return stream.slot(self.n_updates, size), {}

    def refresh_features(self, checks_weights: bool = True) -> None:
        """Bring what follows from the weights and the data up to date, such as a planner's graph."""
        for feature in self.learner.features:
            feature.refresh(self, checks_weights)

    def accept_weights(self, saved: Features) -> None:
        """Tell each feature that the present weights belong with its like in ``saved``."""
        for feature, theirs in zip(self.learner.features, saved, strict=True):
            feature.accept_weights(self, theirs)

    def check_losses(self) -> None:
        """Raise if the latest value of a loss is not finite."""
        for name, values in self.recent.items():
            if "/" not in name and not math.isfinite(values[-1]):
                raise TrainingDivergedError(
                    f"Training diverged: the {name} loss is {float(values[-1])} at update {self.n_updates}. "
                    "Saved checkpoints are untouched. Try a lower learning_rate."
                )

    def means(self) -> dict[str, float]:
        """Return the mean of each loss and figure in ``recent``."""
        return {name: float(th.stack(list(values)).mean()) for name, values in self.recent.items()}
