"""Excel workbooks (``.xlsx``), in which each sheet is a table."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO, Any

from sb3_rws.data.errors import DatasetError, check_limit, listed, naming, optional_module, warn
from sb3_rws.data.formats import table
from sb3_rws.data.formats.cells import MAX_TITLE_ROWS, Row, TextTable, header_at
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.rows import Rows

#: Excel's own limit.
MAX_SHEET_ROWS = 2**20


def read_sheets(file: IO[bytes], options: ReadOptions) -> dict[str, Rows]:
    """Return the rows of each sheet that has a log's header. A formula gives the value that was saved with it."""
    book = optional_module("openpyxl", "tables", "An .xlsx workbook").load_workbook(file, read_only=True, data_only=True)
    logs, others = {}, dict[str, list[str]]()
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        above: list[str] = []
        with naming(label := f"sheet '{sheet.title}'"):
            for number, cells in islice(_filled_rows(sheet, options), MAX_TITLE_ROWS):
                cells = cells[: 1 + max(index for index, cell in enumerate(cells) if cell)]
                if found := header_at(cells, above, options):
                    # Cells beyond the header are not read: a stray border can put one in the last of 16,384 columns.
                    rows = partial(_filled_rows, sheet, options, number + (not found[2]), len(cells))
                    logs[label] = TextTable(found[0], found[1], rows, "row", options).rows()
                    others.pop(sheet.title, None)
                    break
                above, others[sheet.title] = cells, max(others.get(sheet.title, []), cells, key=len)
    if not logs:
        raise DatasetError(f"a sheet of the workbook {table.no_header(next(iter(others.values()), []), options)}")
    if others:
        warn(f"Left out the sheets {listed(others)}, which have no log's header.")
    return logs


def _filled_rows(sheet: Any, options: ReadOptions, first: int = 1, width: int | None = None) -> Iterator[Row]:
    def text(value: Any) -> str:
        return str(value).replace(".", options.decimal or ".") if isinstance(value, float) else str(value).strip()

    for number, values in enumerate(sheet.iter_rows(min_row=first, max_col=width, values_only=True), start=first):
        check_limit(number, MAX_SHEET_ROWS, "rows in a sheet")
        if values.count(None) < len(values) and any(cells := ["" if value is None else text(value) for value in values]):
            yield number, cells
