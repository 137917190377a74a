"""Reads numbers as spreadsheets write them, without guessing where a cell is ambiguous."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from sb3_rws.data.errors import DatasetError

_WORDS = {"": "nan", "na": "nan", "n/a": "nan", "#n/a": "nan", "null": "nan", "true": "1", "false": "0"}
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_GROUP_MARK = r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]"
SPACED_THOUSANDS = re.compile(rf"[-+]?[1-9]\d{{0,2}}({_GROUP_MARK}\d{{3}})+([.,]\d+)?")
_WRAPPING = re.compile(r"(?:np\.|numpy\.)?(?:array|tensor|float\d*|int\d*)(?=\()|,\s*dtype=[\w.]+|[\[\](){}]")


def detect_decimal(cells: Iterable[str]) -> str:
    """The decimal mark of the first cell that leaves no doubt."""
    doubtful = None
    for cell in map(str.strip, cells):
        if _MAYBE_GROUPED.fullmatch(cell):
            doubtful = doubtful or (cell if cell.count(",") == 1 else None)
        elif marks := re.findall(r"[.,](?=\d)", cell):
            return marks[-1]
    if doubtful:
        raise DatasetError(f"'{doubtful}' may have a decimal comma or a thousands separator; pass decimal= (--decimal)")
    return "."


def parse_number(cell: str, decimal: str, is_declared: bool) -> float:
    """
    One cell's value, NaN when it is blank. Raises ValueError for anything else that is no number.

    :param is_declared: The user stated the decimal mark, so the other mark can only group thousands.
    """
    text = cell.strip().replace("\N{MINUS SIGN}", "-").removeprefix("'")  # a spreadsheet's mark of text
    if re.search("[\uff01-\uff5e]", text):  # full-width forms, as an East Asian keyboard types them
        text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"^([\d.,]+)-$", r"-\1", text)
    if SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(_GROUP_MARK, "", text)
    whole, mark, fraction = _WORDS.get(text.lower(), text).partition(decimal)
    if _MAYBE_GROUPED.fullmatch(whole) and (mark or is_declared or len(re.findall("[.,]", whole)) > 1):
        whole = re.sub("[.,]", "", whole)
    if re.search("[.,_]", whole) or "_" in fraction:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def parse_vector(cell: str) -> list[float]:
    """The numbers in a cell such as ``[1. 2.]``, ``(1, 2)`` or ``1,5; 2,5``. Raises ValueError if any is none."""
    text = _WRAPPING.sub("", cell).strip().removesuffix(",")
    if ";" in text:
        parts = text.split(";")
    else:
        parts = text.split(",") if re.search(r",\s", text) or ("," in text and not re.search(r"\s", text)) else text.split()
    return [parse_number(part.replace(",", "."), ".", is_declared=False) for part in parts]


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Return the values of a column all at once, or None if any cell needs :func:`parse_number`."""
    text = "\0".join(cells)
    if "_" in text or (decimal == "," and "." in text):  # Python reads 1_0 as 10
        return None
    try:
        return np.array([cell or "nan" for cell in text.replace(decimal, ".").split("\0")], float).reshape(len(cells))
    except ValueError:
        return None


@lru_cache(maxsize=1024)  # a table's first row is asked about several times
def holds_numbers(cell: str) -> bool:
    """Whether a cell is a number or a vector, with either decimal mark."""
    try:
        return any(map(math.isfinite, parse_vector(cell)))
    except ValueError:
        return False
