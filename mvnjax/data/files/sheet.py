"""Reading xlsx workbooks."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mvnjax.data.files.cells import Vocabulary
from mvnjax.data.files.header import Record, find_header
from mvnjax.data.files.limits import check_sheet, check_width
from mvnjax.data.files.source import ReadOptions, Source, option, reading
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.system.extras import require
from mvnjax.system.quiet import unwarned

_HEAD_ROWS = 200


class SheetSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path = path
        self.notes = []
        require("openpyxl", "excel", "Reading xlsx")
        with reading("xlsx"):
            has_formulas = _scan(path)
        self.values = self.load(data_only=True)
        sheets = {sheet.title: _records(sheet) for sheet in self.values.worksheets}
        self.title = title = _choose_sheet(sheets, options.sheet, vocabulary)
        self.notes += [f"Read the sheet {title!r}."] * (len(sheets) > 1 and options.sheet is None)
        if has_formulas:
            self._refuse_uncomputed_formulas()
        check_width(len(sheets[title][0].cells) if sheets[title] else 0, options)
        self.names, first, self.row_names, notes = find_header(sheets[title][:_HEAD_ROWS], vocabulary, options)
        self.notes += notes
        self.rows = [record for record in sheets[title] if record.line >= first]
        self._spread_merged_cells(vocabulary)

    def load(self, data_only: bool) -> Any:
        """The workbook, with each formula's stored value or with the formula itself."""
        import openpyxl

        with reading("xlsx"), unwarned(), self.path.open("rb") as file:
            return openpyxl.load_workbook(file, data_only=data_only, rich_text=not data_only)

    def _refuse_uncomputed_formulas(self) -> None:
        """A formula that no spreadsheet program has computed would pass for a missing cell."""
        for formula in stored_cells(self.load(data_only=False)[self.title]):
            cell = self.values[self.title][formula.coordinate]
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValidationError(
                    f"Cell {cell.coordinate} holds a formula with no stored value. "
                    "Open the file in a spreadsheet program and save it."
                )

    def _spread_merged_cells(self, vocabulary: Vocabulary) -> None:
        """Cells that are merged down a column all show one value, though only the first stores it."""
        by_line: dict[int, Any] = {record.line: record.cells for record in self.rows}
        for area in self.values[self.title].merged_cells.ranges:
            if area.min_row not in by_line or area.min_col > len(self.names):
                continue
            value = by_line[area.min_row][area.min_col - 1]
            if area.max_col > area.min_col and vocabulary.is_number(value):
                raise ValidationError(f"The cells {area.coord} are merged across columns. Unmerge them, and fill each.")
            for line in by_line.keys() & range(area.min_row, area.max_row + 1):
                by_line[line][area.min_col - 1] = value

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame([record.cells for record in self.rows], dtype=object)

    def where(self, row: int) -> str:
        return f"line {self.rows[row].line} of the sheet"


def stored_cells(sheet: Any) -> list[Any]:
    """openpyxl's public iterators would make every cell above and to the left of a stray one."""
    return list(sheet._cells.values())


def _scan(path: Path) -> bool:
    """Check the limits before openpyxl makes an object of each cell. Tells whether there may be formulas."""
    from openpyxl.worksheet.cell_range import CellRange

    cells = 0
    has_formulas = False
    with zipfile.ZipFile(path) as archive:
        check_sheet(0, sum(member.file_size for member in archive.infolist()))
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            with archive.open(name) as file:
                tail = b""
                for block in iter(partial(file.read, 2**22), b""):
                    block, _, tail = (tail[-999:] + block).rpartition(b">")
                    cells += block.count(b"<c ") + block.count(b":c ") + block.count(b"<c>")
                    for area in re.findall(rb'(?:mergeCell|hyperlink) [^>]*?ref="(\w+:\w+)"', block):
                        size = CellRange(area.decode()).size
                        cells += size["rows"] * size["columns"]
                    check_sheet(cells)
                    has_formulas = has_formulas or any(tag in block for tag in (b"<f>", b"<f ", b":f>", b":f "))
    return has_formulas


def _records(sheet: Any) -> list[Record]:
    lines: dict[int, dict[int, Any]] = defaultdict(dict)
    for cell in (cell for cell in stored_cells(sheet) if cell.value is not None):
        lines[cell.row][cell.column] = cell.value
    width = max(map(max, lines.values()), default=0)
    check_sheet(width * len(lines))
    records = (Record(line, [*map(lines[line].get, range(1, width + 1))]) for line in sorted(lines))
    return [record for record in records if not record.is_blank]


def _choose_sheet(sheets: dict[str, list[Record]], wanted: str | int | None, vocabulary: Vocabulary) -> str:
    titles = list(sheets)
    if not titles:
        raise ValidationError("The workbook has no sheet of cells. Export the table again.")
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
