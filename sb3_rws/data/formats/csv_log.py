"""CSV logs with one row per step."""

import codecs
import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import chain, islice, pairwise
from typing import IO, Any

import numpy as np
from charset_normalizer import from_bytes

from sb3_rws.data.errors import DatasetError, check_limit
from sb3_rws.data.formats import table
from sb3_rws.data.formats.cells import MAX_TITLE_ROWS, Row, TextTable, header_at
from sb3_rws.data.formats.csv_numbers import holds_numbers
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.rows import Rows
from sb3_rws.data.store import EpisodeStore, row_chunks

SEPARATORS = ",;\t| "
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MAX_LINE_LENGTH = 2**22
#: From this size on, PyArrow parses a file in which every line is a plain row, several times as fast.
LARGE_BYTES, BYTES_AT_ONCE = 2**20, 2**24


def write(dataset: EpisodeStore, file: IO[bytes], separator: str = ",") -> None:
    columns = table.columns_of(dataset)
    csv.writer(codecs.getwriter("utf-8")(file), delimiter=separator, lineterminator="\n").writerow(columns)
    for start, rows in row_chunks(columns["step"]):  # nine digits bring a float32 back exactly
        np.savetxt(file, np.column_stack([one[start : start + len(rows)] for one in columns.values()]), "%.9g", separator)


def read_rows(file: IO[bytes], options: ReadOptions) -> Rows:
    """Return the table that starts within the first lines, with whichever separator gives it a log's header."""
    head = file.read(2**16) + file.readline(2**16)
    head = head.removesuffix(b"\n") if len(head) % 2 else head  # in UTF-16, that byte is half a character
    encoding = getattr(from_bytes(head, cp_isolation=ENCODINGS, threshold=1).best(), "encoding", "cp1252")
    with io.TextIOWrapper(file, encoding.replace("utf_8", "utf_8_sig"), "replace") as text:
        return _table_in(text, options)


def _table_in(text: io.TextIOWrapper, options: ReadOptions) -> Rows:
    lines = [line.rstrip("\n") for line in islice(_lines(text), MAX_TITLE_ROWS + 2)]
    seen: list[str] = []
    for index, line in enumerate(lines[:MAX_TITLE_ROWS]):
        for mark in sorted((mark for mark in SEPARATORS if mark in line), key=lambda mark: (mark == " ", -line.count(mark))):
            following = next((one for one in lines[index + 1 :] if one.strip() and not one.startswith("#")), "")
            above, cells, below = (_cells(one, mark) for one in ("".join(lines[index - 1 : index]), line, following))
            seen = max(seen, cells, key=len) if mark != " " and not any(map(holds_numbers, seen)) else seen
            is_title = mark == " " and len(below) != len(cells)  # such as 'State and action log'
            if not is_title and (found := header_at(cells, above, options)):
                source = partial(_rows, text, mark, index + (not found[2]), len(cells))
                log = TextTable(found[0], found[1], source, "line", options, mark)
                is_plain = text.encoding in ("utf_8_sig", "cp1252") and mark != " " and log.sample and not log.widths
                if is_plain and text.seek(0, io.SEEK_END) >= LARGE_BYTES and find_spec("pyarrow"):
                    with suppress(_NotPlainError):
                        return log.rows(_plain_chunks(text.buffer, log, mark))
                return log.rows()
    as_csv = f". As CSV, it {table.no_header(seen, options)}" if seen and "".join(seen).isprintable() else ""
    raise DatasetError(f"it is in no known format{as_csv}")


def _lines(text: IO[str]) -> Iterator[str]:
    text.seek(0)
    while line := text.readline(MAX_LINE_LENGTH + 1):
        check_limit(len(line), MAX_LINE_LENGTH, "characters in a line")
        yield line


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):  # what is no text at all
        return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))]
    return []


def _rows(text: IO[str], separator: str, n_above: int, width: int) -> Iterator[Row]:
    def is_row(line: str) -> bool:
        return line.count(separator) >= width - 1

    # A quote that a whole row leaves open before another row, as in a note of 3" bolts, must not swallow that row.
    lines = (
        "".join(line.rsplit('"', 1)) if '"' in line and line.count('"') % 2 and is_row(line) and is_row(following) else line
        for line, following in pairwise(chain(islice(_lines(text), n_above, None), [""]))
    )
    reader, n_read = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    for cells in reader:
        if reader.line_num > n_read + 1 and any(is_row(line) for cell in cells for line in cell.split("\n")[1:]):
            raise DatasetError(f"line {n_above + n_read + 1} opens a quote that takes in the rows below; is it misplaced?")
        yield n_above + n_read + 1, cells
        n_read = reader.line_num


class _NotPlainError(Exception):
    """Some line below the header is neither a plain row nor blank."""


def _plain_chunks(file: Any, log: TextTable, separator: str) -> Iterator[table.Chunk]:
    """Parse a large file block by block, so that its float64 values are never all in memory."""
    import pyarrow as pa
    from pyarrow import compute, csv

    number, first = log.sample[0]
    types = {str(index): pa.bool_() if first[index].lower() in ("true", "false") else pa.float64() for index in log.scalars}
    types |= {str(index): pa.string() for index in log.texts}
    reading = csv.ReadOptions(column_names=list(map(str, range(len(log.header)))), skip_rows=number - 1, block_size=2**22)
    parsing = csv.ParseOptions(delimiter=separator, ignore_empty_lines=False)
    converting = csv.ConvertOptions(column_types=types, include_columns=[*types], null_values=[""], decimal_point=log.decimal)
    file.seek(0)
    while block := file.read(BYTES_AT_ONCE) + file.readline(MAX_LINE_LENGTH):
        n_lines = block.count(b"\n") + (not block.endswith(b"\n")) - reading.skip_rows
        if n_lines * len(log.header) > 2 * BYTES_AT_ONCE:  # blank lines, each of which would take a whole row's memory
            raise _NotPlainError
        try:
            parsed = csv.read_csv(pa.BufferReader(block), reading, parsing, converting)
        except pa.ArrowInvalid:
            raise _NotPlainError from None
        has_hashes = any(compute.any(compute.match_substring(parsed[str(index)], "#")).as_py() for index in log.texts)
        if has_hashes or len(parsed) != n_lines:
            raise _NotPlainError  # an error value, or a quote that has swallowed lines
        values = {index: parsed[str(index)].cast(pa.float64()).to_numpy() for index in log.scalars}
        rows = np.flatnonzero(~np.all([np.isnan(column) for column in values.values()], axis=0))
        values |= {index: compute.utf8_trim_whitespace(parsed[str(index)]).to_numpy() for index in log.texts}
        if len(rows):
            yield number + rows, values if len(rows) == len(parsed) else {index: one[rows] for index, one in values.items()}
        number, reading.skip_rows = number + len(parsed), 0
