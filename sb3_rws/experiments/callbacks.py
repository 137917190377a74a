"""Shows how well the policy does while it trains."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback

from sb3_rws.data.loading import DatasetSource
from sb3_rws.experiments.estimates import ScoreEstimate, estimate_score
from sb3_rws.experiments.evaluation import evaluate
from sb3_rws.files import PathLike

# Apart from the test seeds, so that watching a run does not spend them.
VALIDATION_SEED = 500_000


class ScoreCallback(BaseCallback):
    """
    Logs ``eval/score`` and ``eval/final_success_rate``, always on the same episodes. The second is also logged as
    ``eval/success_rate``, unless an ``EvalCallback`` of the same run has that key.

    :param env: An env id, or an env other than the model's own.
    :param every: Gradient steps between two evaluations.
    :param n_episodes: Episodes per evaluation.
    """

    def __init__(self, env: str | gym.Env[Any, Any], every: int = 5000, n_episodes: int = 20) -> None:
        super().__init__()
        if every < 1:
            raise ValueError(f"every must be at least 1, not {every}")
        self.env, self.every, self.n_episodes = env, every, n_episodes
        #: The step and the mean score of each evaluation.
        self.history: list[tuple[int, float]] = []

    def _on_training_start(self) -> None:
        self._last_evaluated = self.num_timesteps

    def go_on_from(self, history: list[tuple[int, float]]) -> None:
        """Keep the beat of an earlier part of the same run. Call it once training has started."""
        self.history, self._last_evaluated = history, history[-1][0] if history else 0

    def _on_step(self) -> bool:
        if self.num_timesteps - self._last_evaluated >= self.every:
            self._last_evaluated = self.num_timesteps
            result = evaluate(self.model, self.env, self.n_episodes, VALIDATION_SEED)
            self.history.append((self.num_timesteps, result.score.mean))
            self.logger.record("eval/score", result.score.mean)
            self.logger.record("eval/final_success_rate", result.success_rate.mean)
            if not _holds_eval_callback(self.locals.get("callback")):
                self.logger.record("eval/success_rate", result.success_rate.mean)
            self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
            self.logger.dump(self.num_timesteps)
        return True


def _holds_eval_callback(callback: Any) -> bool:
    inner = [*getattr(callback, "callbacks", ()), *filter(None, [getattr(callback, "callback", None)])]
    return isinstance(callback, EvalCallback) or any(map(_holds_eval_callback, inner))


class EstimateCallback(BaseCallback):
    """
    Keeps the checkpoint that :func:`estimate_score` trusts and rates highest, and logs ``eval/estimate``.
    As long as it trusts none, it keeps the latest.

    :param path: The model file to keep.
    :param every: Steps between two estimates. The last step gets one too.
    :param dataset: By default, the model's.
    :param options: For :func:`estimate_score`.
    """

    def __init__(self, path: PathLike, every: int = 5000, dataset: DatasetSource | None = None, **options: Any) -> None:
        super().__init__()
        if every < 1:
            raise ValueError(f"every must be at least 1, not {every}")
        self.path, self.every, self.dataset, self.options = path, every, dataset, options
        #: The step and the result of each estimate.
        self.history: list[tuple[int, ScoreEstimate]] = []

    @property
    def best(self) -> tuple[int, ScoreEstimate] | None:
        """The entry of the history that is kept. Of equal scores, the later."""
        trusted = [entry for entry in self.history if entry[1].trusted]
        return max(reversed(trusted), key=lambda entry: entry[1].score) if trusted else next(reversed(self.history), None)

    def _on_training_start(self) -> None:
        """The model carries the history, so that a resumed run does not replace a better checkpoint."""
        saved = getattr(self.model, "estimates_so_far", []) if self.num_timesteps else []
        self.history = [(step, ScoreEstimate(score, tuple(interval), *verdict)) for step, score, interval, *verdict in saved]

    def _on_step(self) -> bool:
        if self.num_timesteps - self._last_step >= self.every:
            self._estimate()
        return True

    def _on_training_end(self) -> None:
        if self.num_timesteps > self._last_step:
            self._estimate()

    @property
    def _last_step(self) -> int:
        return self.history[-1][0] if self.history else 0

    def _estimate(self) -> None:
        estimate = estimate_score(self.model, self.dataset or vars(self.model)["dataset"], **self.options)
        self.history.append((self.num_timesteps, estimate))
        vars(self.model)["estimates_so_far"] = [(step, *astuple(one)) for step, one in self.history]
        self.logger.record("eval/estimate", estimate.score)
        self.logger.record("eval/estimate_is_trusted", estimate.trusted)
        self.logger.dump(self.num_timesteps)
        if self.best is self.history[-1]:
            self.model.save(Path(self.path))
