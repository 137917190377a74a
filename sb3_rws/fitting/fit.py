"""From a dataset to a chosen checkpoint, with no simulator, in a run that can be killed and started again."""

import hashlib
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import get_device
from tqdm import tqdm

from sb3_rws.algorithms import OfflineAlgorithm
from sb3_rws.core.adapting import Choices, because
from sb3_rws.core.checkpoints import RunCheckpoints, checkpoint_of, steps_in
from sb3_rws.core.model_files.schema import MODEL_VERSION
from sb3_rws.core.trainer import LONG_RUN
from sb3_rws.data import DatasetError, GoalDataset
from sb3_rws.data.columns import columns_matching
from sb3_rws.envs.glitches import describe_glitch, glitches_in
from sb3_rws.envs.offline import OfflineEnv, Radius
from sb3_rws.features.pictures.feature import Pictures
from sb3_rws.features.progress.feature import Progress
from sb3_rws.features.symmetry.feature import Symmetry
from sb3_rws.files import check_writable
from sb3_rws.fitting.estimate_callback import EstimateCallback
from sb3_rws.fitting.estimates import ScoreEstimate
from sb3_rws.fitting.going_on import going_on
from sb3_rws.fitting.learned import Learned
from sb3_rws.fitting.practice import adapt_to_attempts, weighting_for

N_STEPS, N_STEPS_ON_FROZEN_FEATURES, N_STEPS_ON_DEMONSTRATIONS, N_STEPS_ON_WIDE_CHUNKS = 30_000, 15_000, 10_000, 5000
#: A chunk of actions with more values than this takes twice the time per step.
WIDE_CHUNK = 256
#: The learning rate's half-life, as a share of a run on demonstrations.
HALF_LIFE = 0.27
N_ESTIMATES = 3
N_LOSS_POINTS = 100
#: Where the output is no terminal, so many lines take the place of the progress bar.
N_PROGRESS_LINES = 5
#: The first steps compile and warm up. The next are timed, to say how long the run will take.
N_WARM_STEPS, N_TIMED_STEPS = 10, 40
#: The page compares the policy with a few episodes that it has not learned from, if the log can spare them.
N_HELD_OUT, EPISODES_PER_HELD_OUT = 3, 20


class Fit(NamedTuple):
    """
    :param model: The chosen checkpoint.
    :param estimates: By step.
    :param losses: By name, pairs of a step and the mean loss up to it.
    :param earlier: The model that it went on from.
    """

    model: OfflineAlgorithm
    estimates: dict[int, ScoreEstimate]
    losses: dict[str, list[tuple[int, float]]]
    earlier: OfflineAlgorithm | None = None


class _Progress(BaseCallback):
    """Says how long training will take, draws the bar, and keeps the losses in the model, where a checkpoint carries them."""

    model: OfflineAlgorithm

    def __init__(self, n_steps: int) -> None:
        super().__init__()
        self.n_steps = n_steps

    def _on_training_start(self) -> None:
        self.bar: Any = None
        self.times: list[float] = []

    def _on_step(self) -> bool:
        if self.bar is not None:
            self.bar.update()
        elif len(self.times) <= N_WARM_STEPS + N_TIMED_STEPS:
            self.times.append(time.monotonic())
        else:
            minutes = np.median(np.diff(self.times[N_WARM_STEPS:])) * (self.n_steps - self.num_timesteps) / 60
            print(f"Training is expected to take about {max(round(minutes), 1)} min, for {self.n_steps:,} steps.", flush=True)
            self.bar = tqdm(total=self.n_steps, initial=self.num_timesteps, desc="Training", unit="step", disable=None)
        if self.bar is not None and self.bar.disable and self.num_timesteps % max(self.n_steps // N_PROGRESS_LINES, 1) == 0:
            print(f"Step {self.num_timesteps:,} of {self.n_steps:,}", flush=True)
        if self.num_timesteps % max(self.n_steps // N_LOSS_POINTS, 1) == 0:
            losses = self.model.run_records.setdefault("losses", {})
            for name, mean in self.model.trainer.means().items():
                losses.setdefault(name.removeprefix("train/"), []).append((self.num_timesteps, mean))
        return True

    def _on_training_end(self) -> None:
        if self.bar is not None:
            self.bar.close()


def env_for(
    dataset: GoalDataset,
    radius: Radius | None,
    bounds: Sequence[Any] | None,
    discrete: bool,
    goal_cameras: Sequence[str] = (),
    own_bounds: Sequence[tuple[str, float, float]] = (),
) -> OfflineEnv:
    """
    Return the env for a log. Without ``bounds``, each action spans what it does in the data, so the policy asks for no more.

    :param own_bounds: Actions, by name or number, each with a low and a high of its own.
    """
    for glitch in [] if bounds or discrete else [one for one in glitches_in(dataset) if one.field == "action"]:
        raise DatasetError(
            f"{describe_glitch(dataset, glitch)} It would set the bounds of every command. If such commands are sound, "
            "give --action-bounds."
        )
    low, high = bounds or (dataset["action"].min(axis=0), dataset["action"].max(axis=0))
    high = high if discrete or bounds else np.maximum(high, low + 1e-4 * np.maximum(np.abs(low), 1e-2))
    low, high = (np.full(dataset["action"].shape[1], bound, float) for bound in (low, high))
    for wanted, *pair in own_bounds:
        columns = columns_matching(wanted, dataset.names.get("action"), len(low), "--action-bounds-of")
        low[columns], high[columns] = pair
    extra_keys = tuple(sorted(dataset.arrays.keys() - {"observation", "achieved_goal", "desired_goal", "action"}))
    return OfflineEnv(dataset, low, high, radius, extra_keys, discrete, goal_cameras)


def usual_steps(model: OfflineAlgorithm) -> int:
    """Return how many gradient steps ``fit`` takes on this model's data, unless the user says."""
    if not (model.data_statistics or {}).get("are_demonstrations") or model.features[Pictures].trains_encoder:
        return N_STEPS
    if model.policy.inputs.pictures:
        return N_STEPS_ON_FROZEN_FEATURES
    return N_STEPS_ON_WIDE_CHUNKS if model.policy.n_actions > WIDE_CHUNK else N_STEPS_ON_DEMONSTRATIONS


def _settle_within(model: OfflineAlgorithm, n_steps: int) -> None:
    """Shorten the learning rate's half-life to suit a short run, if it was chosen from the data."""
    if model.adapted and model.adapted.get("rate_half_life"):
        model.rate_half_life = round(HALF_LIFE * n_steps)
        model.adapted = model.adapted | because(
            f"the rate settles within {n_steps:,} steps", rate_half_life=model.rate_half_life
        )


def _n_to_spare(n_episodes: int) -> int:
    return min(N_HELD_OUT, n_episodes // EPISODES_PER_HELD_OUT)


def _hold_out_unseen(model: OfflineAlgorithm, dataset: GoalDataset, earlier: Learned | None) -> None:
    """Hold out only episodes that no earlier run has trained on. With no note of those runs, there is none."""
    new, held_before = earlier.split(dataset) if earlier else ([], [])
    picks = np.random.default_rng(0).permutation(new)[: _n_to_spare(len(new))].tolist()
    model.training_data.hold_out(held_out := [*picks, *held_before][: _n_to_spare(dataset.n_episodes)])
    if earlier:
        model.run_records["learned"] = Learned.from_run(dataset, held_out, earlier)._asdict()


def fit(
    env: OfflineEnv,
    agent: type[OfflineAlgorithm],
    n_steps: int | None,
    path: Path,
    read_with: dict[str, Any],
    *,
    sources: Sequence[str] = (),
    start: Path | None = None,
    goals: Mapping[str, Any] | None = None,
    device: str = "auto",
    **settings: Any,
) -> Fit:
    """
    Train, and write the chosen checkpoint to ``path``. Until then, that file is left as it is.

    :param n_steps: None takes as many as such data needs.
    :param read_with: The options that the dataset was read with, which let the saved model find it again.
    :param sources: What it was joined from, if it was.
    :param start: A saved model to go on from.
    :param goals: To keep in the model, by name.
    """
    n_episodes = env.dataset.n_episodes
    settings = {"held_out_share": _n_to_spare(n_episodes) / n_episodes} | settings
    earlier = start and hashlib.sha256(start.read_bytes()).hexdigest()
    data = env.dataset.fingerprint, list(env.observation_space), env.dataset.description, env.goal_radius, env.action_space
    run = MODEL_VERSION, data, agent, n_steps, path.absolute(), sorted(settings.items()), earlier, goals
    key = f"fit-{hashlib.sha256(repr(run).encode()).hexdigest()[:16]}"
    latest, best = checkpoint_of(key), checkpoint_of(f"{key}-best")
    check_writable(best)
    is_worth_compiling = get_device(device).type == "cpu" and (n_steps is None or n_steps >= LONG_RUN)
    settings |= {"device": device, "compile": is_worth_compiling or "auto"}
    before = agent.load(start, device=device, allow_pickle=settings.get("allow_pickle", False)) if start else None
    n_done = steps_in(latest)
    if practice := Choices() if n_done or "weighting_class" in settings else weighting_for(env, before or agent):
        print("Cloning is weighted by the advantage:", *dict.fromkeys(practice.reasons.values()), sep="\n  ")
    if n_done:
        print(f"Going on from step {n_done:,}.")
        model = agent.load(latest, env, device, dataset=env.dataset)
        model.train(0)  # connects it to the data
    elif before is not None:
        model = going_on(start, before, env, **practice | settings)
        adapt_to_attempts(model, env.dataset, n_steps)
        _hold_out_unseen(model, env.dataset, Learned.of(before))
    else:
        model = agent("MultiInputPolicy", env, **practice | settings)
        adapt_to_attempts(model, env.dataset, n_steps)
        if n_steps is None and (usual := usual_steps(model)) <= N_STEPS_ON_DEMONSTRATIONS:
            _settle_within(model, usual)
        print("Chosen from the data:", *(model.adapted or Choices()).lines(), sep="\n  ")
        if model.symmetry:
            print(model.features[Symmetry])
        model.run_records["learned"] = Learned.from_run(env.dataset, model.training_data.held_out(env.dataset), None)._asdict()
    n_steps = n_steps or usual_steps(model)
    for name, goal in (goals or {}).items():
        model.name_goal(name, goal)
    model.dataset_record |= {"kwargs": read_with} | ({"source": list(sources)} if len(sources) > 1 else {})
    chooser = EstimateCallback(best, math.ceil(n_steps / N_ESTIMATES))
    model.learn(n_steps - n_done, [_Progress(n_steps), chooser, RunCheckpoints(latest)], None, reset_num_timesteps=False)
    kept = agent.load(best, env, device, dataset=env.dataset)
    kept.features[Progress].learn(kept.trainer)
    kept.dataset_record = model.dataset_record
    kept.save(path)
    for checkpoint in (latest, best):
        checkpoint.unlink(missing_ok=True)
    return Fit(kept, dict(chooser.history), model.run_records.get("losses", {}), before)
