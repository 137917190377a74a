"""A graph over states of the data, with the moves that the data shows between them. No learned value enters here."""

from typing import NamedTuple

import numpy as np

from sb3_rws.data import GoalDataset
from sb3_rws.data.store import row_chunks

MAX_NODES = 1024
STATES_PER_NODE = 20
N_CANDIDATES = 50_000
#: A step this many times as long as the usual long ones is a leap, such as a teleporter's.
LEAP_TO_STEP = 8
RUN_UP_STEPS = 8


class DataGraph(NamedTuple):
    """
    :param rows: The state that each node is.
    :param scale: Turns a difference of goals into about the steps that it takes.
    :param radius: Every state is that near to a node.
    :param visits: How often the data comes to each node.
    :param edges: Pairs of nodes that an episode passes one after the other.
    :param steps: How long the quicker episodes take along each.
    :param leaps: Pairs of nodes that one step joins although they are far apart, and how often it did.
    :param run_ups: For each node, a goal that leads on in the direction that leaps from it came from.
    """

    rows: np.ndarray
    scale: np.ndarray
    radius: float
    visits: np.ndarray
    edges: np.ndarray
    steps: np.ndarray
    leaps: np.ndarray
    run_ups: np.ndarray


def graph_of(dataset: GoalDataset) -> DataGraph:
    """Spread nodes over the achieved goals, give every state to its nearest, and follow the episodes through them."""
    goals, rng = dataset["achieved_goal"], np.random.default_rng(0)
    is_last = np.isin(np.arange(len(goals)), np.cumsum(dataset.lengths + 1) - 1)
    moving = rng.choice(np.flatnonzero(~is_last), N_CANDIDATES)
    scale = _scale_of_steps(goals[moving + 1] - goals[moving])
    candidates = rng.choice(len(goals), min(N_CANDIDATES, len(goals)), replace=False)
    chosen, radius = _spread(goals[candidates] * scale, min(MAX_NODES, 2 + len(goals) // STATES_PER_NODE))
    rows = candidates[chosen]
    node_of, offsets = _nearest(goals, goals[rows], scale)

    lengths = np.concatenate(
        [np.linalg.norm(np.diff(goals[at : at + len(part) + 1], axis=0) * scale, axis=1) for at, part in row_chunks(goals)]
    )
    is_leap = ~is_last & (np.append(lengths, 0) > max(LEAP_TO_STEP * np.quantile(lengths[moving], 0.98), 2 * radius))
    edges, steps, visits = _passages(node_of, offsets, is_last | is_leap, len(rows))
    (leaping,) = np.nonzero(is_leap)
    pairs, counts = np.unique(np.column_stack([node_of[leaping], node_of[leaping + 1]]), axis=0, return_counts=True)
    run_ups = _run_ups(goals, leaping, is_last | is_leap, node_of, goals[rows])
    return DataGraph(rows, scale, radius, visits, edges, steps, np.column_stack([pairs, counts]), run_ups)


def _scale_of_steps(changes: np.ndarray) -> np.ndarray:
    """Columns that change slowly count most. A floor keeps one that hardly ever moves from counting for everything."""
    usual = np.abs(changes).mean(axis=0, dtype=float)
    scale = np.where(usual > 0, 1 / np.maximum(usual, 0.1 * np.median(usual[usual > 0]) if usual.any() else 1), 1)
    return (scale / max(np.linalg.norm(changes * scale, axis=1).mean(), 1e-9)).astype(np.float32)


def _spread(points: np.ndarray, n_nodes: int) -> tuple[list[int], float]:
    """Farthest-point sampling: which points, and how far the others are from them at most."""
    columns, chosen, distances = np.ascontiguousarray(points.T), [0], np.full(len(points), np.inf, np.float32)
    while True:
        differences = columns - columns[:, chosen[-1], None]
        np.minimum(distances, np.einsum("ij,ij->j", differences, differences), out=distances)
        if len(chosen) == n_nodes or distances.max() == 0:
            return chosen, float(distances.max()) ** 0.5
        chosen.append(int(distances.argmax()))


def _nearest(goals: np.ndarray, nodes: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = nodes.mean(axis=0)
    places = (nodes - centre) * scale
    nearest, half_squares = [], (places * places).sum(axis=1) / 2
    for _, chunk in row_chunks(goals):
        for part in np.array_split((chunk - centre) * scale, 64):  # small enough for the processor's cache
            nearest.append((part @ places.T - half_squares).argmax(axis=1))
    node_of = np.concatenate(nearest)
    offsets = [
        np.linalg.norm((chunk - nodes[node_of[at : at + len(chunk)]]) * scale, axis=1) for at, chunk in row_chunks(goals)
    ]
    return node_of, np.concatenate(offsets)


def _passages(node_of: np.ndarray, offsets: np.ndarray, is_break: np.ndarray, n_nodes: int) -> tuple[np.ndarray, ...]:
    """A visit is a run of states at one node, and its time is that of the state nearest to the node."""
    is_first = np.append(True, (np.diff(node_of) != 0) | is_break[:-1])
    (firsts,) = np.nonzero(is_first)
    times, nodes = np.lexsort([offsets, np.cumsum(is_first)])[firsts], node_of[firsts]
    goes_on = ~is_break[firsts[1:] - 1]
    codes, gaps = (nodes[:-1] * n_nodes + nodes[1:])[goes_on], np.diff(times)[goes_on]
    order = np.lexsort([gaps, codes])
    unique, starts, counts = np.unique(codes[order], return_index=True, return_counts=True)
    edges = np.column_stack(np.divmod(unique, n_nodes))
    return edges, gaps[order][starts + counts // 4].astype(np.float32), np.bincount(nodes, minlength=n_nodes)


def _run_ups(
    goals: np.ndarray, leaping: np.ndarray, is_break: np.ndarray, node_of: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    firsts = np.append(0, np.flatnonzero(is_break) + 1)
    earlier = np.maximum(leaping - RUN_UP_STEPS, firsts[np.searchsorted(firsts, leaping, side="right") - 1])
    sums, counts = np.zeros_like(nodes), np.bincount(node_of[leaping], minlength=len(nodes))[:, None]
    np.add.at(sums, node_of[leaping], 2 * goals[leaping] - goals[earlier])
    return np.where(counts > 0, sums / np.maximum(counts, 1), nodes).astype(np.float32)
