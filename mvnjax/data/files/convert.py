"""A filled table for another format, in which every cell means what it meant."""

import re
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from mvnjax.data.files.cells import PLAIN, Vocabulary, distinct_cells
from mvnjax.data.files.fills import Fill, Fills
from mvnjax.data.files.limits import Cutter
from mvnjax.data.files.reader import TableFile, joined
from mvnjax.data.files.source import Source
from mvnjax.data.files.text import TextSource
from mvnjax.errors import ValidationError
from mvnjax.system.extras import require

_SHEET_ROWS = 2**20
_SHEET_COLUMNS = 2**14
_SHEET_TEXT = 2**15 - 1
_CODE = re.compile(r"\s*([-+]?(0[0-9]+|[0-9]{16,})|\+[0-9]+)\s*")  # a number would lose its zeros, digits or plus
_FORMULA = re.compile(r"[=+\-@\t\r].", re.S)
_ANY = Vocabulary(())


def filled_frame(table: TableFile, fills: Fills, with_footer: bool) -> pd.DataFrame:
    """The file's rows under its names. Text that spells plain numbers becomes numbers."""
    source = table.source
    whole = joined([frame for frame in source.frames(range(len(source.names))) if not frame.empty])
    whole = whole if with_footer else whole.iloc[: table.n]
    columns = {j: _column(table, j, whole[j], fills.get(j)) for j in whole}
    return pd.DataFrame(columns).set_axis(source.names, axis=1)


def _column(table: TableFile, j: int, cells: pd.Series, fill: Fill | None) -> pd.Series:
    if fill is not None and fill.is_copy:
        rows = np.arange(len(cells))
        rows[fill.rows] = fill.values
        cells = cells.take(rows).reset_index(drop=True)
        fill = None
    if cells.dtype.kind in "iufbmM" and fill is None:
        return cells
    decimal = table.source.decimal or "."
    parsed = _ANY.parse(cells, decimal)
    distinct = distinct_cells(cells)[1]
    is_code = cells.dtype.kind != "f" and any(
        isinstance(c, str | Integral) and _CODE.fullmatch(str(c)) for c in distinct
    )
    is_measured = j in table.positions
    is_plain = (
        isinstance(table.source, TextSource) and not parsed.part(0, table.n).words.size and set(parsed.units) <= {PLAIN}
    )
    written = cells.to_numpy(object, copy=True)
    if (is_measured or is_plain and not len(parsed.bracketed)) and not is_code:
        unit = table.tallies[j].unit if is_measured else PLAIN
        values = parsed.values.copy()
        if fill is not None:
            values[fill.rows] = fill.values
        if unit == PLAIN and not len(parsed.words):
            is_whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
            return pd.Series(values.astype(int) if is_whole else values)
        numbers = np.flatnonzero(np.isfinite(values))
        written[numbers] = [value if unit == PLAIN else unit.format(value) for value in values[numbers].tolist()]
    elif fill is not None:
        written[fill.rows] = fill.values.tolist()
    if isinstance(table.source, TextSource):
        written[written == ""] = None
    return pd.Series(written, dtype=object)


def write_text(frame: pd.DataFrame, file: BinaryIO, delimiter: str, source: Source) -> list[str]:
    """Text that was no formula in the source does not become one: it keeps its space, or gets an apostrophe."""
    guarded = []

    def safe(cell: Any, is_new: bool = False) -> Any:
        if not (isinstance(cell, str) and _FORMULA.match(cell)) or _ANY.is_number(cell):
            return cell
        if isinstance(source, TextSource) and not is_new:
            return f" {cell}" if cell in source.padded_cells else cell
        guarded.append(cell)
        return f"'{cell}"

    columns = (frame.iloc[:, j] for j in range(frame.shape[1]))
    made_safe = [
        c if c.dtype.kind != "O" else pd.Series(np.fromiter(map(safe, c), object), dtype=object) for c in columns
    ]
    frame = pd.concat(made_safe, axis=1).set_axis(
        [safe(name, name not in source.names) for name in frame.columns], axis=1
    )
    # Python quotes a carriage return only if lines end with one.
    texts = (cell for column in (frame.columns, *made_safe) if column.dtype.kind == "O" for cell in column)
    ending = "\r\n" if any(isinstance(cell, str) and "\r" in cell for cell in texts) else None
    frame.to_csv(file, sep=delimiter, index=False, errors="replace", lineterminator=ending)
    return [
        f"Put an apostrophe before text such as {cell[:40]!r}, which would run as a formula." for cell in guarded[:1]
    ]


def write_sheet(frame: pd.DataFrame, file: BinaryIO) -> list[str]:
    openpyxl = require("openpyxl", "excel", "Writing xlsx")
    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValidationError("The table is larger than a sheet can be. Write CSV or Parquet.")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("Filled")
    cutter = Cutter(".xlsx")

    def cell(value: Any) -> Any:
        if pd.isna(value) is True:
            return None
        is_number = isinstance(value, Real) and abs(float(value)) < (1e15 if isinstance(value, Integral) else np.inf)
        if (
            is_number
            or is_exact_decimal(value)
            or (isinstance(value, date | time | timedelta) and getattr(value, "tzinfo", None) is None)
        ):
            return value
        # A sheet cannot hold control characters, except in this escaped form.
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        made = openpyxl.cell.WriteOnlyCell(sheet, cutter.cut(text, "text", _SHEET_TEXT))
        made.data_type = "s"  # text that begins with = stays text
        return made

    for row in (frame.columns, *frame.itertuples(index=False, name=None)):
        sheet.append([cell(value) for value in row])
    workbook.save(file)
    return cutter.notes()


def write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    pa, pq = (require(name, "parquet", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))

    def array(column: pd.Series) -> Any:
        try:
            return pa.array(column)
        except (pa.ArrowException, OverflowError):  # a sheet's column can mix kinds
            return pa.array(as_text(column))

    pq.write_table(pa.table([array(frame.iloc[:, j]) for j in range(frame.shape[1])], names=list(frame.columns)), file)


def is_exact_decimal(cell: Any) -> bool:
    """Whether it is a `Decimal` whose digits a double keeps."""
    return isinstance(cell, Decimal) and Decimal(f"{float(cell):.15g}") == cell


def as_text(column: pd.Series) -> list[str | None]:
    return [None if pd.isna(cell) is True else str(cell) for cell in column.tolist()]
