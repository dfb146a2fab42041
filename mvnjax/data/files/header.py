"""Finding the table among the first lines of a text file or a sheet."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.files.cells import Vocabulary, tidy, to_number, without_unit
from mvnjax.data.files.labels import is_numbered_like, is_odd
from mvnjax.data.files.source import ReadOptions, option
from mvnjax.display.wording import counted, listed
from mvnjax.errors import ValidationError


class Record(NamedTuple):
    line: int  # from 1
    cells: Sequence[Any]
    text: str = ""  # as it stands in the file, with its line end

    @property
    def is_blank(self) -> bool:
        return all(map(_is_empty, self.cells))


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    row_names: tuple[int, ...]
    notes: list[str]


def usual_width(records: Sequence[Record]) -> int:
    """The commonest number of cells. A tie goes to the later lines, which are the data."""
    return Counter(len(record.cells) for record in reversed(records)).most_common(1)[0][0]


def find_header(records: Sequence[Record], vocabulary: Vocabulary, options: ReadOptions) -> Header:
    """`records` are the first ones that are not blank."""
    if not records:
        raise ValidationError("The file is empty. Export the table again.")
    if options.header_cell is not None:
        return _marked_header(records, options.header_cell)
    header_line = options.header_line
    used = max(max(j for j, cell in enumerate(record.cells) if not _is_empty(cell)) for record in records) + 1
    header = _find([record._replace(cells=record.cells[:used]) for record in records], vocabulary, header_line)
    spare = usual_width([record for record in records if record.line >= header.first_line]) - len(header.names)
    return header._replace(names=header.names + [""] * spare)  # for trailing delimiters


def is_marked(record: Record, header_cell: str) -> bool:
    return header_cell in (str(cell).strip() for cell in record.cells)


def _marked_header(records: Sequence[Record], header_cell: str) -> Header:
    header = next((record for record in records if is_marked(record, header_cell)), None)
    if header is None or header is records[-1]:
        raise ValidationError(f"Found no column {header_cell!r} with rows below it. Check the header.")
    names = ["" if _is_empty(cell) else str(cell).strip() for cell in header.cells]
    return Header(names, records[records.index(header) + 1].line, (), [])


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _are_import_ids(record: Record) -> bool:
    return not record.is_blank and all(_is_empty(cell) or "ImportId" in str(cell) for cell in record.cells)


def _find(records: Sequence[Record], vocabulary: Vocabulary, header_line: int | None) -> Header:
    width = usual_width([record for record in records if record.line >= (header_line or 0)] or records)
    kinds = np.zeros((len(records), width), int)  # 1 for a number, −1 for a word
    for row, record in zip(kinds, records, strict=True):
        cells = record.cells[:width]
        # R's row names have no header cell, so a header that is one short belongs to the right.
        cell_kinds = [vocabulary.is_number(cell) or -vocabulary.is_word(cell) for cell in cells]
        row[len(cells) == width - 1 :][: len(cells)] = cell_kinds
    fits = np.array([len(record.cells) - width in (-1, 0, 1) for record in records])
    later = kinds[fits][fits.sum() // 4 :]
    numeric = (later == 1).sum(0) >= np.maximum((later == -1).sum(0), 1)
    if not numeric.any():
        raise ValidationError(
            f"Found no rows of numbers at the top of the file. If the file has some, "
            f"give the separator with {option('delimiter')} or the missing code with {option('na')}."
        )
    words, numbers = ((kinds[:, numeric] == kind).sum(1) for kind in (-1, 1))
    like_header = fits & (words > numbers) & (2 * words >= numeric.sum())
    like_data = np.array([len(record.cells) >= width for record in records]) & (numbers > 0) & (words == 0)
    solid = like_data & (2 * numbers > numeric.sum())
    at: int | None
    if header_line is None and (ids := next((i for i, one in enumerate(records[:4]) if _are_import_ids(one)), 0)):
        at = max(ids - 2, 0)  # a survey's export has names, then questions, then these
        header_line = records[at].line
    elif header_line is None:
        at = _guess(_Top(records, kinds, numeric), like_header[: (solid if solid.any() else like_data).argmax()])
    elif header_line == 0:
        at = None
    elif (at := next((i for i, record in enumerate(records) if record.line == header_line), None)) is None:
        raise ValidationError(f"Line {header_line}, given as {option('header_line')}, is blank or too far down.")

    first = int((numbers > 0).argmax()) if at is None else at + 1
    while (
        at is None
        and first + 1 < len(records)
        and len(records[first].cells) != width
        and not numbers[first] > words[first]
    ):
        first += 1
    while header_line and first + 1 < len(records) and like_header[first]:  # units, or a survey's questions
        if numbers[first] or _Top(records, kinds, numeric).is_respondent(first):
            break
        first += 1
    skipped = first - (at is not None)
    notes = [f"Skipped {counted(skipped, 'line')} of text above the data."] * bool(skipped)
    if first >= len(records):
        raise ValidationError("The file has a header but no rows of data.")
    if at is None:
        notes += ["Found no header, so the columns are called V1, V2, …"] * (header_line is None)
        return Header([f"V{j + 1}" for j in range(width)], records[first].line, (), notes)
    names = _names(records[at], records[first:], width, vocabulary)
    labelled = next((j for j in range(width) if names[j] or kinds[first:, j].any()), 0)
    return Header(names, records[first].line, () if names[labelled] else (labelled,), notes)


class _Top(NamedTuple):
    """The first records, for asking whether one of them is like the data below it."""

    records: Sequence[Record]
    kinds: np.ndarray  # 1 for a number, −1 for a word
    numeric: np.ndarray  # of each column

    def _below(self, at: int, j: int, kind: int) -> list[Any]:
        """Without the last rows, which may be totals."""
        rows = range(at + 1, max(at + 4, 3 * len(self.records) // 4))
        whole = (i for i in rows if i < len(self.records) and len(self.records[i].cells) == len(self.numeric))
        return [self.records[i].cells[j] for i in whole if self.kinds[i, j] == kind]

    def _labels(self, at: int) -> list[tuple[Any, list[Any]]]:
        """The record's cell in the first column of text, with those below it."""
        cells = self.records[at].cells
        columns = np.flatnonzero(~self.numeric).tolist()
        found = ((cells[j], self._below(at, j, -1)) for j in columns if len(cells) == len(self.numeric))
        return [(cell, below) for cell, below in found if len(below) > 2][:1]

    def is_respondent(self, at: int) -> bool:
        """Whether its words are answers, such as "refused", and not names or units."""
        if any(is_numbered_like(*label) for label in self._labels(at)):
            return True
        cells = self.records[at].cells
        columns = np.flatnonzero(self.numeric & (self.kinds[at] == -1)).tolist()
        words = [cells[j] for j in columns if j < len(cells)]
        answers = {cell for j in columns for cell in self._below(at + 1, j, -1)}
        return len(set(words)) == 1 and (words[0] in answers or (len(words) > 1 and (self.kinds[at] == 1).any()))

    def may_name_columns(self, at: int, is_first: bool) -> bool:
        """Whether a row of numbers is more like months, years or doses than like the rows below it."""
        cells = self.records[at].cells
        columns = np.flatnonzero(self.numeric & (self.kinds[at] == 1)).tolist()
        if len(columns) < 2 or len(cells) != len(self.numeric) or (self.kinds[at, self.numeric] < 0).any():
            return False
        numbers = _as_floats([cells[j] for j in columns])
        odd = any(_is_empty(cell) or is_odd(cell, below) for cell, below in self._labels(at))
        if any(is_numbered_like(*label) for label in self._labels(at)) or len(set(numbers)) < len(numbers):
            return False
        strange = [
            _is_strange(value, _as_floats(self._below(at, j, 1))) for value, j in zip(numbers, columns, strict=True)
        ]
        unlike = 2 * sum(strange) > len(strange)
        if not (np.diff(numbers) > 0).all():  # falling years, or codes such as tickers, need more to show for them
            are_codes = not (numbers % 1).any() and (all(strange) or (unlike and odd))
            if not (are_codes or ((np.diff(numbers) < 0).all() and (unlike or odd or _are_years(numbers)))):
                return False
            numbers = np.sort(numbers)
        if not is_first:
            return unlike and (odd or not all(map(str.strip, (str(cell or "") for cell in self.records[at - 1].cells))))
        return (
            odd or unlike or (len(columns) == self.numeric.sum() and not (numbers % 1).any() and _are_labels(numbers))
        )


def _as_floats(cells: list[Any]) -> np.ndarray:
    bare = (without_unit(tidy(cell))[0] if isinstance(cell, str) else repr(float(cell)) for cell in cells)
    return np.array([to_number(text, ".") or to_number(text, ",") or 0.0 for text in bare])


@np.errstate(all="ignore")
def _is_strange(value: float, column: np.ndarray) -> bool:
    """Far outside the column, or whole where it has fractions."""
    if len(column) < 3:
        return False
    far = max(column.min() - value, value - column.max()) > np.ptp(column) / 2
    return bool(far or (value % 1 == 0 and (column % 1 > 0).mean() > 0.8))


def _guess(top: _Top, like_header: np.ndarray) -> int | None:
    """The position of the header: the last line of words above the data."""
    records, kinds, numeric = top
    settle = f"Give the header's line, or 0 for none, with {option('header_line')}."
    if like_header.any():
        at = int(np.flatnonzero(like_header)[-1])
        above = records[at - 1]
        header = records[at]
        is_next_line = header.line - above.line <= max(1, len(above.text.splitlines()))
        adjacent = is_next_line and len(above.cells) == len(header.cells)
        as_full = abs(kinds[at - 1]).sum() >= max(2, abs(kinds[at]).sum() - 1)
        if at and adjacent and like_header[at - 1] and as_full:
            first = next((i for i in range(at - 1, 0, -1) if not like_header[i - 1]), 0)
            lines = listed(str(record.line) for record in records[first : at + 1])
            raise ValidationError(f"Lines {lines} {'all' if at - first > 1 else 'both'} look like the header. {settle}")
        if top.is_respondent(at):
            raise ValidationError(f"Line {header.line} may be the header, or a row with words for numbers. {settle}")
        if at + 1 == len(records) or not top.may_name_columns(at + 1, is_first=False):
            return at
        at += 1
    else:
        at = next(i for i, record in enumerate(records) if (kinds[i] == 1).any())
        at = next((i for i in range(at, len(records)) if len(records[i].cells) == len(numeric)), at)
        texts = [str(cell).strip() for cell, is_numeric in zip(records[at].cells, numeric, strict=False) if is_numeric]
        counts = len(texts) > 1 and texts[not texts[0] :] == [str(j) for j in range(len(texts) - (not texts[0]))]
        if counts and len(texts) > 2:
            return at  # pandas' default names
        if not (counts or top.may_name_columns(at, is_first=True)):
            return None
    raise ValidationError(f"Line {records[at].line} may be a header of numbers, or the first row of data. {settle}")


def _are_labels(numbers: np.ndarray) -> bool:
    """Such as 1, 2, 3, 4 or years."""
    steps = set(np.diff(numbers))
    return bool(steps) and min(steps) > 0 and (_are_years(numbers) or (len(steps) == 1 and len(numbers) > 3))


def _are_years(numbers: np.ndarray) -> bool:
    return all(1900 <= number <= 2100 for number in numbers)


def _names(header: Record, rows: Sequence[Record], width: int, vocabulary: Vocabulary) -> list[str]:
    names = ["" if cell is None else unicodedata.normalize("NFC", str(cell)).strip() for cell in header.cells]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    if len(names) == width + 1 and (not names[-1] or names[0] == "#"):
        names = names[1:] if names[-1] else names[:-1]
    if len(names) == width - 1:
        # The name that is left out is that of R's row names, or that of a last column.
        firsts, lasts = zip(*((row.cells[0], row.cells[-1]) for row in rows), strict=True)
        are_names = len(set(firsts)) == len(rows) and all(
            str(c).strip().isdigit() or vocabulary.is_word(c) for c in firsts
        )
        is_remark = 2 * sum(map(_is_empty, lasts)) > len(rows)
        if all(map(_is_empty, lasts)) or (is_remark and not are_names):
            return [*names, ""]
        if are_names and not is_remark:
            return ["", *names]
    if len(names) != width:
        raise ValidationError(
            f"The header on line {header.line} has {counted(len(names), 'cell')}, but the rows have {width}. "
            f"Name every column, or give the separator with {option('delimiter')}."
        )
    return names
