"""From a file of any format to numbers, with nothing misread in silence."""

import codecs
import os
import re
import tempfile
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.doubts import MATRIX, are_codes, holds_a_matrix, may_hold_a_matrix
from mvnjax.data.files.cells import Parsed, Vocabulary, find_decimal
from mvnjax.data.files.containers import SHEETS, plain_file
from mvnjax.data.files.footer import MOST_ROWS, Footer
from mvnjax.data.files.labels import read_labels
from mvnjax.data.files.parquet import ParquetSource
from mvnjax.data.files.sheet import SheetSource
from mvnjax.data.files.source import LEAVE_OUT, ReadOptions, Source, option
from mvnjax.data.files.statistical import STATISTICAL, StatisticalSource
from mvnjax.data.files.tally import Tally
from mvnjax.data.files.text import TextSource
from mvnjax.data.frames import Labelled, as_rows, choose_columns
from mvnjax.display.wording import counted, listed, named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.system.threads import threaded_map

PARQUET = (".parquet", ".pq")
_MOST_NAMED = 5  # rows
_LEADING = 3  # columns, among which the dates stand
_DATE = re.compile(  # 2021-03-01, 1.3.2021, 2021-03, 2021Q1, 1 Mar 2021 or Mar 2021
    r"\s*(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|(19|20)\d\d[- ]?[-/QMW]\d\d?\b"
    r"|(\d\d?[- ]?)?[A-Za-z]{3,9}\.?[- ](\d\d?, )?(19|20)\d\d)"
)
_WORTH_THREADS = 200_000  # rows
_BY_SUFFIX: dict[str, Callable[..., Source]] = {
    **dict.fromkeys(SHEETS, SheetSource),
    **dict.fromkeys(PARQUET, ParquetSource),
    **dict.fromkeys(STATISTICAL, StatisticalSource),
}


class Chunk(NamedTuple):
    values: np.ndarray  # of every column that may yet turn out to hold numbers
    weights: np.ndarray | None
    labels: list[np.ndarray]  # one array of objects for each column of labels


class TableFile:
    """A file's columns of numbers. Which those are, and the `notes`, are known once `chunks` has ended.

    Args:
        path: The file, or "-" for standard input.
        options: What to read, and what settles an ambiguous file.
    """

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions) -> None:
        self.vocabulary = Vocabulary(options.na)
        self.options = options
        self.alternative: Callable[[Hashable], str] = lambda name: LEAVE_OUT  # for a column that is no measurement
        self._spool: tempfile.TemporaryDirectory | None = None
        try:
            codecs.lookup(options.encoding or "utf-8")
        except LookupError as error:
            raise ValidationError(f"Cannot decode the file ({error}). Give the right {option('encoding')}.") from None
        try:
            local = plain_file(path, self._folder)
            self.source = _BY_SUFFIX.get(local.suffix.lower(), TextSource)(local, options, self.vocabulary)
        except OSError as error:
            raise ValidationError(
                f"Cannot read {os.fspath(path)!r}: {error.strerror or error}. Check the path."
            ) from None
        self.names: list[Hashable] = [name or f"V{j + 1}" for j, name in enumerate(self.source.names)]
        self.select()

    def _folder(self) -> Path:
        self._spool = self._spool or tempfile.TemporaryDirectory()
        return Path(self._spool.name)

    def select(
        self,
        weights: str | None = None,
        labels: Sequence[str] = (),
        among: Sequence[str] | None = None,
        holes: bool = False,
    ) -> None:
        """Say what the next `chunks` will read.

        Args:
            weights: The name of a column of weights.
            labels: The names of columns to read as categories.
            among: The only other columns to look at.
            holes: Only which cells are missing matters, so an empty column counts, and so does text that was asked for.
        """
        self._weights = None if weights is None else self.find([weights])[0]
        self._holes = holes
        self.label_positions = self.find(labels)
        aside = {self._weights, *self.label_positions, *self.find(self.options.exclude)}
        self._chosen = among is None and self.options.columns is not None
        if self._chosen or among is not None:
            self._candidates = [
                j for j in self.find(self.options.columns if among is None else among) if j not in aside
            ]
        else:
            self._candidates = [j for j in range(len(self.names)) if j not in aside and j not in self.source.row_names]
        self.tallies: dict[int, Tally] = {}
        self.positions: list[int] = []  # of the columns of numbers
        self.kept: list[int] = []  # where those stand in a chunk
        self.notes: list[MVNWarning] = []
        self.n = 0  # rows of data; any footer comes after them

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(self.names[j] for j in self.positions)

    def find(self, wanted: Any) -> list[int]:
        """Columns by name. A string that is no column's name may list several, with commas."""
        wanted = [wanted] if isinstance(wanted, str) else wanted
        position = {name: j for j, name in enumerate(self.names)}
        names = [
            part for name in wanted for part in ([name] if name in position else map(str.strip, str(name).split(",")))
        ]
        return [position[name] for name in choose_columns(self.names, names)] if names else []

    def chunks(self, bounded: bool = True) -> Iterator[Chunk]:
        """Read the file once. For a caller that keeps every row, memory that is not `bounded` is quicker."""
        self.tallies = {j: Tally() for j in [*self._candidates, self._weights] if j is not None}
        self.n = 0
        notes = []
        open_columns = []
        undated: list[str] = []
        for frame, is_last in self._pieces(bounded):
            parsed, end = self._parse(frame, is_last)
            if end < len(frame):
                notes.append(self._about_footer(frame, end))
            if self.n == 0:
                open_columns = [j for j in self._candidates if self._chosen or not self.tallies[j].is_text]
                notes += self._about_first_row(frame.iloc[:end], [parsed[j].values[:end] for j in open_columns])
                notes += self._about_unread_matrix(frame.iloc[:end]) if is_last else []
            undated += self._undated_rows(frame.iloc[:end]) if len(undated) < _MOST_NAMED else []
            if end > 0:
                yield self._chunk(
                    frame.iloc[:end], {j: column.part(0, end) for j, column in parsed.items()}, open_columns
                )
            self.n += end
        if self.n == 0:
            raise ValidationError("The file has no rows of data.")
        if (row := next(iter(self.source.ragged), self.n)) < self.n:
            raise ValidationError(self.source.ragged[row])
        if undated:
            notes = [note for note in notes if "looks like codes" not in note]
            notes.append(
                f"Found a word where the other rows have a date: {listed(undated, _MOST_NAMED)}. Such a row is "
                "fitted like the others. If it is no data, remove it."
            )
        notes += self._choose_positions(open_columns)
        self.notes = [MVNWarning(text) for text in self.source.notes + notes]

    def _pieces(self, bounded: bool) -> Iterator[tuple[pd.DataFrame, bool]]:
        """The source's frames, joined so that the last one holds any footer and some rows above it."""
        ready: pd.DataFrame | None = None
        waiting: list[pd.DataFrame] = []
        for frame in self.source.frames(self.label_positions, bounded):
            waiting += [frame] * (not frame.empty)
            if sum(map(len, waiting)) > 2 * MOST_ROWS:
                if ready is not None:
                    yield ready, False
                ready = joined(waiting)
                waiting = []
        if last := [ready] * (ready is not None) + waiting:
            yield joined(last), True

    def _parse(self, frame: pd.DataFrame, is_last: bool) -> tuple[dict[int, Parsed], int]:
        """The numbers of each tallied column, and how many of the frame's rows are data. Those are tallied."""
        if self.source.decimal is None:
            cells = frame.iloc[:1000, list(self.tallies)].to_numpy(object).flat
            self.source.decimal = self.options.decimal or find_decimal(cells)
        columns = {j: frame[j] for j in self.tallies}
        rows = self.options.rows
        end = len(frame) if rows is None else int(np.clip(rows - self.n, 0, len(frame)))
        sure = max(0, end - MOST_ROWS) if is_last and rows is None else end

        def parse(j: int) -> tuple[int, Parsed]:
            parsed = self.vocabulary.parse(columns[j], self.source.decimal or ".", self._chosen or j == self._weights)
            self.tallies[j].add(parsed.part(0, sure), columns[j], self.n)
            return j, parsed

        parsed = dict(threaded_map(parse, columns) if len(frame) > _WORTH_THREADS else map(parse, columns))
        if sure < end:
            ragged = [row - self.n for row in self.source.ragged]
            end = Footer(frame, parsed, self.tallies, self.vocabulary, ragged).start()
            for j, tally in self.tallies.items():
                tally.add(parsed[j].part(sure, end), columns[j].iloc[sure:], self.n + sure)
        return parsed, end

    def _chunk(self, frame: pd.DataFrame, parsed: dict[int, Parsed], columns: list[int]) -> Chunk:
        numbers = [parsed[j].values for j in columns]
        if self._holes:
            numbers = [np.where(np.isin(np.arange(len(frame)), parsed[j].words), 0, parsed[j].values) for j in columns]
        weights = None if self._weights is None else parsed[self._weights].values
        if weights is not None and (bad := ~(weights >= 0)).any():
            self._check_cells(self._weights)
            place = self.source.where(self.n + int(bad.argmax()))
            raise ValidationError(f"The weight on {place} is missing or negative. Give a row weight 0 to leave it out.")
        labels = [read_labels(frame[j], self.vocabulary, self.source.decimal or ".") for j in self.label_positions]
        return Chunk(as_rows(numbers) if numbers else np.empty((len(frame), 0)), weights, labels)

    def join(self, chunks: list[Chunk]) -> tuple[Labelled, np.ndarray | None, list[np.ndarray]]:
        """The whole table, its weights and its labels."""

        def whole(parts: Sequence[Any]) -> Any:
            return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts)

        values, weights, labels = zip(*chunks, strict=True)
        table = whole([piece if len(self.kept) == piece.shape[1] else piece.take(self.kept, 1) for piece in values])
        frame = pd.DataFrame(table, columns=self.columns, copy=False)
        return Labelled(table, self.columns, frame), whole(weights), list(map(whole, zip(*labels, strict=True)))

    def _choose_positions(self, open_columns: list[int]) -> list[str]:
        """Settle which columns are measurements. Gives what there is to say of them and of the others."""
        left: dict[str, list[Hashable]] = {}
        self.positions = []
        is_beside = False
        for j in self._candidates:
            tally = self.tallies[j]
            name = self.source.names[j]
            is_beside = is_beside or bool(self.positions and not (name or tally.numbers or tally.words))
            if not self._chosen and (why := self._why_left_out(j, is_beside)) is not None:
                left.setdefault(why, []).append(self.names[j])
                continue
            if not (self._holes and tally.is_text):
                self._check_cells(j)
            self.positions.append(j)
        if not self.positions and not self.label_positions:
            raise ValidationError(f"No column of numbers is left. The file has {named(self.names)}.")
        self.find(self.columns)  # refuses a name that stands twice
        place = {j: k for k, j in enumerate(open_columns)}
        self.kept = [place[j] for j in self.positions]
        notes = [f"Left out {named(names)}: {why}." for why, names in left.items() if why]
        if accounts := [self.names[j] for j in self.positions if self.tallies[j].brackets]:
            notes.append(f"Read numbers in brackets as negative ones, as in accounts, in {named(accounts)}.")
        if not self._chosen and (labels := [j + 1 for j in self.source.row_names if j not in self.label_positions]):
            notes.append(f"Left out the row names in {named(labels)}.")
        for j in self.positions:
            doubts = self.tallies[j].doubts(self.names[j], self.source.decimal)
            doubts = [self.source.remarks[j]] if j in self.source.remarks else doubts
            notes += [doubt.replace(LEAVE_OUT, self.alternative(self.names[j])) for doubt in doubts]
        return notes

    def _why_left_out(self, j: int, is_beside: bool) -> str | None:
        """None for a measurement, and empty for a column that needs no word."""
        tally = self.tallies[j]
        has_name = bool(self.source.names[j])
        if not (tally.numbers or tally.words):
            return "" if not has_name else None if self._holes else "no cell has a value"
        if (is_beside or not has_name) and 2 * (tally.numbers + tally.words) < self.n:
            return f"a few cells beside the table. To use them, give {option('columns')}"
        return "text, truth values or dates, not numbers" if tally.is_text or j in self.source.dates else None

    def _check_cells(self, j: Any) -> None:
        tally = self.tallies[j]
        column = named([self.names[j]])
        leave = f"or {self.alternative(self.names[j])}."
        if clash := tally.clashing_units():
            one, other = (f"{str(cell)!r} on {self.source.where(row)}" for row, cell in clash)
            raise ValidationError(f"Found {one} and {other} in {column}. Write all in one unit, {leave}")
        if tally.has_doubtful_brackets:
            row, cell = tally.first_bracket
            raise ValidationError(
                f"Cannot tell what the brackets of {cell!r} on {self.source.where(row)}, {column}, mean. In accounts "
                f"they mark a negative number, and elsewhere a doubtful one. Write a minus sign or nothing, {leave}"
            )
        if tally.first_word is None:
            return
        row, word = tally.first_word
        remedy = f"If it marks a missing cell, give it to {option('na')}. Otherwise correct it"
        if re.fullmatch(r"\s*\d\d?([,;] ?\d\d?){2,}\s*", str(word)):
            remedy = "It looks like a list of ticked boxes. Give each box a column of its own"
        elif isinstance(word, str) and self.vocabulary.is_number(word):
            remedy = f"The decimal mark is taken to be {self.source.decimal!r}. Set it with {option('decimal')}"
        elif re.fullmatch(r"\s*[<>≤≥]=?[\s\d.,eE+%-]+|\s*<?\s*(b?lo[dq]|bdl|bql|[lu]loq)\s*", str(word), re.I):
            remedy = (
                "It is censored: it lies beyond a limit of detection, so it is not missing at random, and calling it "
                "missing would bias the estimate. Write the measured value or a stand-in such as half a lower limit"
            )
        elif not self.vocabulary.is_word(word) and isinstance(word, str) and re.search(r"\d", word):
            remedy = "It is a number with a mark, and no missing cell. Write the number alone, with its sign in front"
        elif row == 0:
            remedy = f"If that line is the header, say so with {option('header_line')}. {remedy}"
        elif row >= self.n - MOST_ROWS > 0:
            remedy = f"If the data end above it, give {option('rows', row)}. {remedy}"
        raise ValidationError(
            f"Cannot read {str(word)[:60]!r} on {self.source.where(row)}, {column}, as a finite number. "
            f"{remedy}, {leave}"
        )

    def _about_first_row(self, frame: pd.DataFrame, columns: list[np.ndarray]) -> list[str]:
        """Small codes beside a word, where every other row has measurements beside a date or a number."""
        rows = np.array([column[:50] for column in columns]).T
        if len(rows) < 5 or not are_codes(rows[0]) or are_codes(rows[1:]).any():
            return []
        label, *others = map(str, frame.iloc[:50, 0])
        if (
            not self.vocabulary.is_word(label)
            or re.search(r"\d", label)
            or not all(re.search(r"\d", x) for x in others)
        ):
            return []
        return [f"The row {label[:40]!r} on {self.source.where(0)} looks like codes. If it is no data, remove it."]

    def _undated_rows(self, frame: pd.DataFrame) -> list[str]:
        """The word and the place of each, by the first column that holds dates."""
        for j in frame.columns[:_LEADING]:
            cells = frame[j]
            if cells.dtype.kind != "O" or sum(map(_is_date, cells.iloc[:50])) < 0.6 * min(len(cells), 50):
                continue
            has_digit = cells.astype(str).str.contains(r"\d", na=True).to_numpy(bool)
            rows = [
                row for row in np.flatnonzero(~has_digit)[:100].tolist() if self.vocabulary.is_word(cells.iloc[row])
            ]
            return [f"{str(cells.iloc[row])[:40]!r} on {self.source.where(self.n + row)}" for row in rows]
        return []

    def _about_unread_matrix(self, frame: pd.DataFrame) -> list[str]:
        """A matrix of which only some columns were asked for. One that is read whole is found with the other doubts."""
        if len(self.tallies) + len(self.source.row_names) == frame.shape[1] or not may_hold_a_matrix(*frame.shape):
            return []
        columns = {j: self.vocabulary.parse(frame[j], self.source.decimal or ".").values for j in frame}
        numbers = {j: column for j, column in columns.items() if not np.isnan(column).all()}
        is_cut = not numbers.keys() <= self.tallies.keys()
        return [MATRIX] * (is_cut and holds_a_matrix(np.transpose(list(numbers.values()))))

    def _about_footer(self, frame: pd.DataFrame, end: int) -> str:
        if self.options.rows is not None:
            return f"Left out {counted(len(frame) - end, 'row')} below the first {self.options.rows:,}."
        firsts = (next(filter(self.vocabulary.is_word, row), None) for row in frame.iloc[end:].to_numpy(object))
        shown = ", ".join(repr(str(cell)[:40]) for cell in firsts if cell is not None)
        return (
            f"Left out the last {counted(len(frame) - end, 'row')}, from {self.source.where(self.n + end)}"
            f"{f' ({shown})' * bool(shown)}: a total, mean or other summary of the rows above, or a note. "
            f"If they are data, give {option('rows', self.n + len(frame))}."
        )


def _is_date(cell: Any) -> bool:
    return bool(_DATE.match(cell)) if isinstance(cell, str) else isinstance(cell, date)


def joined(frames: list[Any]) -> pd.DataFrame:
    """A column whose type differs between the frames keeps each cell as it was."""
    if len(frames) == 1:
        return frames[0]
    mixed = {
        j: object
        for j, kinds in enumerate(zip(*(frame.dtypes for frame in frames), strict=True))
        if len(set(kinds)) > 1
    }
    return pd.concat([frame.astype(mixed) for frame in frames], ignore_index=True)
