"""Prices a graph's edges by the learned values, and finds from the data how far those values can be trusted."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from sb3_rws.data import GoalDataset
from sb3_rws.policies.graph import DataGraph

#: For rows of states and rows of goals in the dataset, a number that is higher the nearer the goal is.
Judge = Callable[[np.ndarray, np.ndarray], np.ndarray]

N_GAPS = 24
PAIRS_PER_GAP = 400
N_NODE_PAIRS = 30_000
#: A value is a false shortcut if the data's route takes over so many times the steps that it promises.
DETOUR = 2.0
MAX_FALSE_SHARE = 0.02
#: An edge that the values put out of reach, or a coin toss, is worth about so many steps of detour.
LAST_RESORT = 1000.0


def priced(
    graph: DataGraph, dataset: GoalDataset, value: Judge, horizon: float, classifier: Judge | None
) -> dict[str, np.ndarray]:
    """All that a :class:`Planner` needs. With a ``classifier``, its scores set the reach in place of the calibration."""
    rng, rows = np.random.default_rng(0), graph.rows
    gaps, levels = _calibration(dataset, value, horizon, rng)

    def steps_between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.interp(-value(rows[starts], rows[ends]), -levels, gaps, right=np.inf)

    starts, ends = rng.choice(len(rows), (2, N_NODE_PAIRS), p=graph.visits / graph.visits.sum())
    promised = steps_between(starts, ends)
    if classifier is None:
        taken = dijkstra(csr_array((graph.steps, graph.edges.T), shape=(len(rows),) * 2))[starts, ends]
        reach = _longest_trusted(gaps, promised, taken > DETOUR * promised + 2 * graph.radius + gaps[-1] / 4)
        is_within_reach = (learned := steps_between(*graph.edges.T)) <= reach
    else:
        reach = _longest_trusted(gaps, promised, classifier(rows[starts], rows[ends]) < 0.5)
        learned, is_within_reach = steps_between(*graph.edges.T), classifier(*rows[graph.edges.T]) >= 0.5
    costs = np.maximum(graph.steps, np.minimum(learned, gaps[-1])) + gaps[-1] * ~is_within_reach

    origins, _, counts = graph.leaps.T
    totals = np.bincount(origins, counts, len(rows))
    chances = counts / (totals[origins] + 1)
    costs += LAST_RESORT * (totals / graph.visits.clip(min=1))[graph.edges[:, 0]]  # walking on from there may leap too
    return {
        "nodes": dataset["achieved_goal"][rows],
        "scale": graph.scale,
        "radius": np.array(graph.radius),
        "reach": np.array(max(reach, 3 * graph.radius)),
        "edges": np.vstack([graph.edges, graph.leaps[:, :2]]).astype(np.int32),
        "costs": np.append(costs, 1 - LAST_RESORT * np.log(chances)).astype(np.float32),
        "steps": np.append(graph.steps, np.zeros(len(chances))).astype(np.float32),
        "run_ups": graph.run_ups,
    }


def _calibration(
    dataset: GoalDataset, value: Judge, horizon: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Gaps in steps, and for each the value of the goals that the quicker episodes get to in that time."""
    gaps = np.unique(np.geomspace(1, max(min(horizon, np.quantile(dataset.lengths, 0.9)), 1), N_GAPS).astype(int))
    levels = []
    for gap in gaps:
        room = (dataset.lengths - gap + 1).clip(min=0)
        episodes = rng.choice(len(room), PAIRS_PER_GAP, p=room / room.sum())
        states = dataset.starts[episodes] + episodes + rng.integers(room[episodes])
        levels.append(np.quantile(value(states, states + gap), 0.2))
    return gaps, np.minimum.accumulate(levels)


def _longest_trusted(gaps: np.ndarray, promised: np.ndarray, is_false: np.ndarray) -> float:
    is_trusted = [is_false[promised <= gap].sum() <= MAX_FALSE_SHARE * (promised <= gap).sum() for gap in gaps]
    return float(gaps[is_trusted].max(initial=gaps[0]))
