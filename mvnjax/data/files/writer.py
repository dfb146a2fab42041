"""Writing a file's table again with its missing cells filled, and everything else as it was."""

import codecs
import contextlib
import json
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from mvnjax.data.files.quick import SPACES
from mvnjax.data.files.reader import TableFile
from mvnjax.data.files.stored import STATISTICAL, ParquetSource, SheetSource
from mvnjax.data.files.text import TextSource
from mvnjax.errors import ValidationError
from mvnjax.extras import require

_DELIMITER_OF = {".csv": ",", ".tsv": "\t"}
_UNWRITABLE = (*STATISTICAL, ".xls", ".xlsm", ".ods", ".json", ".gz", ".zip")
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def check_target(target: Path, source: str | os.PathLike[str]) -> None:
    """Refuse a place that cannot be written, or that is the input under any name."""
    if target.is_dir() or not target.parent.is_dir():
        raise ValidationError(f"Cannot write {str(target)!r}: give the name of a file in a folder that exists.")
    with contextlib.suppress(OSError):
        if os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)):
            raise ValidationError(f"{str(target)!r} is the input, which is never overwritten. Choose another name.")


def check_format(target: Path) -> None:
    if target.suffix.lower() in _UNWRITABLE:
        raise ValidationError(f"Cannot write {target.suffix} files. Write .csv, .tsv, .xlsx or .parquet.")


@contextmanager
def atomically(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the target's place only once it is whole."""
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_filled(table: TableFile, filled: np.ndarray, missing: np.ndarray, file: BinaryIO, suffix: str) -> None:
    """Write in the format that `suffix` names. The input's own format keeps the input's look."""
    source, suffix = table.source, suffix.lower()
    own: Callable[..., None] | None = None
    if suffix == ".xlsx":
        own, other = _edit_sheet if isinstance(source, SheetSource) else None, _new_sheet
    elif suffix in (".parquet", ".pq"):
        own, other = _edit_parquet if isinstance(source, ParquetSource) else None, _new_parquet
    else:
        delimiter = _DELIMITER_OF.get(suffix, ",")
        if isinstance(source, TextSource):
            changes = (
                suffix != source.path.suffix.lower()
                and suffix in _DELIMITER_OF
                and source.delimiter in (SPACES, "\t", ",")
            )
            own = None if changes and source.delimiter != delimiter else _edit_text

        def other(frame: pd.DataFrame, file: BinaryIO) -> None:
            frame.to_csv(file, sep=delimiter, index=False, errors="replace")

    if own is not None:
        own(source, table.positions, filled, missing, file)
    else:
        other(_as_frame(table, filled, missing), file)


def _edit_text(
    source: TextSource, positions: list[int], filled: np.ndarray, missing: np.ndarray, file: BinaryIO
) -> None:
    rows, in_order = iter(range(len(filled))), np.argsort(positions)[::-1].tolist()
    encode = codecs.getincrementalencoder(source.encoding)("surrogateescape").encode
    for record in source.records():
        text = record.text
        if source.is_row(record) and any(holes := missing[row := next(rows)].tolist()):
            spans = source.spans(text)
            for j in (j for j in in_order if holes[j]):
                number = repr(float(filled[row, j])).replace(".", source.decimal or ".")
                start, end = spans[positions[j]]
                text = text[:start] + (f'"{number}"' if source.delimiter in number else number) + text[end:]
        file.write(encode(text))


def _edit_sheet(
    source: SheetSource, positions: list[int], filled: np.ndarray, missing: np.ndarray, file: BinaryIO
) -> None:
    """The workbook was loaded with values in place of formulas, so none is written."""
    for row, j in np.argwhere(missing).tolist():
        cell = source.sheet.cell(source.rows[row].line, positions[j] + 1)
        if type(cell).__name__ == "MergedCell":
            raise ValidationError(f"Cannot fill {cell.coordinate}, which is merged. Unmerge it, or write CSV.")
        cell.value = float(filled[row, j])
    source.workbook.save(file)


def _edit_parquet(
    source: ParquetSource, positions: list[int], filled: np.ndarray, missing: np.ndarray, file: BinaryIO
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.read_table(source.path)
    described = table.schema.pandas_metadata
    for j in np.flatnonzero(missing.any(0)):
        name = source.names[positions[j]]
        table = table.set_column(positions[j], name, pa.array(filled[:, j]))
        for column in described["columns"] if described else ():  # else pandas would cast it back to integers
            column |= {"pandas_type": "float64", "numpy_type": "float64"} if column["field_name"] == name else {}
    metadata = (table.schema.metadata or {}) | ({b"pandas": json.dumps(described)} if described else {})
    pq.write_table(table.replace_schema_metadata(metadata), file)


def _as_frame(table: TableFile, filled: np.ndarray, missing: np.ndarray) -> pd.DataFrame:
    """The whole table, for another format. The columns that were not fitted keep their text."""
    source = table.source
    frame = pd.concat(source.frames(range(len(source.names))), ignore_index=True)
    for j in frame:
        cells = frame[j]
        if j in table.positions:
            k = table.positions.index(j)
            whole = not missing[:, k].any() and (filled[:, k] % 1 == 0).all() and np.abs(filled[:, k]).max() < 2**53
            frame[j] = (
                cells
                if cells.dtype.kind in "iu" and not missing[:, k].any()
                else filled[:, k].astype(int if whole else float)
            )
    return frame.set_axis(source.names, axis=1)


def _new_sheet(frame: pd.DataFrame, file: BinaryIO) -> None:
    openpyxl = require("openpyxl", "excel", "Writing xlsx")
    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValidationError("The table is larger than a sheet can be. Write CSV or Parquet.")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("Filled")

    def cell(value: Any) -> Any:
        if pd.isna(value) is True or isinstance(value, Real | date) and getattr(value, "tzinfo", None) is None:
            return None if pd.isna(value) else value
        # A sheet cannot hold control characters, except in this escaped form.
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = "s"  # text that begins with = stays text
        return made

    for row in (frame.columns, *frame.itertuples(index=False, name=None)):
        sheet.append([cell(value) for value in row])
    workbook.save(file)


def _new_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    pa, pq = (require(name, "parquet", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))

    def array(column: pd.Series) -> Any:
        try:
            return pa.array(column)
        except pa.ArrowException:  # a sheet's column can mix kinds
            return pa.array(column.map(str, na_action="ignore"))

    pq.write_table(pa.table([array(frame.iloc[:, j]) for j in range(frame.shape[1])], names=list(frame.columns)), file)
