"""Writing a file's table again with its missing cells filled, whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from mvnjax.data.files import convert, edits
from mvnjax.data.files.fills import Fills
from mvnjax.data.files.parquet import ParquetSource
from mvnjax.data.files.reader import PARQUET, TableFile
from mvnjax.data.files.sheet import SheetSource
from mvnjax.data.files.statistical_writer import write_labelled
from mvnjax.data.files.text import TextSource
from mvnjax.data.refill import COUNTERS, unused_name
from mvnjax.errors import ValidationError

_DELIMITER_OF = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_ANY_TEXT = ("", ".txt", ".dat", ".data", ".out")
_TYPED = (".xlsx", *PARQUET, ".sav", ".dta")


def check_format(target: Path, table: TableFile) -> None:
    source_suffix = [table.source.path.suffix.lower()] * isinstance(table.source, TextSource)
    if target.suffix.lower() not in (*_DELIMITER_OF, *_ANY_TEXT, *_TYPED, *source_suffix):
        raise ValidationError(f"Cannot write {target.suffix} files. Write .csv, .tsv, .xlsx, .parquet, .sav or .dta.")


def check_target(target: Path, source: str | os.PathLike[str]) -> None:
    """Refuse a place that cannot be written, or that is the input under any name."""
    if target.is_dir() or not target.parent.is_dir():
        raise ValidationError(f"Cannot write {str(target)!r}: give the name of a file in a folder that exists.")
    with contextlib.suppress(OSError):
        if os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)):
            raise ValidationError(f"{str(target)!r} is the input, which is never overwritten. Choose another name.")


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


def write_filled(table: TableFile, numbers: np.ndarray, fills: Fills, file: BinaryIO, suffix: str) -> list[str]:
    """Write in the format that `suffix` names. The input's own format keeps the input's look. Gives any warnings.

    `numbers` are the table's, as they were read.
    """
    source = table.source
    suffix = suffix.lower()
    if isinstance(source, SheetSource) and suffix == ".xlsx":
        return edits.edit_sheet(source, fills, file, [*table.positions, *table.label_positions], table.n)
    if isinstance(source, ParquetSource) and suffix in PARQUET:
        edits.edit_parquet(source, fills, file, dict(zip(table.positions, numbers.T, strict=True)))
    elif isinstance(source, TextSource) and suffix not in _TYPED and _keeps_delimiter(source, suffix):
        edits.edit_text(source, fills, file)
    else:
        return _write(table, convert.filled_frame(table, fills, suffix not in _TYPED[1:]), file, suffix)
    return []


def write_stacked(table: TableFile, each: Sequence[Fills], file: BinaryIO, suffix: str) -> list[str]:
    """All the filled tables as one, below one header."""
    frame = pd.concat([convert.filled_frame(table, fills, with_footer=False) for fills in each], ignore_index=True)
    for name, numbers in reversed(list(zip(COUNTERS, np.indices((len(each), table.n)) + 1, strict=True))):
        frame.insert(0, unused_name(name, table.source.names), numbers.ravel())
    return _write(table, frame, file, suffix.lower())


def write_extended(table: TableFile, columns: Mapping[str, np.ndarray], file: BinaryIO, suffix: str) -> list[str]:
    """The table, with more columns of numbers at its right."""
    frame = convert.filled_frame(table, {}, with_footer=False)
    for name, numbers in columns.items():
        frame.insert(frame.shape[1], unused_name(name, table.source.names), numbers)
    return _write(table, frame, file, suffix.lower())


def _keeps_delimiter(source: TextSource, suffix: str) -> bool:
    """A CSV file may have semicolons or bars, or whatever the CSV file that it came from had."""
    like_csv = source.delimiter in ";|" or source.path.suffix.lower() == ".csv"
    return _DELIMITER_OF.get(suffix, source.delimiter) == source.delimiter or (suffix == ".csv" and like_csv)


def _write(table: TableFile, frame: pd.DataFrame, file: BinaryIO, suffix: str) -> list[str]:
    if suffix not in _TYPED:
        return convert.write_text(frame, file, _DELIMITER_OF.get(suffix, ","), table.source)
    if suffix == ".xlsx":
        return convert.write_sheet(frame, file)
    if suffix in PARQUET:
        convert.write_parquet(frame, file)
        return []
    return write_labelled(frame, file, suffix[1:], table.source)
