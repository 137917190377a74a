"""Learns when a skill is feasible, as RWS learns what is reachable: logged events are positive, made-up ones unlabeled."""

from dataclasses import replace

import numpy as np
import torch as th
from scipy.optimize import linear_sum_assignment
from scipy.stats import mannwhitneyu

from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.acting.objects import Classifier, Skill
from sb3_rws.networks.layers import mlp
from sb3_rws.planning.skills import Log, skills_of
from sb3_rws.weightings.reachability import PU_COSTS, non_negative_pu_loss

#: At least this share of the made-up events is taken to be feasible. Too high a prior would make all of them seem so.
PRIOR = 0.25
#: Beyond this logit nothing is gained. Events that are logged far more often than made up would drive it up for ever.
SURE = 3.0
N_UNLABELED, BATCH, WIDTHS, SPARSITY = 20_000, 256, (32, 32), 3e-4
TRIAL_STEPS, STEPS = 150, 1500
#: A skill has a condition if a classifier tells held-out events from made-up ones with this p-value.
HELD_OUT, SIGNIFICANCE = 0.3, 2e-4
#: The noise on the values in training, which keeps the classifier from learning the events by heart.
BLUR = 0.1


def with_feasibility(planner: ObjectPlanner, log: Log, seed: int) -> ObjectPlanner:
    """Return the planner with a classifier for each skill that has a condition."""
    before, after = (np.hstack([part.scaled(states) for part in planner.parts]) for states in (log.before, log.after))
    places = np.split(np.arange(before.shape[1]), np.cumsum([len(part.lasting) for part in planner.parts])[:-1])
    numbers, rng, skills = skills_of(planner, log), np.random.default_rng(seed), []
    with th.random.fork_rng(devices=[]), th.enable_grad():
        th.default_generator.manual_seed(seed)
        for number, skill in enumerate(planner.skills):
            own, events = (
                np.concatenate([places[part] for part in skill.parts]),
                rng.permutation(np.flatnonzero(numbers == number)),
            )
            untrained = Classifier(own, _pairs(planner, skill, places, after))
            logged = before[events], np.where(np.isin(np.arange(before.shape[1]), own), after, before)[events]
            made_up = _made_up(logged, own, before, None if skill.free_part is None else places[skill.free_part], rng)
            positive, unlabeled = untrained.features(*logged), untrained.features(*made_up)
            if skill.free_part is None:
                n_held_out = round(HELD_OUT * len(events))
                trial = _trained(untrained, positive[n_held_out:], unlabeled, TRIAL_STEPS)
                scores = trial(*(rows[:n_held_out] for rows in logged)), trial(*(rows[:2000] for rows in made_up))
                if mannwhitneyu(*scores, alternative="greater").pvalue > SIGNIFICANCE:
                    skills.append(skill)
                    continue
            classifier = _trained(untrained, positive, unlabeled, STEPS)
            skills.append(replace(skill, classifier=replace(classifier, usual=float(np.median(classifier(*logged))))))
    return replace(planner, skills=skills)


def _made_up(
    logged: tuple[np.ndarray, np.ndarray],
    own: np.ndarray,
    rests: np.ndarray,
    free: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Logged changes of the skill's parts in random states. A free part goes from where it is to any place it has been."""
    states, events = rng.integers(len(rests), size=N_UNLABELED), rng.integers(len(logged[0]), size=N_UNLABELED)
    before, after = rests[states], rests[states]
    before[:, own], after[:, own] = (rows[events][:, own] for rows in logged)
    if free is not None:
        # Places that it comes to a few events later are the hard cases: on a cube that is not there yet, say.
        others = np.where(rng.random(N_UNLABELED) < 0.25, states + rng.integers(2, 8, N_UNLABELED), rng.permutation(states))
        before[:, free], after[:, free] = rests[states][:, free], rests[others % len(rests)][:, free]
        is_move = np.abs(after - before).max(axis=1) > 0.02
        before, after = before[is_move], after[is_move]
    return before, after


def _pairs(planner: ObjectPlanner, skill: Skill, places: list[np.ndarray], rests: np.ndarray) -> np.ndarray:
    """The free part's columns, each with the column of every other continuous part that seems to measure the same."""
    pairs = [np.empty((2, 0), int)]
    for number, other in enumerate(planner.parts):
        if skill.free_part in (None, number) or not other.is_continuous:
            continue
        part, own, theirs = planner.parts[skill.free_part], places[skill.free_part], places[number]
        # Such columns have the same range if they have the same units. In any units, they are often equal, as in a stack.
        ends = [np.stack([one.low, one.low + one.extent]) for one in (part, other)]
        mismatch = np.abs(ends[0][:, :, None] - ends[1][:, None]).max(axis=0) / np.maximum.outer(part.extent, other.extent)
        equal, by_chance = (
            (np.abs(rests[:, own, None] - np.roll(rests, shift, axis=0)[:, None, theirs]) < 0.04).mean(axis=0)
            for shift in (0, len(rests) // 2)
        )
        rows, columns = linear_sum_assignment(
            np.log((equal + 0.01) / (by_chance + 0.01)) + 0.3 * (mismatch < 0.2), maximize=True
        )
        pairs.append(np.stack([own[rows], theirs[columns]]))
    return np.hstack(pairs)


def _trained(classifier: Classifier, positive: np.ndarray, unlabeled: np.ndarray, n_steps: int) -> Classifier:
    network = mlp(positive.shape[1], WIDTHS, 1)
    optimizer = th.optim.Adam(network.parameters(), fused=True)
    sets, is_positive = (th.as_tensor(positive), th.as_tensor(unlabeled)), (th.arange(2 * BATCH) < BATCH)[:, None]
    blur = BLUR * (th.arange(positive.shape[1]) < positive.shape[1] - 2 * classifier.pairs.shape[1])
    for step in range(n_steps):
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - step / n_steps)
        rows = th.cat([one[th.randint(len(one), (BATCH,))] for one in sets])
        logits = network(rows + blur * th.randn_like(rows)).clamp(max=SURE)
        loss = non_negative_pu_loss(logits, is_positive, ~is_positive, PRIOR, PU_COSTS["log"])
        optimizer.zero_grad()
        (loss + SPARSITY * network.get_parameter("0.weight").abs().sum()).backward()
        optimizer.step()
    return replace(classifier, layers=[weights.detach().numpy().T.copy() for weights in network.parameters()])
