"""Filling a file in its own format, with everything else as it was."""

import codecs
import io
import json
import re
import zipfile
from datetime import date, time, timedelta
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from mvnjax.data.files.cells import PLAIN
from mvnjax.data.files.fills import Fills
from mvnjax.data.files.parquet import ParquetSource
from mvnjax.data.files.sheet import SheetSource, stored_cells
from mvnjax.data.files.text import TextSource
from mvnjax.display.wording import listed, named
from mvnjax.errors import ValidationError


def edit_text(source: TextSource, fills: Fills, file: BinaryIO) -> None:
    cells: dict[int, dict[int, str]] = {}  # by row and column, from the right
    donors = {row for fill in fills.values() if fill.is_copy for row in fill.values.tolist()}
    rows = enumerate(filter(source.is_row, source.records())) if donors else ()
    texts = {row: record.text for row, record in rows if row in donors}
    for j, fill in sorted(fills.items(), reverse=True):
        for row, value in zip(fill.rows.tolist(), fill.values.tolist(), strict=True):
            if fill.is_copy:
                text = texts[value][slice(*source.spans(texts[value])[j])]
            else:
                text = fill.spelled(value, source.decimal or ".")
                text = f'"{text}"' if source.delimiter in text else text
            cells.setdefault(row, {})[j] = text
    encode = codecs.getincrementalencoder(source.encoding)().encode
    row = -1
    for record in source.records():
        text = record.text
        if source.is_row(record) and (row := row + 1) in cells:
            spans = source.spans(text)
            for j, cell in cells[row].items():
                start, end = spans[j] if j < len(spans) else (len(text.rstrip("\r\n")),) * 2
                text = text[:start] + source.delimiter * (j + 1 - len(spans)) + cell + text[end:]
        file.write(encode(text))


def edit_sheet(source: SheetSource, fills: Fills, file: BinaryIO, observed: list[int], n: int) -> list[str]:
    """Formulas stay, except in the `observed` columns of the n rows, where a filled cell could change their value."""
    book = source.load(data_only=False)
    sheet = book[source.title]
    lines = {record.line for record in source.rows[:n]}
    for cell in stored_cells(sheet):
        if cell.data_type == "f" and cell.row in lines and cell.column - 1 in observed:
            _set(cell, source.values[source.title][cell.coordinate].value)
    for j, fill in fills.items():
        for row, value in zip(fill.rows.tolist(), fill.values.tolist(), strict=True):
            cell = sheet.cell(source.rows[row].line, j + 1)
            if type(cell).__name__ == "MergedCell":
                raise ValidationError(f"Cannot fill {cell.coordinate}, which is merged. Unmerge it, or write CSV.")
            number = value if fill.unit == PLAIN else fill.spelled(value, source.decimal or ".")
            _set(cell, source.rows[value].cells[j] if fill.is_copy else number)
    book.save(saved := io.BytesIO())
    stored = {sheet.path.lstrip("/"): source.values[sheet.title] for sheet in book.worksheets}
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(
                name, _with_values(old.read(name).decode(), stored[name]) if name in stored else old.read(name)
            )
        with zipfile.ZipFile(source.path) as given:
            lost = sorted(_kinds_of_part(given) - _kinds_of_part(old))
    return [f"The filled workbook lacks the original's {listed(lost)}. Copy the filled cells into it."] * bool(lost)


def _kinds_of_part(archive: zipfile.ZipFile) -> set[str]:
    """Such as drawings, media and slicers."""
    folders = {match[1] for name in archive.namelist() if (match := re.match(r"xl/(\w+)/.", name))}
    return folders - {"printerSettings", "theme", "persons"}


def _set(cell: Any, value: Any) -> None:
    cell.value = value
    if cell.data_type == "f":
        cell.data_type = "s"


def _with_values(xml: str, values: Any) -> str:
    """openpyxl writes a formula without its stored value, and a program that does not compute would see a hole."""
    from openpyxl.utils.datetime import to_excel

    def restore(match: re.Match[str]) -> str:
        cell = values[match[1]]
        if cell.value is None:
            return match[0]
        kind = {"s": "str", "d": "n"}.get(cell.data_type, cell.data_type)
        value = (
            to_excel(cell.value, values.parent.epoch) if isinstance(cell.value, date | time | timedelta) else cell.value
        )
        text = escape(str(int(value) if kind == "b" else value))
        return f'<c r="{match[1]}"{match[2]} t="{kind}">{match[3]}<v>{text}</v>'

    return re.sub(r'<c r="(\w+)"((?: s="\d+")?)>(<f[^>]*/>|<f[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)', restore, xml)


def edit_parquet(source: ParquetSource, fills: Fills, file: BinaryIO, numbers: dict[int, np.ndarray]) -> None:
    """`numbers` are the columns as they were read."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.read_table(source.path)
    described = table.schema.pandas_metadata
    for j, fill in fills.items():
        name = source.names[j]
        old = table.column(j)
        filled = np.arange(len(table)) if fill.is_copy else np.pad(numbers[j], (0, len(table) - len(numbers[j])))
        filled[fill.rows] = fill.values
        if fill.is_copy:
            table = table.set_column(j, table.field(j), old.take(filled))
            continue
        if pa.types.is_integer(old.type) and np.abs(filled).max() >= 2**53:
            raise ValidationError(f"Filling {named([name])} would round its long whole numbers. Leave it out.")
        if len(filled) > len(numbers[j]):
            filled[len(numbers[j]) :] = old[len(numbers[j]) :].cast(pa.float64()).to_numpy()
        table = table.set_column(j, name, pa.array(filled, from_pandas=True))
        for column in described["columns"] if described else ():  # else pandas would cast it back to integers
            column |= {"pandas_type": "float64", "numpy_type": "float64"} if column["field_name"] == name else {}
    metadata = (table.schema.metadata or {}) | ({b"pandas": json.dumps(described)} if described else {})
    pq.write_table(table.replace_schema_metadata(metadata), file)
