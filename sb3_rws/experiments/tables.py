"""Tables of results, as Markdown, CSV and LaTeX."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from statistics import fmean

from sb3_rws.experiments.paper import paper_score
from sb3_rws.experiments.results import Result
from sb3_rws.experiments.statistics import standard_error, welch_p_value

SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Cell:
    """
    One method on one dataset, over its seeds.

    :param p_value: Welch's test against the method with the highest mean on this dataset.
    :param is_best: The mean is the highest, or not significantly below it. It takes two methods of two seeds each.
    """

    dataset: str
    method: str
    mean: float
    standard_error: float
    n_seeds: int
    success_rate: float
    p_value: float
    is_best: bool
    expert_score: float
    paper_score: float | None


def grouped(results: Iterable[Result]) -> dict[str, dict[str, list[Result]]]:
    """The runs by dataset, then by method."""
    groups: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    seen = set()
    for result in sorted(results, key=lambda result: (result.dataset, result.method, result.seed)):
        if (result.dataset, result.method, result.seed) in seen:
            raise ValueError(f"{result.method} on {result.dataset} has seed {result.seed} twice; report those results apart")
        seen.add((result.dataset, result.method, result.seed))
        groups[result.dataset][result.method].append(result)
    return groups


def summarise(results: Iterable[Result]) -> list[Cell]:
    """A cell for each method and dataset that has runs."""
    cells = []
    for dataset, methods in grouped(results).items():
        scores = {method: [run.score for run in runs] for method, runs in methods.items()}
        leader = max(scores, key=lambda method: fmean(scores[method]))
        p_values = {method: welch_p_value(scores[method], scores[leader]) for method in scores if method != leader}
        is_tested = any(not math.isnan(p_value) for p_value in p_values.values())
        for method, runs in methods.items():
            cells.append(
                Cell(
                    dataset=dataset,
                    method=method,
                    mean=fmean(scores[method]),
                    standard_error=standard_error(scores[method]),
                    n_seeds=len(runs),
                    success_rate=fmean(run.success_rate for run in runs),
                    p_value=p_values.get(method, math.nan),
                    is_best=is_tested if method == leader else p_values[method] >= SIGNIFICANCE,
                    expert_score=runs[0].expert_score,
                    paper_score=paper_score(runs[0].algo, dataset),
                )
            )
    return cells


def _grid(cells: Sequence[Cell], plus_minus: str, bold: Callable[[str], str], escape: Callable[[str], str]) -> list[list[str]]:
    """Methods down, datasets across. A cell that was not run stays empty."""

    def text(cell: Cell | None) -> str:
        if cell is None:
            return ""
        value = f"{cell.mean:.1f}" + f" {plus_minus} {cell.standard_error:.1f}" * (cell.n_seeds > 1)
        paper = "" if cell.paper_score is None else f" [{cell.paper_score:.2f}]"
        return f"{bold(value) if cell.is_best else value} (n={cell.n_seeds}){paper}"

    experts = {cell.dataset: "" if math.isnan(cell.expert_score) else f"{cell.expert_score:.1f}" for cell in cells}
    by_place = {(cell.method, cell.dataset): cell for cell in cells}
    rows = [
        [escape(method), *(text(by_place.get((method, dataset))) for dataset in experts)]
        for method in sorted({cell.method for cell in cells})
    ]
    expert_row = [["the dataset's expert episodes", *experts.values()]] * any(experts.values())
    return [["method", *map(escape, experts)], *rows, *expert_row]


def to_markdown(cells: Sequence[Cell]) -> str:
    """The table, with a line on how to read it."""
    header, *rows = _grid(cells, "±", "**{}**".format, lambda text: text.replace("|", r"\|"))
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
    return (
        f"{table}\n\nMean score ± standard error over n seeds. Bold: the highest mean, and those that Welch's t-test\n"
        f"does not put below it at p < {SIGNIFICANCE}. In brackets: the paper's score, on its own datasets.\n"
    )


def to_latex(cells: Sequence[Cell]) -> str:
    """A ``tabular`` for the booktabs package."""
    grid = _grid(cells, r"$\pm$", r"\textbf{{{}}}".format, lambda text: re.sub(r"([_%&#$])", r"\\\1", text))
    header, *rows = (" & ".join(row) + r" \\" for row in grid)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * len(grid[0])}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )


def to_csv(cells: Sequence[Cell]) -> str:
    """One row per cell, with every figure."""
    text = io.StringIO()
    writer = csv.DictWriter(text, [field.name for field in fields(Cell)], lineterminator="\n")
    writer.writeheader()
    for cell in cells:
        writer.writerow(
            {
                name: f"{value:.6g}".replace("nan", "") if isinstance(value, float) else value
                for name, value in asdict(cell).items()
            }
        )
    return text.getvalue()
