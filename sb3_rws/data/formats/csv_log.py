"""CSV logs with one row per step."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from typing import IO, Any

import numpy as np

from sb3_rws.data import layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.episodes import STATE_FIELDS, STEP_FIELDS
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.formats.csv_columns import MARKERS, Columns, find_columns
from sb3_rws.data.formats.csv_numbers import detect_decimal, parse_number, parse_plain_rows
from sb3_rws.data.options import ReadOptions

SEPARATORS = ",;\t| "
MAX_TITLE_LINES = 100
HEAD_BYTES = 2**20
ROWS_PER_CHUNK = 2048


def write(dataset: GoalDataset, file: IO[bytes]) -> None:
    """One row per state. An episode's last row repeats its last action, which the reader leaves out."""
    standard = [field for field in (*STATE_FIELDS, "desired_goal", "action") if field in dataset]
    names = {field: field for field in standard}
    names |= {field: layouts.EXTRA_PREFIX + field for field in dataset.arrays if field not in names}
    header = [f"{name}_{column}" for field, name in names.items() for column in range(dataset[field].shape[1])]
    file.write((",".join(["episode", "step", *header]) + "\n").encode())
    for index, episode in enumerate(dataset.episodes()):
        steps = np.arange(len(episode["observation"]))
        fields = [episode[field][steps.clip(max=len(steps) - 2) if field in STEP_FIELDS else steps] for field in names]
        # Nine digits bring a float32 back exactly.
        np.savetxt(file, np.column_stack([np.full_like(steps, index), steps, *fields]), fmt="%.9g", delimiter=",")


def read(file: IO[bytes], options: ReadOptions) -> GoalDataset:
    if options.decimal not in (None, ".", ","):
        raise DatasetError(f"decimal must be '.' or ',', not {options.decimal!r}")
    text = io.TextIOWrapper(file, encoding=_encoding(file), errors="surrogateescape", newline="")
    try:
        table = _Table(text, options)
        fields = table.parse()
    finally:
        text.detach()
    order, is_end = _order_rows(fields)
    arrays: dict[str, Any] = {"terminals": is_end}
    for field in fields.keys() - MARKERS.keys():
        name = field if field.startswith(layouts.EXTRA_PREFIX) else f"{field}s"
        arrays[name] = fields.pop(field)[order]
    if "desired_goals" in arrays:
        arrays["desired_goals"] = _fill_goals(arrays["desired_goals"], is_end)
    return layouts.dataset_from_arrays(arrays, options)


def _encoding(file: IO[bytes]) -> str:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # numbers read the same in every legacy code page
    return "utf-8-sig"


class _Table:
    """The rows below the header."""

    def __init__(self, text: IO[str], options: ReadOptions) -> None:
        self.text, self.options = text, options
        self.header_line, self.separator, self.header, self.columns = self._find_header()
        self.numeric = sorted({index for field in self.columns if field != "episode" for index in self.columns[field]})

    def _find_header(self) -> tuple[int, str, list[str], Columns]:
        for number, line in enumerate(islice(self.text, MAX_TITLE_LINES), start=1):
            for separator in sorted(SEPARATORS, key=lambda mark: (mark == " ", -line.count(mark))):
                if separator in line and "\0" not in line:
                    header = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                    columns = find_columns(header, self.options.columns or {})
                    if columns and columns.keys() & MARKERS.keys():
                        return number, separator, header, columns
        wanted = f"the columns {dict(self.options.columns)}" if self.options.columns else "observation_0, action_0, ..."
        raise DatasetError(
            f"it is in no known format. As CSV, it needs a header row with {wanted} and one of episode, step or done; "
            "other names can be given with columns= (--columns)"
        )

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        self.text.seek(0)
        reader = csv.reader(islice(self.text, self.header_line, None), delimiter=self.separator, skipinitialspace=True)
        n_needed = 1 + max(map(max, self.columns.values()))
        for row in reader:
            line = self.header_line + reader.line_num
            if row == self.header or not any(map(str.strip, row)) or row[0].startswith("#"):
                continue
            if len(row) < n_needed or any(map(str.strip, row[len(self.header) :])):
                raise DatasetError(
                    f"line {line} has {len(row)} cells, but the header has {len(self.header)}; is it truncated?"
                )
            yield line, row

    def parse(self) -> dict[str, np.ndarray]:
        """Each field's rows in the file's order, with episodes numbered by first appearance."""
        pick = itemgetter(*self.numeric)
        decimal = self.options.decimal or detect_decimal(cell for _, row in self._rows() for cell in pick(row))
        chunks: dict[str, list[np.ndarray]] = {field: [] for field in self.columns}
        labels: dict[str, int] = {}
        rows = self._rows()
        while chunk := list(islice(rows, ROWS_PER_CHUNK)):
            values = parse_plain_rows([pick(row) for _, row in chunk], decimal)
            if values is None:
                values = np.array([[self._cell(*entry, column, decimal) for column in self.numeric] for entry in chunk])
            for field, indices in self.columns.items():
                if field == "episode":
                    chunks[field].append(np.array([labels.setdefault(self._label(*entry), len(labels)) for entry in chunk]))
                else:
                    dtype = float if field in MARKERS else np.float32
                    chunks[field].append(values[:, np.searchsorted(self.numeric, indices)].astype(dtype))
        if not chunks["action"]:
            raise DatasetError("the dataset is empty: there are no rows below the header")
        return {field: np.concatenate(chunks.pop(field)) for field in self.columns}

    def _label(self, line: int, row: list[str]) -> str:
        if label := row[self.columns["episode"][0]].strip():
            return label
        raise DatasetError(f"line {line}: the episode is blank")

    def _cell(self, line: int, row: list[str], column: int, decimal: str) -> float:
        try:
            return parse_number(row[column], decimal, is_declared=self.options.decimal is not None)
        except ValueError:
            raise DatasetError(
                f"line {line}, column '{self.header[column]}': {row[column]!r} is no number with the decimal mark '{decimal}'"
            ) from None


def _order_rows(fields: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts rows by episode and step, and which of the sorted rows end an episode."""
    steps = fields["step"][:, 0] if "step" in fields else np.arange(len(fields["action"]))
    if "episode" in fields:
        episodes = fields["episode"]
    else:
        is_last = np.append(np.diff(steps) <= 0, True)
        if "done" in fields:
            is_last |= np.nan_to_num(fields["done"]).any(axis=1)
        episodes = np.cumsum(is_last) - is_last
    order = np.lexsort((steps, episodes))
    episodes, steps = episodes[order], steps[order]
    is_end = np.append(np.diff(episodes) != 0, True)
    if "step" in fields:
        gaps = np.diff(steps)
        counts_steps = (steps == np.round(steps)).all() and (gaps == 1).any()  # it may also be a time
        is_broken = ~is_end[:-1] & ((gaps != 1) if counts_steps else ~(gaps > 0))
        for row in np.flatnonzero(is_broken)[:1]:
            raise DatasetError(
                f"episode {episodes[row]}: 'step' goes from {steps[row]:g} to {steps[row + 1]:g}; a row is missing or repeated"
            )
    return order, is_end


def _fill_goals(goals: np.ndarray, is_end: np.ndarray) -> np.ndarray | None:
    """A row with no goal keeps that of the row before, within an episode."""
    is_given = ~np.isnan(goals).all(axis=1)
    if not is_given.any():
        return None
    is_given |= np.roll(is_end, 1)
    return goals[np.maximum.accumulate(np.where(is_given, np.arange(len(goals)), 0))]
