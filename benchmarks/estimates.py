"""
Ranks a dozen policies per task by three offline estimates, and compares each with the simulator. The rows go into
results/estimates.csv. A second call goes on with the tasks that are missing.
"""

import argparse
import copy
from collections.abc import Iterator

import numpy as np
import torch as th
from common import add_rows, report, rows_of, table
from scipy.stats import spearmanr

from sb3_rws import GoalDataset, OfflineAlgorithm, estimate_score, evaluate, load_agent, load_dataset
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.data.cache import cache_folder
from sb3_rws.networks.layers import mlp
from sb3_rws.tasks.registration import make_env

SMALL, LARGE = ((20, 100, 1000), [64, 64]), ((200, 1000, 4000), [256, 256])
#: The data, the steps at which each agent gives a policy, and its layers.
TASKS = {
    "SealedRooms-v0": ("wandering", *SMALL),
    "OneWayRooms-v0": ("wandering", *SMALL),
    "TableEdge-v0": ("wandering", *SMALL),
    "HandBlockZ": ("expert-0.5", *LARGE),
    "FetchPush": ("expert-0.1", *LARGE),
}
AGENTS = {"td3bc_rws": {}, "td3bc": {"alpha": 100.0}, "iql": {}, "wgcsl": {}}
METHODS = {"estimate": "`estimate_score`", "fitted_q": "fitted Q", "critic": "own critic"}
FITTED_Q_STEPS, FITTED_Q_ROWS, GAMMA = 2000, 50_000, 0.98


def policies(task: str, data: GoalDataset, seed: int) -> Iterator[OfflineAlgorithm]:
    _, stops, widths = TASKS[task]
    for algo, settings in AGENTS.items():
        paths = [cache_folder() / "policies" / f"{data.fingerprint}-{algo}-{seed}-{stop}.zip" for stop in stops]
        if not paths[-1].exists():
            settings = settings | {"seed": seed, "policy_kwargs": {"net_arch": widths}}
            model = ALGORITHMS[algo]("MultiInputPolicy", make_env(task), dataset=data, **settings)
            for stop, path in zip(stops, paths, strict=True):
                model.learn(stop - model.num_timesteps, reset_num_timesteps=False).save(path)
        yield from (load_agent(path, env=make_env(task), dataset=data) for path in paths)


def start_inputs(model: OfflineAlgorithm, data: GoalDataset) -> th.Tensor:
    states = {key: data[key][data.starts + np.arange(data.n_episodes)] for key in ("observation", "achieved_goal")}
    return model.policy.encoder(model.policy.obs_to_tensor(states | {"desired_goal": data["desired_goal"][data.starts]})[0])


def fitted_q(model: OfflineAlgorithm, data: GoalDataset) -> float:
    """Fitted Q evaluation (Le et al. 2019) on relabelled transitions, with no end at the goal."""
    judge = ALGORITHMS["td3bc"]("MultiInputPolicy", model.env, dataset=data, adapt=False, seed=0, logged_share=0.25)
    judge.train(0)
    batch, starts = judge.replay_buffer.stream.batch(0, FITTED_Q_ROWS).joined(model.policy.encoder), start_inputs(model, data)
    with th.no_grad():
        now = th.cat([batch.inputs, batch.actions], dim=1)
        then, first = (th.cat([inputs, model.actor(inputs)], dim=1) for inputs in (batch.next_inputs, starts))
    q = mlp(now.shape[1], [128, 128], 1)
    target, optimizer = copy.deepcopy(q).requires_grad_(False), th.optim.Adam(q.parameters(), 1e-3, fused=True)
    for step, rows in enumerate(th.randint(len(now), (FITTED_Q_STEPS, 256))):
        optimizer.zero_grad()
        returns = (1 - GAMMA) * (batch.rewards[rows] + 1) + GAMMA * target(then[rows]).clamp(0, 1)
        (q(now[rows]) - returns).square().mean().backward()
        optimizer.step()
        if step % 20 == 0:
            target.load_state_dict(q.state_dict())
    return float(q(first).detach().mean())


def judged(task: str, seed: int) -> Iterator[dict[str, object]]:
    data = load_dataset(f"{task}/{TASKS[task][0]}")
    for model in policies(task, data, seed):
        estimate = estimate_score(model, data)
        figures = {"true": evaluate(model, task).score.mean, "estimate": estimate.score}
        figures |= {"low": estimate.interval[0], "high": estimate.interval[1], "fitted_q": fitted_q(model, data)}
        figures["critic"] = float(model.policy_value(start_inputs(model, data)).detach().mean())
        names = {"task": task, "algo": model.algorithm_name, "steps": model.num_timesteps, "seed": seed}
        verdict = {"trusted": estimate.trusted, "reason": estimate.reason}
        yield names | {name: round(value, 4) for name, value in figures.items()} | verdict


def summary(task: str) -> list[str]:
    rows = [row for row in rows_of("estimates") if row["task"] == task]
    true, low, high, *by_method = (np.array([float(row[name]) for row in rows]) for name in ("true", "low", "high", *METHODS))
    is_trusted = np.array([row["trusted"] == "True" for row in rows])
    trusted = f"{spearmanr(true[is_trusted], by_method[0][is_trusted]).statistic:.2f}" if is_trusted.sum() > 2 else ""
    covered = ((low <= true) & (true <= high)).sum()
    ranks = [f"{spearmanr(true, values).statistic:.2f} ({true.max() - true[values.argmax()]:.1f})" for values in by_method]
    return [task, f"{true.min():.1f} to {true.max():.1f}", str(is_trusted.sum()), trusted, str(covered), *ranks]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    th.set_num_threads(1)
    for name in arguments.tasks:
        if name not in {row["task"] for row in rows_of("estimates")}:
            add_rows("estimates", list(judged(name, arguments.seed)))
    header = ["task", "true scores", "trusted", "Spearman of those", "truth in interval", *METHODS.values()]
    report(table(header, map(summary, dict.fromkeys(row["task"] for row in rows_of("estimates")))))
