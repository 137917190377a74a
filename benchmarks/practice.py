"""
Lets a policy practise, as a user would: `export`, record attempts, `fit --from`, and again. Two plain rivals learn from
the same attempts. The rows go into results/practice.csv, and a second call goes on with the runs that are missing.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th
from common import RESULTS, add_rows, report, rows_of, table, usage_of
from matplotlib.figure import Figure
from symmetry import FLAGS, PICK, PUSH, first_episodes

from sb3_rws import GoalDataset, export, load_agent, load_dataset
from sb3_rws.acting.exported import Policy
from sb3_rws.experiments.evaluation import TEST_SEED
from sb3_rws.files import cache_folder, save_figure
from sb3_rws.tasks.pick_and_place.operator import Operator
from sb3_rws.tasks.pusht import DATASET

OURS, HINDSIGHT, SUCCESSES = METHODS = "weighted by the advantage", "hindsight cloning", "cloning the successes"
BEFORE, N_TESTS, EXPLORATION = "before", 100, 0.05
#: On the pick-and-place task, the scripted operator takes over once the policy is stuck, and has so many steps more.
OPERATORS_STEPS = 200


class Case(NamedTuple):
    task: str
    demonstrations: int
    n_attempts: int
    n_rounds: int

    def env(self, is_new: bool = True, **options: Any) -> gym.Env[Any, Any]:
        """The env with the new targets, or with the demonstrated ones."""
        if self.task == PUSH:
            return gym.make("PushTAnyTarget" if is_new else "PushT")
        return gym.make("PickAndPlace-v0", targets="outside" if is_new else "demonstrated", **options)


CASES = {"pusht-206": Case(PUSH, 206, 150, 1), "pusht-25": Case(PUSH, 25, 150, 3), "pick": Case(PICK, 90, 40, 1)}


def play(policy: Policy, env: gym.Env[Any, Any], seed: int, may_take_over: bool = False) -> dict[str, Any]:
    """Play an episode. Return how it ended, and the first step at which the policy said that it was stuck."""
    (observation, _), operator, n_steps, stuck_at, is_over = env.reset(seed=seed), None, 0, np.inf, False
    while not is_over:
        action = policy.correct(observation, operator(observation)) if operator else policy.act(observation)
        if stuck_at > n_steps and policy.is_stuck:
            stuck_at, operator = n_steps, Operator(obstacle=True, seed=seed, fumbles=False) if may_take_over else None
        observation, _, terminated, truncated, info = env.step(action)
        n_steps, is_over = n_steps + 1, terminated or truncated
    policy.end(observation, info["is_success"])
    score = getattr(env.unwrapped, "episode_score", float(info["is_success"]))
    return {"success": info["is_success"], "score": score, "steps": n_steps, "stuck_at": stuck_at}


def exported(model: Path) -> Path:
    if not (folder := model.with_name(f"{model.stem}_policy")).exists():
        export(load_agent(model), folder)
    return folder


def scores_of(model: Path, case: Case, first_seed: int) -> dict[str, float]:
    policy, env = Policy(exported(model), out_of_range="ignore"), case.env()
    episodes = [play(policy, env, first_seed + index) for index in range(N_TESTS)]
    success, score, steps, stuck_at = (np.array([one[name] for one in episodes]) for name in episodes[0])
    deadline = 2 / 3 * env.spec.max_episode_steps
    row = {"success": success.mean(), "score": score.mean(), "steps": steps.mean()}
    row |= {
        "flagged_failures": (stuck_at[~success] <= deadline).sum(),
        "flagged_successes": (stuck_at[success] < np.inf).sum(),
    }
    row |= {"late_successes": (steps[success] > deadline).sum(), "old_goals": np.nan}
    if case.task == PICK:
        old = case.env(is_new=False)
        row["old_goals"] = np.mean([play(policy, old, first_seed + index)["success"] for index in range(N_TESTS)])
    return {name: round(float(value), 4) for name, value in row.items()}


def recorded(model: Path, case: Case, first_seed: int) -> Path:
    """Return the folder of the model's attempts."""
    if not (folder := model.with_name(f"{model.stem}_attempts")).exists():
        shutil.rmtree(draft := folder.with_suffix(".part"), ignore_errors=True)
        env = case.env(max_episode_steps=200 + OPERATORS_STEPS)
        with Policy(exported(model), "ignore", record=draft, exploration=EXPLORATION, seed=first_seed) as policy:
            for index in range(case.n_attempts):
                play(policy, env, first_seed + index, may_take_over=case.task == PICK)
        draft.rename(folder)
    return folder


def as_demonstrations(folder: Path, method: str) -> Path:
    """Return a file of the attempts without their goals and marks, so that each counts as reaching the state where it ends."""
    attempts = load_dataset(folder)
    kept = [index for index, one in enumerate(attempts.annotations) if method == HINDSIGHT or one.success]
    episodes = ({key: rows for key, rows in attempts.episode(index).items() if key != "desired_goal"} for index in kept)
    plain = GoalDataset.from_episodes(episodes).described(description=attempts.description)
    plain.save(path := folder.with_name(f"{folder.name}_{METHODS.index(method)}.rws"))
    return path


def with_settings_of(ours: Path, rival: Path) -> Path:
    """Return a copy of a rival's model with the learning rate and the state noise that `fit` chose for attempts."""
    if not (path := rival.with_name(f"{rival.stem}_prepared.zip")).exists():
        model, chosen = load_agent(rival), load_agent(ours)
        model.learning_rate, model.rate_half_life, model.state_noise = chosen.learning_rate, None, chosen.state_noise
        model.save(path)
    return path


def fitted(model: Path, *arguments: Any) -> int:
    """Run `fit` unless its model is there, and return its CPU seconds."""
    if not model.exists():
        seconds = usage_of(["fit", *map(str, arguments), "-o", str(model)], model.parent)["seconds"]
        model.with_suffix(".seconds").write_text(str(seconds))
    return int(model.with_suffix(".seconds").read_text())


def run(name: str, method: str, seed: int, source: str) -> None:
    case, folder = CASES[name], cache_folder() / "practice" / f"{name}-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (log := folder / "log.rws").exists():
        (first_episodes(source, case.demonstrations) if case.task == PUSH else load_dataset("PickAndPlace-v0/scripted")).save(
            log
        )
    model, logs, flags = folder / "first.zip", [log], [*FLAGS[case.task], *["--symmetry", "planar"] * (case.task == PUSH)]
    seconds, ours = fitted(model, log, *flags, "--seed", seed), model
    for number in range(1 + case.n_rounds):
        if number:
            attempts, ours = recorded(ours, case, 10_000 * seed + 1000 * number), folder / f"method0_round{number}.zip"
            logs.append(attempts if method == OURS else as_demonstrations(attempts, method))
            # Unless told otherwise, `fit` would notice the poor episodes, and weight a rival's steps too.
            earlier = [model] if method == OURS else [with_settings_of(ours, model), "--no-weighting"]
            model = folder / f"method{METHODS.index(method)}_round{number}.zip"
            seconds = fitted(model, *logs, "--from", *earlier, "--seed", seed)
        row = {"case": name, "method": method if number else BEFORE, "round": str(number), "seed": str(seed)}
        if not any(row.items() <= done.items() for done in rows_of("practice")):
            add_rows("practice", [row | {"seconds": seconds} | scores_of(model, case, TEST_SEED)])


def draw_curve(name: str) -> None:
    """Draw the mean success rate after each round, and each seed as a dot."""
    case, rows = CASES[name], [row for row in rows_of("practice") if row["case"] == name]
    axes = (figure := Figure(figsize=(6, 3.4), layout="constrained")).subplots()
    for method in [one for one in METHODS if any(row["method"] == one for row in rows)]:
        own = [row for row in rows if row["method"] in (method, BEFORE)]
        attempts, rates = np.transpose([(int(row["round"]) * case.n_attempts, 100 * float(row["success"])) for row in own])
        ticks = np.unique(attempts)
        (line,) = axes.plot(ticks, [rates[attempts == one].mean() for one in ticks], label=method)
        axes.plot(attempts, rates, ".", color=line.get_color())
    axes.set(xlabel=f"attempts, after {case.demonstrations} demonstrations", ylabel="full successes (%)", ylim=(0, 100))
    axes.set_xticks(case.n_attempts * np.arange(case.n_rounds + 1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    save_figure(figure, RESULTS.parents[1] / "docs" / "images" / "practice.png", dpi=90)


def summarise() -> None:
    groups: dict[tuple[str, str, str], list[dict[str, str]]] = {}
    for row in rows_of("practice"):
        groups.setdefault((row["case"], row["round"], row["method"]), []).append(row)
    learning, flags = [], []
    for (name, number, method), rows in sorted(groups.items(), key=lambda group: group[0][:2]):
        column = {key: np.array([float(row[key]) for row in rows]) for key in list(rows[0])[4:]}
        start = f"{CASES[name].task}, {CASES[name].demonstrations} demonstrations"
        rates = f"{column['success'].mean():.0%}" + f" ({', '.join(f'{100 * one:.0f}' for one in column['success'])})" * (
            len(rows) > 1
        )
        old = "" if np.isnan(column["old_goals"][0]) else f"{column['old_goals'].mean():.0%}"
        figures = rates, f"{column['steps'].mean():.0f}", old, f"{column['seconds'].max() / 60:.1f}"
        learning.append([start, str(int(number) * CASES[name].n_attempts), method, str(len(rows)), *figures])
        if method == BEFORE or (method == OURS and int(number) == CASES[name].n_rounds):
            n_successes = round(N_TESTS * column["success"].sum())
            n_failures = N_TESTS * len(rows) - n_successes
            counts = zip(
                ("flagged_failures", "flagged_successes", "late_successes"),
                (n_failures, n_successes, n_successes),
                strict=True,
            )
            flags.append([start, learning[-1][1], *(f"{column[key].sum():.0f} of {total}" for key, total in counts)])
    header = ["start", "attempts", "method", "seeds", "success on new targets", "steps", "on the old ones", "minutes"]
    stuck = [
        "start",
        "attempts",
        "failures that is_stuck flags in time",
        "successes that it flags",
        "successes that a time-out flags",
    ]
    report(table(header, learning), table(stuck, flags))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", default=DATASET, help="PushT's demonstrations, such as Diffusion Policy's Zarr")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", type=int, default=[0, 1, 2], help=f"their places in {METHODS}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3, 4], help="1 served for tuning")
    arguments = parser.parse_args()
    th.set_num_threads(1)
    for method in sorted({0, *arguments.methods}):  # the rivals need its attempts
        for seed in arguments.seeds:
            for name in arguments.cases:
                run(name, METHODS[method], seed, arguments.source)
    summarise()
    draw_curve("pusht-25")
