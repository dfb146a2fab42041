"""Delimited text: its encoding, its separator, and its rows."""

import codecs
import contextlib
import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from mvnjax.data.files.cells import Vocabulary, find_decimal
from mvnjax.data.files.header import Record, find_header, usual_width
from mvnjax.data.files.source import ReadOptions, Source, option
from mvnjax.errors import ValidationError
from mvnjax.wording import counted

SPACES = " "  # as a delimiter: any run of spaces and tabs
_CHARACTERS_AT_ONCE = 2**23
_HEAD_CHARACTERS, _HEAD_LINES, _HEAD_CELLS = 2**22, 1000, 4000
_MARKS = {  # byte order marks; UTF-32's begin like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# A tab, semicolon or bar that splits every line alike is rarely there by chance.
_DELIMITERS = {"\t": 4, ";": 4, "|": 4, ",": 1, SPACES: 1}
_QUOTED = r'"(?:[^"]|"")*"'


class TextSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path, self.notes = path, []
        self.encoding = options.encoding or _find_encoding(path)
        if self.encoding == "cp1252" and not options.encoding:
            self.notes.append(f"The file is not UTF-8, so it was read as Windows-1252. See {option('encoding')}.")
        with self.open() as file:
            lines = file.readlines(_HEAD_CHARACTERS)[:_HEAD_LINES]
        self.delimiter = _as_delimiter(options.delimiter) or _find_delimiter(lines, vocabulary)
        head = _head(lines, self.delimiter, _HEAD_CELLS)
        self.names, self.first_line, self.row_names, notes = find_header(head, vocabulary, options.header_line)
        self.notes += notes
        cells = (
            cell
            for record in _head(lines, self.delimiter, 10 * _HEAD_CELLS)
            if record.line >= self.first_line
            for cell in record.cells
        )
        self.decimal = options.decimal or find_decimal(cells, point_is_usual=self.delimiter != ";")

    def open(self) -> TextIO:
        """The text with its line ends as they are, and any undecodable byte kept for writing back."""
        return self.path.open(encoding=self.encoding, errors="surrogateescape", newline="")

    def records(self) -> Iterator[Record]:
        """Every record of the file, titles and blank ones too."""
        with self.open() as file:
            yield from _records(file, self.delimiter)

    def is_row(self, record: Record) -> bool:
        return record.line >= self.first_line and not record.is_blank

    def where(self, row: int) -> str:
        return f"line {next(islice(filter(self.is_row, self.records()), row, None)).line}"

    def frames(self, as_text: Collection[int] = ()) -> Iterator[pd.DataFrame]:
        with self.open() as file:
            line = 1 + sum(1 for _ in islice(file, self.first_line - 1))
            while block := _next_block(file):
                block = block.removeprefix("\ufeff")
                frame = self._parse_quickly(block, as_text) if len(as_text) < len(self.names) else None
                yield self._parse_carefully(block, line) if frame is None else frame
                line += block.count("\n") + ("\r" in block and block.count("\r") - block.count("\r\n"))

    def _parse_quickly(self, block: str, as_text: Collection[int]) -> pd.DataFrame | None:
        """By pandas; None unless it is sure that pandas padded no short row and met no blank one."""
        if "\0" in block or self.delimiter == self.decimal == "," and '"' not in block:
            return None
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                frame = pd.read_csv(
                    io.BytesIO(block.encode()),
                    sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                    header=None,
                    dtype=dict.fromkeys(as_text, object),
                    na_values=Vocabulary.usual_spellings(),
                    keep_default_na=False,
                    decimal=self.decimal,
                    skipinitialspace=True,
                    low_memory=False,
                )
        except (ValueError, OverflowError, pd.errors.ParserWarning):
            return None
        bare = re.sub(_QUOTED, "x", block) if '"' in block else block
        n_cells = len(bare.split()) if self.delimiter == SPACES else bare.count(self.delimiter) + len(frame)
        if frame.shape[1] != len(self.names) or n_cells != frame.size:
            return None
        blank = rf'[\r\n][ \t"]*{re.escape(self.delimiter)}[ \t"{re.escape(self.delimiter)}]*[\r\n]'
        if frame.isna().all(axis=1).any() and re.search(blank, f"\n{block}\n"):
            return None
        # pandas reads TRUE and FALSE as truth values, but in a file they are words.
        truths = [j for j in frame if pd.api.types.infer_dtype(frame[j], skipna=True) == "boolean"]
        return self._parse_quickly(block, [*as_text, *truths]) if truths else frame

    def _parse_carefully(self, block: str, first_line: int) -> pd.DataFrame:
        width, rows = len(self.names), []
        for record in _records(io.StringIO(block, newline=""), self.delimiter, first_line):
            if record.is_blank:
                continue
            cells = record.cells
            if not (Record(0, cells[width:]).is_blank and not any(self.names[len(cells) :])):
                raise ValidationError(
                    f"Line {record.line} has {counted(len(cells), 'cell')}, but the table has {width} columns: "
                    f"{record.text.strip()[:60]!r}. Give every row a cell for each column (NA if it is missing), "
                    f"remove notes below the table, or give the separator with {option('delimiter')}."
                )
            rows.append([*cells, *[""] * width][:width])
        return pd.DataFrame(rows, columns=range(width), dtype=object)

    def spans(self, text: str) -> list[tuple[int, int]]:
        """Where each cell of a record stands in its text."""
        mark = re.escape(self.delimiter)
        cell = (
            rf"({_QUOTED}|[^ \t]+)" if self.delimiter == SPACES else rf"(?:^\ufeff?|{mark})((?: *{_QUOTED})?[^{mark}]*)"
        )
        body = text.rstrip("\r\n")
        # The added mark keeps an empty first cell from hiding the second.
        if self.delimiter != SPACES and body.startswith(self.delimiter):
            return [(0, 0), *((start - 1, end - 1) for start, end in self.spans("x" + body)[1:])]
        return [match.span(1) for match in re.finditer(cell, body)]


def _records(lines: Iterable[str], delimiter: str, line: int = 1) -> Iterator[Record]:
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for text in lines:
            taken.append(text)
            text = text.removeprefix("\ufeff")
            yield text.replace("\t", " ").strip() + "\n" if delimiter == SPACES else text

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            text = "".join(taken)
            if len(taken) > 1 and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            yield Record(line, cells, text)
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise ValidationError(f"Cannot read the row that begins on line {line}: {error}. Check its quotes.") from None


def _head(lines: list[str], delimiter: str, most_cells: int) -> list[Record]:
    """The first records that are not blank. A fault is left for the full read to report."""
    head: list[Record] = []
    with contextlib.suppress(ValidationError):
        for record in _records(lines, delimiter):
            head += [] if record.is_blank else [record]
            if len(head) > max(60, most_cells // max(len(record.cells), 1)):
                break
    return head


def _next_block(file: TextIO) -> str:
    """Whole lines, ending outside quotes. A lone quote, as in 5" disk, is given up on."""
    parts = [file.read(_CHARACTERS_AT_ONCE), file.readline()]
    quotes = sum(part.count('"') for part in parts if '"' in part)
    while quotes % 2 and len(parts) < _HEAD_LINES and parts[-1]:
        parts.append(file.readline())
        quotes += parts[-1].count('"')
    return "".join(parts)


def _find_encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        if start.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF")) or even + odd > len(start) / 8:
            raise ValidationError("This is not a text file. Unpack it, or save the table as CSV, xlsx or Parquet.")
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block := file.read(2**20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def _as_delimiter(name: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(name or "", name)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValidationError(f"{option('delimiter')} must be one character, 'tab' or 'space', but got {name!r}.")
    return delimiter


def _find_delimiter(lines: list[str], vocabulary: Vocabulary) -> str:
    """The one that leaves the most digits in cells that are numbers, on lines of the usual width."""

    def score(delimiter: str) -> int:
        head = _head(lines[:80], delimiter, 0)
        width = usual_width(head) if head else 0
        rows = [record.cells for record in head if len(record.cells) == width]
        digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row[:200] if vocabulary.is_number(cell))
        if width == 1:  # a single column: right for 1,5 under one name, and wrong for two columns of integers
            alone = delimiter == "\t" and not vocabulary.is_number(rows[0][0]) and not re.search("[,;| ]", rows[0][0])
            return 2 * digits if alone else digits // 2
        return digits * _DELIMITERS[delimiter]

    return max(_DELIMITERS, key=score)
