"""Writes every table and plot of a set of results."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sb3_rws.experiments import plots, tables
from sb3_rws.experiments.overview import to_overview
from sb3_rws.experiments.results import Result
from sb3_rws.files import atomic_write, save_figure

#: What the plots can hold.
LIMITS = {"datasets": 200, "methods": 200, "cells": 2000, "runs of one method": 5000}
TABLES = {"table.md": tables.to_markdown, "table.csv": tables.to_csv, "table.tex": tables.to_latex, "overview.md": to_overview}
PLOTS = {f"{draw.__name__}.png": draw for draw in (plots.learning_curves, plots.interquartile_means, plots.normalised_returns)}


def _check_size(results: Sequence[Result]) -> None:
    groups = tables.grouped(results)
    n_runs = Counter(method for methods in groups.values() for method, runs in methods.items() for _ in runs)
    sizes = len(groups), len(n_runs), sum(map(len, groups.values())), max(n_runs.values())
    for (name, limit), size in zip(LIMITS.items(), sizes, strict=True):
        if size > limit:
            raise ValueError(
                f"{size:,} {name} are more than the limit of {limit:,} for a report. Narrow it with --algos or --datasets."
            )


def write_report(results: Sequence[Result], folder: Path) -> str:
    """Fill ``folder``, and return the Markdown table."""
    if not results:
        raise ValueError("There are no results to report")
    _check_size(results)
    cells = tables.summarise(results)
    if mixed := sorted({cell.dataset for cell in cells if cell.has_other_copy}):
        warnings.warn(f"On {', '.join(mixed)}, see the cells marked †. {tables.OTHER_COPY}", stacklevel=2)
    for name, render in TABLES.items():
        with atomic_write(folder / name) as file:
            file.write(render(cells).encode())
    for name, draw in PLOTS.items():
        save_figure(draw(results), folder / name)
    return tables.to_markdown(cells)
