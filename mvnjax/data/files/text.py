"""Delimited text: its separator and its rows."""

import codecs
import contextlib
import csv
import io
import re
import threading
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO, AnyStr, TextIO

import pandas as pd

from mvnjax.data.files.cells import Vocabulary, doubtful_point, find_decimal
from mvnjax.data.files.encoding import evident_encoding, likely_encoding
from mvnjax.data.files.footer import MOST_ROWS
from mvnjax.data.files.header import Record, find_header, is_marked, usual_width
from mvnjax.data.files.limits import LINE_BYTES, check_lines, check_width
from mvnjax.data.files.quick import SPACES, QuickParser, count_byte, lone_quote
from mvnjax.data.files.source import ReadOptions, Source, option
from mvnjax.display.wording import counted
from mvnjax.errors import ValidationError
from mvnjax.system.threads import threaded_map

_CHARACTERS_AT_ONCE = 2**23
_MOST_THREADS = 4
_WHOLE_BYTES = 2**28  # a larger file is always read in blocks, which also shows progress
_SCAN_BYTES = 2**19  # these stay in the cache while they are searched
_HEAD_CHARACTERS = 2**22
_HEAD_LINES = 1000
_HEAD_CELLS = 1500
_WIDEST_HEAD = 60_000  # cells; a very wide file is judged by fewer rows
_DECIMAL_CELLS = 40_000  # the most that are searched for the decimal mark
# A tab, semicolon or bar that splits every line alike is rarely there by chance.
_DELIMITERS = {"\t": 4, ";": 4, "|": 4, ",": 1, SPACES: 1}
_DITTO = "a lone quote, such as a ditto mark, joins it to the next; write the value out"
_QUOTED = r'"(?:[^"]|"")*"'


class TextSource(Source):
    def __init__(self, path: Path, options: ReadOptions, vocabulary: Vocabulary) -> None:
        self.path = path
        self.notes = []
        self.ragged: dict[int, str] = {}
        self._vocabulary = vocabulary
        # ASCII reads alike in UTF-8 and Windows-1252, so it spares searching the whole file for now.
        self._known_encoding = options.encoding or evident_encoding(path)
        check_lines(path)
        lines = _first_lines(path, self._known_encoding or "latin-1")
        if not (self._known_encoding or all(map(str.isascii, lines))):
            lines = _first_lines(path, self.encoding)
        self.delimiter = _as_delimiter(options.delimiter) or _find_delimiter(lines, vocabulary, options.header_cell)
        _refuse_ditto_marks(lines)
        head = _head(lines, self.delimiter, _HEAD_CELLS)
        check_width(max((len(record.cells) for record in head), default=0), options)
        self.names, self.first_line, self.row_names, notes = find_header(head, vocabulary, options)
        self.notes += notes
        self._above = lines[: self.first_line - 1]
        most = max(2, _DECIMAL_CELLS // len(self.names))
        rows = [record.cells for record in islice(_sound(lines[len(self._above) :], self.delimiter), most)]
        self.decimal = options.decimal or find_decimal(chain.from_iterable(rows), self.delimiter != ";")
        if not options.decimal and self.decimal == "." and (cell := doubtful_point(rows, self.delimiter == ",")):
            self.notes.append(
                f"The point in {cell!r} was taken for a decimal one, but no cell shows that. "
                f"If it separates thousands, give {option('decimal', ',')}."
            )

    @property
    def encoding(self) -> str:
        if not self._known_encoding:
            self._known_encoding = likely_encoding(self.path)
            if shown := {"cp1252": "Windows-1252", "latin-1": "Latin-1"}.get(self._known_encoding):
                self.notes.append(f"The file is not UTF-8, so it was read as {shown}. See {option('encoding')}.")
        return self._known_encoding

    def records(self) -> Iterator[Record]:
        """Every record of the file, titles and blank ones too."""
        with _open(self.path, self.encoding) as file:
            yield from _records(file, self.delimiter)

    @cached_property
    def padded_cells(self) -> set[str]:
        """The text of the cells that begin with a space, which reading drops."""
        padded = (record for record in self.records() if re.search(r"\s[=+\-@]", record.text))
        cells = (record.text[start:end].strip('"') for record in padded for start, end in self.spans(record.text))
        return {bare for cell in cells if cell[:1].isspace() for bare in (cell.lstrip(), cell.strip().strip('"'))}

    def is_row(self, record: Record) -> bool:
        return record.line >= self.first_line and not record.is_blank

    def where(self, row: int) -> str:
        return f"line {next(islice(filter(self.is_row, self.records()), row, None)).line}"

    def places(self, rows: Sequence[int]) -> list[str]:
        lines = [record.line for record in islice(filter(self.is_row, self.records()), max(rows, default=0) + 1)]
        return [f"line {lines[row]}" for row in rows]

    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        quick = QuickParser(self.delimiter, self.decimal or ".", len(self.names), as_text)
        whole = None if bounded else self._parse_whole(quick)
        return self._parse_blocks(quick) if whole is None else iter([whole])

    def _parse_whole(self, quick: QuickParser) -> pd.DataFrame | None:
        def blocks() -> Iterator[bytes]:
            with self.path.open("rb") as file:
                file.seek(len("".join(self._above).encode()))
                yield from _blocks(file, b'"', _SCAN_BYTES)

        if self.path.stat().st_size > _WHOLE_BYTES or codecs.lookup(self._known_encoding or "utf-8").name != "utf-8":
            return None
        return quick.file(self.path, len(self._above), blocks)

    def _parse_blocks(self, quick: QuickParser) -> Iterator[pd.DataFrame]:
        def parse(text: str) -> tuple[pd.DataFrame | str, int]:
            """The block's rows, or its text if they need care, and its number of lines."""
            block = text.encode(errors="replace")
            frame = quick.block(block)
            lines = count_byte(block, "\n")
            return text if frame is None else frame, lines + (b"\r" in block and len(re.findall(b"\r(?!\n)", block)))

        with _open(self.path, self.encoding) as file:
            line = 1 + sum(1 for _ in islice(file, len(self._above)))
            row = 0
            self.ragged = {}
            texts = (text.removeprefix("\ufeff") for text in _blocks(file, '"', _CHARACTERS_AT_ONCE))
            for rows, lines in threaded_map(parse, texts, _MOST_THREADS):
                frame = self._parse_carefully(rows, line, row) if isinstance(rows, str) else rows
                yield frame
                line = line + lines
                row = row + len(frame)

    def _parse_carefully(self, block: str, first_line: int, first_row: int) -> pd.DataFrame:
        width = len(self.names)
        rows: list[list[str]] = []
        for record in _records(io.StringIO(block, newline=""), self.delimiter, first_line):
            if record.is_blank:
                continue
            cells = record.cells
            if not (Record(0, cells[width:]).is_blank and not any(self.names[len(cells) :])):
                self.ragged[first_row + len(rows)] = (
                    f"Line {record.line} has {counted(len(cells), 'cell')}, but the table has {width} columns: "
                    f"{record.text.strip()[:60]!r}. Give every row a cell for each column (NA if it is missing), "
                    f"remove notes below the table, or give the separator with {option('delimiter')}."
                )
                if len(self.ragged) > MOST_ROWS or any(map(self._vocabulary.is_number, cells)):  # so it is no note
                    raise ValidationError(next(iter(self.ragged.values())))
                cells = [record.text.strip() if len(cells) > 1 else cells[0]]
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


@contextlib.contextmanager
def _open(path: Path, encoding: str) -> Iterator[TextIO]:
    """The text with its line ends as they are."""
    try:
        with path.open(encoding=encoding, newline="") as file:
            yield file
    except (LookupError, UnicodeError) as error:
        raise ValidationError(f"Cannot decode the file ({error}). Give the right {option('encoding')}.") from None


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines = []
    length = 0
    with _open(path, encoding) as file:
        for line in islice(file, _HEAD_LINES):
            lines.append(line)
            if (length := length + len(line)) > _HEAD_CHARACTERS:
                break
    return lines


_field_limit_lock = threading.RLock()


@contextmanager
def _long_fields() -> Iterator[None]:
    """The limit is the whole process's, so one thread at a time raises it, and only for a record that may need it."""
    with _field_limit_lock:
        usual = csv.field_size_limit(max(csv.field_size_limit(), LINE_BYTES))
        try:
            yield
        finally:
            csv.field_size_limit(usual)


def _records(lines: Iterable[str], delimiter: str, line: int = 1) -> Iterator[Record]:
    taken: list[str] = []
    raised = ExitStack()

    def feed() -> Iterator[str]:
        for text in lines:
            taken.append(text)
            if len(text) > csv.field_size_limit() or len(taken) == 2:
                raised.enter_context(_long_fields())
            text = text.removeprefix("\ufeff")
            yield text.replace("\t", " ").strip() + "\n" if delimiter == SPACES else text

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            text = "".join(taken)
            if len(taken) > 1 and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            if len(taken) > 1 and all(_has_ditto(one, delimiter, len(cells)) for one in (taken[0], taken[-1])):
                raise csv.Error(_DITTO)
            raised.close()
            yield Record(line, cells, text)
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise ValidationError(f"Cannot read the row that begins on line {line}: {error}. Check its quotes.") from None
    finally:
        raised.close()


def _refuse_ditto_marks(lines: list[str]) -> None:
    """Among the first lines they would hide the delimiter, so each likely one is tried."""
    for delimiter in (mark for mark in _DELIMITERS if mark != SPACES and any(line.count('"') % 2 for line in lines)):
        try:
            deque(_records(lines, delimiter), maxlen=0)
        except ValidationError as error:
            if _DITTO in str(error):
                raise


def _has_ditto(line: str, delimiter: str, width: int) -> bool:
    """Whether the line is a whole row by itself, with a cell that is one quotation mark."""
    return width > 1 and line.count(delimiter) >= width - 1 and bool(re.search(lone_quote(delimiter), line))


def _sound(lines: list[str], delimiter: str) -> Iterator[Record]:
    """The records that are not blank, up to any fault, which is left for the full read to report."""
    with contextlib.suppress(ValidationError):
        yield from (record for record in _records(lines, delimiter) if not record.is_blank)


def _head(lines: list[str], delimiter: str, most_cells: int) -> list[Record]:
    head: list[Record] = []
    for record in _sound(lines, delimiter):
        head.append(record)
        if len(head) > max(min(60, _WIDEST_HEAD // len(record.cells) + 4), most_cells // len(record.cells)):
            break
    return head


def _blocks(file: IO[AnyStr], quote: AnyStr, size: int) -> Iterator[AnyStr]:
    """Whole lines, ending outside quotes. A lone quote, as in 5" disk, is given up on."""
    while text := file.read(size):
        parts = [text, file.readline()]
        quotes = sum(part.count(quote) for part in parts if quote in part)
        while quotes % 2 and len(parts) < _HEAD_LINES and parts[-1]:
            parts.append(file.readline())
            quotes += parts[-1].count(quote)
        yield text[:0].join(parts)


def _as_delimiter(name: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(name or "", name)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValidationError(f"{option('delimiter')} must be one character, 'tab' or 'space', but got {name!r}.")
    return delimiter


def _find_delimiter(lines: list[str], vocabulary: Vocabulary, header_cell: str | None) -> str:
    """The one that shows the `header_cell`, or else leaves the most digits in numbers, on lines of the usual width."""
    for delimiter in _DELIMITERS if header_cell else ():
        if any(is_marked(record, str(header_cell)) for record in _head(lines[:80], delimiter, 0)):
            return delimiter

    def score(delimiter: str) -> int:
        head = _head(lines[:80], delimiter, 0)
        width = usual_width(head) if head else 0
        rows = [record.cells for record in head if len(record.cells) == width]
        digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row[:200] if vocabulary.is_number(cell))
        if delimiter == SPACES and width > 2 and all(row[0].endswith((",", ";", "|")) for row in rows):
            return 0  # the spaces only pad another delimiter
        if width == 1:  # a single column: right for 1,5 under one name, and wrong for two columns of integers
            alone = delimiter == "\t" and not vocabulary.is_number(rows[0][0]) and not re.search("[,;| ]", rows[0][0])
            return 2 * digits if alone else digits // 2
        return digits * _DELIMITERS[delimiter]

    return max(_DELIMITERS, key=score)
