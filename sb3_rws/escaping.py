"""Keeps a user's text as text in each kind of file that we write."""

import csv
import io
import re
from collections.abc import Iterable

_FORMULA = re.compile(r"(?![-+][\d.]+\Z)\s*[-=+@]|['\t\r]")
_LATEX = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {mark: f"\\{mark}" for mark in "_%&#${}"}


def one_line(text: str) -> str:
    """``text`` with a space for each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def markdown(text: str) -> str:
    """For a cell of a table. An underscore inside a word means nothing there, and stays bare."""
    return re.sub(r"[\\`*\[\]<>&|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def markdown_code(text: str) -> str:
    """A code span in a cell of a table."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    padding = " " * ("`" in text)
    return fence + padding + one_line(text).replace("|", r"\|") + padding + fence


def latex(text: str) -> str:
    """For LaTeX's text mode."""
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def plot_text(text: str) -> str:
    """For Matplotlib, which reads what stands between two dollar signs as mathematics."""
    return one_line(text).replace("$", r"\$")


def spreadsheet(text: str) -> str:
    """With a leading apostrophe where a spreadsheet would run the cell as a formula, or where there is one already."""
    return f"'{text}" if _FORMULA.match(text) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Lines that end in LF, with every cell that holds either kind of line break in quotes."""
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)
