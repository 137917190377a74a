"""Finds the glitches of a sensor in a dataset."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sb3_rws.data.pictures import is_picture
from sb3_rws.data.store import EpisodeStore

N_ROWS = 50_000
#: A glitch lies so many times a column's usual range outside that range, and lasts at most so many rows.
GLITCH_TO_RANGE, GLITCH_ROWS = 20, 5


class Glitch(NamedTuple):
    """The readings of one column that lie far outside its usual range, from ``low`` to ``high``."""

    field: str
    column: int
    rows: np.ndarray
    low: float
    high: float


def glitches_in(dataset: EpisodeStore) -> Iterator[Glitch]:
    """Yield the columns that have a few readings far enough out to wreck their scaling."""
    for field, values in dataset.arrays.items():
        if is_picture(values) or field == "desired_goal" or len(values) < 30:
            continue
        sample = values[:: 1 + len(values) // N_ROWS]
        low, lower, upper, high = np.quantile(sample, [0.01, 0.25, 0.75, 0.99], axis=0, method="nearest").astype(float)
        low, high = (low, high) if len(values) > 200 else np.sort(values, axis=0)[[2, -3]].astype(float)
        # The range of a column that mostly rests, as an object does, says nothing of how far it can move.
        rests = (upper - lower < (high - low) / 20) | (high - low < 1e-6 * (widest := (high - low).max()))
        reach = np.where(high > low, GLITCH_TO_RANGE * np.where(rests, widest, high - low), np.inf)
        for column in np.flatnonzero((values.min(axis=0) < low - reach) | (values.max(axis=0) > high + reach)):
            offsets = np.abs(values[:, column] - (low[column] + high[column]) / 2)
            rows = np.flatnonzero(offsets > reach[column])
            # What stays out there, or gets there by degrees, has really moved.
            is_brief = not len(rows[GLITCH_ROWS:]) or (rows[GLITCH_ROWS:] - rows[:-GLITCH_ROWS] > GLITCH_ROWS).all()
            # So has what most episodes show, and never quite alike, such as the speed of a button that is pressed.
            is_usual = 2 * len(np.unique(dataset.episodes_of(field, rows))) > max(dataset.n_episodes, 20)
            is_usual &= 2 * len(np.unique(values[rows, column])) > len(rows)
            if is_brief and not is_usual and 4 * len(rows) > (offsets > reach[column] / 5).sum():
                yield Glitch(field, int(column), rows, low[column], high[column])


def describe_glitch(dataset: EpisodeStore, glitch: Glitch) -> str:
    """Return a warning that says where the glitch is, and what to do."""
    field, column, rows, low, high = glitch
    place, episodes = dataset.place(field, rows[0]), np.unique(dataset.episodes_of(field, rows))[:20].tolist()
    example = f"{dataset[field][rows[0], column]:g} at {place}, where it usually lies from {low:.4g} to {high:.4g}"
    remedy = f"Mend the log, or pass drop_episodes={episodes} (--drop-episodes)"
    return f"{dataset.column_name(field, column)} has {len(rows)} outlier(s), such as a sensor's glitch: {example}. {remedy}."
