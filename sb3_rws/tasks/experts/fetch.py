"""Scripted controllers for the Fetch arm. Lengths are in metres."""

import numpy as np

STEP = 0.05  # the move that a full action asks for
CLOSE_ENOUGH = 0.02
STAND_OFF = 0.06
CLEARANCE = 0.066
HOP_HEIGHT = 0.055
OPEN, CLOSE = 1.0, -1.0


def _action(move: np.ndarray, grip: float = 0.0) -> np.ndarray:
    """Scale a long move down as a whole, which keeps its direction over the table."""
    planar = move[:2] / max(STEP, np.abs(move[:2]).max())
    return np.array([*planar, np.clip(move[2] / STEP, -1, 1), grip])


def push(observation: dict[str, np.ndarray]) -> np.ndarray:
    """Get behind the block, hopping over it if it is in the way, and push it along the line to the goal."""
    block = observation["achieved_goal"]
    to_goal = (observation["desired_goal"] - block)[:2]
    distance = np.linalg.norm(to_goal)
    if distance < CLOSE_ENOUGH:
        return np.zeros(4)
    forward = to_goal / distance
    offset, height = (observation["observation"][:3] - block)[:2], observation["observation"][2] - block[2]
    behind = -offset @ forward
    sideways = offset + behind * forward
    if behind > 0.02 and np.linalg.norm(sideways) < 0.8 * behind and height < 0.03:
        advance = min(0.7 * distance + max(behind - 0.04, 0), STEP)
        return _action(np.append(advance * forward - 0.9 * sideways, -height))
    way = -STAND_OFF * forward - offset
    nearest = offset + way * np.clip(-(offset @ way) / max(way @ way, 1e-9), 0, 1)
    if np.linalg.norm(nearest) > 0.8 * CLEARANCE:
        return _action(np.append(1.8 * way, -1.5 * height))
    if height < 0.028:  # too low to pass over the block, so come no nearer than its edge
        way *= min(max(np.linalg.norm(offset) - CLEARANCE, 0) / np.linalg.norm(way), 1)
    return _action(np.append(1.8 * way, 1.5 * (HOP_HEIGHT - height)))


def pick_and_place(observation: dict[str, np.ndarray]) -> np.ndarray:
    """Come down on the block with open fingers, close them, and carry it to the goal."""
    block = observation["achieved_goal"]
    to_block = block - observation["observation"][:3]
    opening = observation["observation"][9:11].sum()
    if 0.03 < opening < 0.075 and np.abs(to_block).max() < 0.04 and abs(to_block[1]) < 0.02:
        return _action(1.5 * (observation["desired_goal"] - block), CLOSE)
    if opening > 0.03 and np.linalg.norm(to_block[:2]) < 0.03 and abs(to_block[2]) < 0.03:
        return _action(1.5 * to_block, CLOSE)
    # The fingers open along y, so only an offset that way can knock the block.
    hover = np.clip(2 * (abs(to_block[1]) - 0.035), 0, 0.04)
    return np.append(np.clip(1.5 * (to_block + np.array([0, 0, hover])) / STEP, -1, 1), OPEN)
