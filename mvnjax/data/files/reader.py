"""From a file of any format to numbers, with nothing misread in silence."""

import codecs
import contextlib
import os
import re
import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.files.cells import Parsed, Vocabulary, find_decimal
from mvnjax.data.files.source import ReadOptions, Source, option
from mvnjax.data.files.stored import STATISTICAL, ParquetSource, SheetSource, StatisticalSource
from mvnjax.data.files.text import TextSource
from mvnjax.data.frames import Labelled, as_rows, choose_columns
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.threads import threaded_map
from mvnjax.wording import named

_WORTH_THREADS = 200_000  # rows
_BY_SUFFIX: dict[str, Callable[..., Source]] = {
    **dict.fromkeys((".xlsx", ".xlsm"), SheetSource),
    **dict.fromkeys((".parquet", ".pq"), ParquetSource),
    **dict.fromkeys(STATISTICAL, StatisticalSource),
}


class Chunk(NamedTuple):
    values: np.ndarray
    weights: np.ndarray | None
    labels: np.ndarray | None


@dataclass
class _Tally:
    """What one column has held so far."""

    numbers: int = 0
    words: int = 0
    marked: int = 0
    distinct: int = 0
    first_word: tuple[int, Any] | None = None  # its row and itself
    counting_from: float | None = None  # while every cell is its row's position plus this

    def add(self, parsed: Parsed, column: pd.Series, start: int) -> None:
        values = parsed.values
        self.numbers += int(np.count_nonzero(values == values))
        self.words, self.marked = self.words + len(parsed.words), self.marked + parsed.n_marked
        self.distinct += parsed.n_distinct
        if len(parsed.words) and self.first_word is None:
            self.first_word = start + int(parsed.words[0]), column.iloc[parsed.words[0]]
        first = values[0] if start == 0 else self.counting_from
        ends_fit = first is not None and values[-1] == first + start + len(values) - 1
        counting = ends_fit and (values == values[-1] - np.arange(len(values))[::-1]).all()
        self.counting_from = first if counting else None

    @property
    def is_text(self) -> bool:
        """All words, or varied words among which a number is a rare accident."""
        numbers = self.numbers + self.marked
        return self.words > 0 and (numbers == 0 or 5 * numbers < min(self.words, 5 * self.distinct))


class TableFile:
    """A file's columns of numbers. `columns` is known after the first chunk, and `notes` after the last.

    Args:
        path: The file, or "-" for standard input.
        options: What to read, and what settles an ambiguous file.
        weights: The name of a column of weights.
        labels: The name of a column of class labels.
    """

    def __init__(
        self, path: str | os.PathLike[str], options: ReadOptions, weights: str | None = None, labels: str | None = None
    ) -> None:
        self.vocabulary, self.options = Vocabulary(options.na), options
        try:
            codecs.lookup(options.encoding or "utf-8")
            local = self._rereadable(path)
            self.source = _BY_SUFFIX.get(local.suffix.lower(), TextSource)(local, options, self.vocabulary)
        except OSError as error:
            raise ValidationError(
                f"Cannot read {os.fspath(path)!r}: {error.strerror or error}. Check the path."
            ) from None
        except (LookupError, UnicodeError) as error:
            raise ValidationError(f"Cannot decode the file ({error}). Give the right {option('encoding')}.") from None
        self.names: list[Hashable] = [name or f"V{j + 1}" for j, name in enumerate(self.source.names)]
        self._weights, self._labels = (
            None if name is None else self._positions([name])[0] for name in (weights, labels)
        )
        self._candidates = self._choose_candidates()
        self.positions: list[int] = []
        self.notes: list[MVNWarning] = []

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(self.names[j] for j in self.positions)

    def _rereadable(self, path: str | os.PathLike[str]) -> Path:
        """The path of a regular file with the same bytes: a pipe can be read only once."""
        if path != "-" and Path(path).is_file():
            return Path(path)
        self._spool = tempfile.TemporaryDirectory()
        copy = Path(self._spool.name, "input")
        with (
            copy.open("wb") as target,
            contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe,
        ):
            shutil.copyfileobj(pipe, target)
        return copy

    def _positions(self, wanted: Any) -> list[int]:
        """A string that is no column's name may list several, with commas."""
        wanted = [wanted] if isinstance(wanted, str) else wanted
        names = [
            part for name in wanted for part in ([name] if name in self.names else map(str.strip, str(name).split(",")))
        ]
        return [self.names.index(name) for name in choose_columns(self.names, names)] if names else []

    def _choose_candidates(self) -> list[int]:
        aside = {self._weights, self._labels, *self._positions(self.options.exclude)}
        if self.options.columns is not None:
            return [j for j in self._positions(self.options.columns) if j not in aside]
        return [j for j in range(len(self.names)) if j not in aside and j not in self.source.row_names]

    def chunks(self, bounded: bool = True) -> Iterator[Chunk]:
        """Read the file once. For a caller that keeps every row, memory that is not `bounded` is quicker."""
        parsed_columns = self._candidates + ([] if self._weights is None else [self._weights])
        tallies, start = {j: _Tally() for j in parsed_columns}, 0
        for frame in self.source.frames([] if self._labels is None else [self._labels], bounded):
            if frame.empty:
                continue
            if self.source.decimal is None:
                self.source.decimal = self.options.decimal or find_decimal(
                    frame.iloc[:1000, parsed_columns].to_numpy(object).flat
                )
            parsed = self._parse(frame, tallies, start)
            if start == 0:
                self._choose_positions(tallies)
            for j, tally in tallies.items():
                used = j in self.positions or j == self._weights
                if tally.words if used else tally.numbers and not tally.is_text:
                    raise self._stray_word(j, tally)
            values = as_rows([parsed[j].values for j in self.positions])
            weights = None if self._weights is None else self._checked_weights(parsed[self._weights].values, start)
            yield Chunk(
                values, weights, None if self._labels is None else self._checked_labels(frame[self._labels], start)
            )
            start += len(frame)
        if start == 0:
            raise ValidationError("The file has no rows of data.")
        self.notes = [MVNWarning(text) for text in self.source.notes + self._remarks(tallies, start)]

    def _parse(self, frame: pd.DataFrame, tallies: dict[int, _Tally], start: int) -> dict[int, Parsed]:
        """The numbers of each tallied column, which are added to its tally."""
        columns = {j: frame[j] for j in tallies}

        def parse(j: int) -> tuple[int, Parsed]:
            parsed = self.vocabulary.parse(columns[j], self.source.decimal or ".")
            tallies[j].add(parsed, columns[j], start)
            return j, parsed

        return dict(threaded_map(parse, columns) if len(frame) > _WORTH_THREADS else map(parse, columns))

    def join(self, chunks: list[Chunk]) -> tuple[Labelled, np.ndarray | None, np.ndarray | None]:
        """The whole table, its weights and its labels."""
        values, weights, labels = (
            parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts)
            for parts in zip(*chunks, strict=True)
        )
        return Labelled(values, self.columns, pd.DataFrame(values, columns=self.columns, copy=False)), weights, labels

    def _choose_positions(self, tallies: dict[int, _Tally]) -> None:
        def is_spare(j: int) -> bool:
            return tallies[j].is_text or not (self.source.names[j] or tallies[j].numbers or tallies[j].words)

        self.positions = [j for j in self._candidates if self.options.columns is not None or not is_spare(j)]
        if not self.positions:
            raise ValidationError(f"No column of numbers is left. The file has {named(self.names)}.")
        choose_columns(list(self.columns), None)

    def _stray_word(self, j: int, tally: _Tally) -> ValidationError:
        column = named([self.names[j]])
        if tally.first_word is None:
            return ValidationError(
                f"Found numbers far down in {column}, which has no name. Name it, or use {option('exclude')}."
            )
        row, word = tally.first_word
        remedy = f"If it marks a missing cell, give it to {option('na')}. Otherwise correct it"
        if isinstance(word, str) and self.vocabulary.is_number(word):
            remedy = f"The decimal mark is taken to be {self.source.decimal!r}. Set it with {option('decimal')}"
        elif row == 0:
            remedy = f"If that line is the header, say so with {option('header_line')}. {remedy}"
        return ValidationError(
            f"Cannot read {str(word)[:60]!r} on {self.source.where(row)}, {column}, as a finite number. "
            f"{remedy}, or leave the column out with {option('exclude')}."
        )

    def _checked_weights(self, weights: np.ndarray, start: int) -> np.ndarray:
        if (bad := ~(weights >= 0)).any():
            place = self.source.where(start + int(bad.argmax()))
            raise ValidationError(f"The weight on {place} is missing or negative. Give a row weight 0 to leave it out.")
        return weights

    def _checked_labels(self, column: pd.Series, start: int) -> np.ndarray:
        codes, distinct = pd.factorize(column)
        absent = np.array([*map(self.vocabulary.is_missing, distinct.tolist()), True])[codes]
        if absent.any():
            place = self.source.where(start + int(absent.argmax()))
            raise ValidationError(f"The class label on {place} is missing. Label every row, or remove that one.")
        return np.fromiter(map(_as_label, distinct.tolist()), object)[codes]

    def _remarks(self, tallies: dict[int, _Tally], n: int) -> list[str]:
        remarks = []
        if text := [self.names[j] for j in self._candidates if j not in self.positions and tallies[j].words]:
            remarks.append(f"Left out {named(text)}: text or dates, not numbers.")
        if self.options.columns is None and (labels := [j + 1 for j in self.source.row_names]):
            remarks.append(f"Left out the row names in {named(labels)}.")
        for j in self.positions:
            doubt = None
            if n > 3 and tallies[j].counting_from is not None:
                doubt = "count up by one, like a row number or ID"
            if re.search(r"(?<![a-z])(date|datum)(?![a-z])", str(self.names[j]).lower()):
                doubt = "may be dates that a spreadsheet saved as numbers"
            if doubt:
                remarks.append(
                    f"The values of {named([self.names[j]])} {doubt}. "
                    f"If they are no measurement, leave them out with {option('exclude')}."
                )
        return remarks


def _as_label(cell: Any) -> Any:
    """Whole numbers as such, so that class 10 sorts after class 9."""
    text = str(cell).strip()
    whole = re.fullmatch(r"(-?(?:0|[1-9]\d*))(?:\.0+)?", text)
    return int(whole[1]) if whole else unicodedata.normalize("NFC", text)
