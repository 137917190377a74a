"""Tables whose columns have types: a pandas DataFrame, an Arrow table or a Parquet file."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from sb3_rws.data.errors import DatasetError, check_limit, check_size, listed, optional_module, warn
from sb3_rws.data.formats import table
from sb3_rws.data.formats.cells import TextTable
from sb3_rws.data.formats.csv_columns import Columns, find_columns
from sb3_rws.data.nesting import MAX_NESTING
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.rows import Rows

_IMAGE_PART = r"\.(bytes|path)$"
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def is_frame(content: Any) -> bool:
    """Whether ``content`` is a table of pandas, Arrow or Polars."""
    return hasattr(content, "columns") and any(hasattr(content, method) for method in ("iloc", "to_pandas"))


def rows_of_frame(frame: Any, options: ReadOptions) -> Rows:
    frame = frame if hasattr(frame, "iloc") else frame.to_pandas()
    if frame.index.dtype.kind == "M" and frame.index.name is None and "timestamp" not in frame.columns:
        frame = frame.rename_axis("timestamp")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    header = ["_".join(map(str, name)).strip("_") if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = _columns(header, options)

    def values_of(index: int) -> np.ndarray:
        column = frame.iloc[:, index]
        if column.dtype.kind in "mM":
            return (column - column.min()).dt.total_seconds().to_numpy(float)
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.asarray(column)
        return column.to_numpy(object, na_value=None)

    columns = table.settled(header, columns, lambda index: frame.iloc[: table.SAMPLE_ROWS, index].dropna(), options)
    return _rows(header, columns, values_of, options)


def read_parquet(file: IO[bytes], options: ReadOptions, known_pictures: Collection[str] = ()) -> Rows:
    arrow = optional_module("pyarrow", "tables", "Parquet")
    source = optional_module("pyarrow.parquet", "tables", "Parquet").ParquetFile(file)
    types = _leaves(source.schema_arrow)
    images = [name for name, kind in types.items() if name.startswith("obs") and _is_image(name, kind)]
    if unknown := {re.sub(_IMAGE_PART, "", name) for name in images} - set(known_pictures):
        warn(f"Left out {listed(sorted(unknown))}: a table's images are read only as part of a LeRobot folder.")
    header = [name for name in types if name not in images]
    columns = _columns(header, options)

    def cells_of(index: int) -> Iterator[Any]:
        if "string" not in str(kind := _innermost(types[header[index]])):
            yield from [0] * _is_number(kind, arrow)
        elif source.metadata.num_rows:
            yield from _flat(arrow.table(next(source.iter_batches(table.SAMPLE_ROWS, columns=[header[index]]))), arrow)[
                0
            ].to_pylist()

    columns = table.settled(header, columns, cells_of, options)
    used = sorted({header[index] for indices in columns.values() for index in indices})
    groups = map(source.metadata.row_group, range(source.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    chunks = [chunk for chunk in chunks if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in used)]
    check_size(sum(max(4 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks), options.max_bytes)
    texts = [name for name in used if re.search("string|binary", str(types[name])) and name in source.schema_arrow.names]
    source = type(source)(file, read_dictionary=texts)  # a text that every row repeats is then held once
    content = _flat(source.read(used, use_pandas_metadata=False), arrow)
    return _rows(header, columns, lambda index: _arrow_values(content[header[index]].combine_chunks(), arrow), options)


def _flat(content: Any, arrow: Any) -> Any:
    return _flat(content.flatten(), arrow) if any(map(arrow.types.is_struct, content.schema.types)) else content


def _columns(header: Sequence[str], options: ReadOptions) -> Columns:
    if (columns := find_columns(header, options)) is None:
        raise DatasetError(f"the table {table.no_header(header, options)}")
    return columns


def _rows(header: Sequence[str], columns: Columns, values_of: Callable[[int], np.ndarray], options: ReadOptions) -> Rows:
    values = {index: values_of(index) for indices in columns.values() for index in indices}
    numbers = np.arange(len(values[columns["action"][0]]))
    for index, column in values.items():
        if any(index in columns.get(kind, ()) for kind in table.TEXT_MARKERS):
            values[index] = np.where(np.equal(column, None), "", column) if column.dtype == object else column  # type: ignore[call-overload]
        elif column.dtype == object and len(column):
            values[index] = _parsed(column, header[index], options)
    return table.rows_of(header, columns, [(numbers, values)] if len(numbers) else [], "row", options)


def _parsed(cells: np.ndarray, name: str, options: ReadOptions) -> np.ndarray:
    """A column of vectors, text or mixed values."""
    if not any(isinstance(cell, str) for cell in cells):
        blank = np.full(np.shape(next((cell for cell in cells if cell is not None), 0)), np.nan)
        for row, cell in enumerate(cells):
            if cell is not None and np.shape(cell) != blank.shape:
                raise DatasetError(
                    f"row {row}, column '{name}': the cell has {np.size(cell)} values, but the first has {blank.size}"
                )
        values = np.array([blank if cell is None else cell for cell in cells])
        if values.dtype.kind in "biuf" and values.ndim <= 3:
            return values.reshape(len(cells), -1)
    mark = options.decimal or "."
    texts = ("" if cell is None else cell if isinstance(cell, str) else str(cell).replace(".", mark) for cell in cells)
    rows = [(row, ["0", text]) for row, text in enumerate(texts)]  # with a step, so that a blank cell is no blank row
    log = TextTable(
        ["step", name], {"step": [0], "action": [1]}, rows.__iter__, "row", replace(options, columns={"action": 1})
    )
    return np.concatenate([values[1] for _, values in log.chunks()])


def _leaves(fields: Any, prefix: str = "") -> dict[str, Any]:
    leaves: dict[str, Any] = {}
    check_limit(prefix.count("."), MAX_NESTING, "levels of nesting")
    for field in fields:
        is_struct = str(field.type).startswith("struct")
        leaves |= _leaves(field.type, f"{prefix}{field.name}.") if is_struct else {prefix + field.name: field.type}
    return leaves


def _innermost(kind: Any, levels: int = 2) -> Any:
    kind = getattr(kind, "storage_type", kind)
    return _innermost(kind.value_type, levels - 1) if levels and hasattr(kind, "value_type") else kind


def _is_number(kind: Any, arrow: Any) -> bool:
    return arrow.types.is_floating(kind) or arrow.types.is_integer(kind) or arrow.types.is_boolean(kind)


def _is_image(name: str, kind: Any) -> bool:
    return bool(re.search(_IMAGE_PART, name)) or "binary" in str(kind) or hasattr(_innermost(kind), "value_type")


def _arrow_values(column: Any, arrow: Any) -> np.ndarray:
    column = getattr(column, "storage", column)
    if arrow.types.is_dictionary(column.type):
        if column.type.value_type in (arrow.string(), arrow.large_string(), arrow.binary()):
            texts = np.array([*column.dictionary.to_pylist(), None], object)
            return texts[column.indices.cast("int64").fill_null(-1).to_numpy()]
        column = column.dictionary_decode()
    if arrow.types.is_temporal(column.type):
        ticks = column.cast("int32" if column.type.bit_width == 32 else "int64").to_numpy(zero_copy_only=False)
        return (ticks - ticks[:1]) / _TICKS_PER_SECOND[column.type.unit] if hasattr(column.type, "unit") else ticks
    if hasattr(column.type, "value_type") and len(column):
        sizes = (
            optional_module("pyarrow.compute", "tables", "Parquet").list_value_length(column).to_numpy(zero_copy_only=False)
        )
        if (sizes == sizes[0]).all() and (inner := _arrow_values(column.flatten(), arrow)).dtype != object:
            return inner.reshape(len(column), -1)
    return column.to_numpy(zero_copy_only=False)
