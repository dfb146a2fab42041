"""Finding the table among the first lines of a text file or a sheet."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.files.cells import Vocabulary, to_number
from mvnjax.data.files.source import option
from mvnjax.errors import ValidationError
from mvnjax.wording import counted


class Record(NamedTuple):
    line: int  # from 1
    cells: Sequence[Any]
    text: str = ""  # as it stands in the file, with its line end

    @property
    def is_blank(self) -> bool:
        return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in self.cells)


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    row_names: tuple[int, ...]
    notes: list[str]


def usual_width(records: Sequence[Record]) -> int:
    """The commonest number of cells. A tie goes to the later lines, which are the data."""
    return Counter(len(record.cells) for record in reversed(records)).most_common(1)[0][0]


def find_header(records: Sequence[Record], vocabulary: Vocabulary, header_line: int | None) -> Header:
    """`records` are the first ones that are not blank."""
    if not records:
        raise ValidationError("The file is empty. Export the table again.")
    width = usual_width([record for record in records if record.line >= (header_line or 0)] or records)
    kinds = np.zeros((len(records), width), int)  # 1 for a number, −1 for a word
    for row, record in zip(kinds, records, strict=True):
        cells = record.cells[:width]
        # R's row names have no header cell, so a header that is one short belongs to the right.
        own = [vocabulary.is_number(cell) or -vocabulary.is_word(cell) for cell in cells]
        row[len(cells) == width - 1 :][: len(cells)] = own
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
    if header_line is None:
        at = _guess(
            records, like_header[: (solid if solid.any() else like_data).argmax()], words == numeric.sum(), numeric
        )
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
    while header_line and first + 1 < len(records) and like_header[first]:
        first += 1
    skipped = first - (at is not None)
    notes = [f"Skipped {counted(skipped, 'line')} of text above the data."] * bool(skipped)
    if first >= len(records):
        raise ValidationError("The file has a header but no rows of data.")
    if at is None:
        notes += ["Found no header, so the columns are called V1, V2, …"] * (header_line is None)
        return Header([f"V{j + 1}" for j in range(width)], records[first].line, (), notes)
    names = _names(records[at], records[first:], width)
    labelled = next((j for j in range(width) if names[j] or kinds[first:, j].any()), 0)
    return Header(names, records[first].line, () if names[labelled] else (labelled,), notes)


def _guess(
    records: Sequence[Record], like_header: np.ndarray, all_words: np.ndarray, numeric: np.ndarray
) -> int | None:
    """The position of the header: the last line of words above the data."""
    settle = f"Give the header's line, or 0 for none, with {option('header_line')}."
    if like_header.any():
        at = int(np.flatnonzero(like_header)[-1])
        above, own = records[at - 1], records[at]
        rival = at and all_words[at - 1] and above.line == own.line - 1 and len(above.cells) == len(own.cells)
        if rival and numeric.sum() > 1:
            raise ValidationError(f"Lines {above.line} and {own.line} both look like the header. {settle}")
        return at
    at = next(i for i, record in enumerate(records) if len(record.cells) == len(numeric))
    texts = [str(cell).strip() for cell, is_numeric in zip(records[at].cells, numeric, strict=True) if is_numeric]
    if len(texts) > 1 and texts[not texts[0] :] == [str(j) for j in range(len(texts) - (not texts[0]))]:
        if len(texts) > 2:
            return at  # pandas' default names
    elif not all(text.isdigit() for text in texts) or not _are_labels([to_number(text, ".") for text in texts]):
        return None
    raise ValidationError(f"Line {records[at].line} may be a header of numbers, or the first row of data. {settle}")


def _are_labels(numbers: list[Any]) -> bool:
    """Such as 1, 2, 3, 4 or years."""
    steps = set(np.diff(numbers))
    years = all(1900 <= number <= 2100 for number in numbers)
    return bool(steps) and min(steps) > 0 and (years or (len(steps) == 1 and len(numbers) > 3))


def _names(header: Record, rows: Sequence[Record], width: int) -> list[str]:
    names = ["" if cell is None else unicodedata.normalize("NFC", str(cell)).strip() for cell in header.cells]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    if len(names) == width + 1 and (not names[-1] or names[0] == "#"):
        names = names[1:] if names[-1] else names[:-1]
    if len(names) == width - 1:
        if Record(0, [row.cells[-1] for row in rows]).is_blank:
            return [*names, ""]
        if len({row.cells[0] for row in rows}) == len(rows):
            return ["", *names]
    if len(names) != width:
        raise ValidationError(
            f"The header on line {header.line} has {counted(len(names), 'cell')}, but the rows have {width}. "
            f"Name every column, or give the separator with {option('delimiter')}."
        )
    return names
