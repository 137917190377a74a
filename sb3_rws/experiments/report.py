"""Writes every table and plot of a set of results."""

from collections.abc import Sequence
from pathlib import Path

from sb3_rws.experiments import plots, tables
from sb3_rws.experiments.results import Result
from sb3_rws.files import atomic_write


def write_report(results: Sequence[Result], folder: Path) -> str:
    """Fill ``folder``, and return the Markdown table."""
    if not results:
        raise ValueError("There are no results to report")
    cells = tables.summarise(results)
    for suffix, render in {"md": tables.to_markdown, "csv": tables.to_csv, "tex": tables.to_latex}.items():
        with atomic_write(folder / f"table.{suffix}") as file:
            file.write(render(cells).encode())
    for draw in (plots.learning_curves, plots.interquartile_means, plots.normalised_returns):
        plots.save_figure(draw(results), folder / f"{draw.__name__}.png")
    return tables.to_markdown(cells)
