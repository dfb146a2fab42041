"""Formats that store typed cells: xlsx, Parquet, and SAS, SPSS and Stata files."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mvnjax.data.files.cells import Vocabulary
from mvnjax.data.files.header import Record, find_header
from mvnjax.data.files.source import CELLS_AT_ONCE, ReadOptions, Source, option
from mvnjax.errors import ValidationError
from mvnjax.extras import require
from mvnjax.wording import named

STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_HEAD_ROWS = 200


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file."""
    try:
        yield
    except (ValidationError, MemoryError):
        raise
    except Exception as error:
        raise ValidationError(f"Cannot read the file as {kind} ({error}). Export the table again.") from error


class SheetSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path, self.notes = path, []
        self.workbook = self._load(data_only=True)
        sheets = {sheet.title: _records(sheet) for sheet in self.workbook.worksheets}
        title = _choose_sheet(sheets, options.sheet, vocabulary)
        self.notes += [f"Read the sheet {title!r}."] * (len(sheets) > 1 and options.sheet is None)
        self.sheet = self.workbook[title]
        self._refuse_uncomputed_formulas()
        self.names, first, self.row_names, notes = find_header(
            sheets[title][:_HEAD_ROWS], vocabulary, options.header_line
        )
        self.notes += notes
        self.rows = [record for record in sheets[title] if record.line >= first]

    def _load(self, data_only: bool) -> Any:
        openpyxl = require("openpyxl", "excel", "Reading xlsx")
        with _reading("xlsx"), warnings.catch_warnings(action="ignore"), self.path.open("rb") as file:
            return openpyxl.load_workbook(file, data_only=data_only)

    def _refuse_uncomputed_formulas(self) -> None:
        """A formula that no spreadsheet program has computed would pass for a missing cell."""
        for row in self._load(data_only=False)[self.sheet.title].iter_rows():
            for cell in (self.sheet[cell.coordinate] for cell in row if cell.data_type == "f"):
                if cell.value is None and cell.data_type == "n":
                    raise ValidationError(
                        f"Cell {cell.coordinate} holds a formula with no stored value. "
                        "Open the file in a spreadsheet program and save it."
                    )

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame([record.cells for record in self.rows], dtype=object)

    def where(self, row: int) -> str:
        return f"line {self.rows[row].line} of the sheet"


def _records(sheet: Any) -> list[Record]:
    records = (
        Record(line, cells) for line, cells in enumerate(sheet.iter_rows(min_row=1, min_col=1, values_only=True), 1)
    )
    return [record for record in records if not record.is_blank]


def _choose_sheet(sheets: dict[str, list[Record]], wanted: str | int | None, vocabulary: Vocabulary) -> str:
    titles = list(sheets)
    if wanted is None:
        tables = [
            title
            for title, records in sheets.items()
            if sum(any(map(vocabulary.is_number, record.cells)) for record in records[:_HEAD_ROWS]) > 1
        ]
        if len(tables) > 1:
            raise ValidationError(
                f"The file has numbers in {named(tables, 'sheet')}. Choose one with {option('sheet')}."
            )
        return (tables or titles)[0]
    if str(wanted) in sheets:
        return str(wanted)
    if str(wanted).isdigit() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise ValidationError(
        f"The file has no sheet {wanted!r}. Give {option('sheet')} one of its {named(titles, 'sheet')}."
    )


class ParquetSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path, self.notes = path, []
        self._parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
        with _reading("Parquet"):
            schema = self._parquet.read_schema(path)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.names = list(schema.names)
        self.row_names = [j for j, name in enumerate(self.names) if name in index]

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        with _reading("Parquet"), self._parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=2**20) as file:
            for batch in file.iter_batches(max(1, CELLS_AT_ONCE // len(self.names))):
                yield batch.to_pandas(ignore_metadata=True).set_axis(range(len(self.names)), axis=1)


class StatisticalSource(Source):
    """The file's own missing codes, system and user-defined, arrive as missing cells."""

    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path, self.notes = path, []
        pyreadstat = require("pyreadstat", "stats", "Reading SAS, SPSS and Stata files")
        with _reading(path.suffix):
            self._frame = getattr(pyreadstat, f"read_{STATISTICAL[path.suffix.lower()]}")(str(path))[0]
        self.names = list(self._frame.columns)

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        yield self._frame.set_axis(range(len(self.names)), axis=1)
