"""Delimited text through pandas' parser, with the checks that show whether it can be trusted."""

import io
import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.files.cells import USUAL_SPELLINGS
from mvnjax.data.files.encoding import decodes
from mvnjax.system.quiet import unwarned

SPACES = " "  # as a delimiter: any run of spaces and tabs

Blocks = Callable[[], Iterable[bytes]]  # the rows in UTF-8; each block is whole lines and ends outside quotes


class QuickParser(NamedTuple):
    """Each method gives None unless it is sure that pandas padded no short row and met no blank one."""

    delimiter: str
    decimal: str
    width: int
    as_text: Collection[int]

    def block(self, block: bytes) -> pd.DataFrame | None:
        return self._parse(lambda: io.BytesIO(block), lambda: [block], low_memory=False)

    def file(self, path: Path, skip: int, blocks: Blocks) -> pd.DataFrame | None:
        """All rows below the first `skip` lines. Given a path, pandas 3.1 parses on every core."""
        if self.width == 1:  # with no delimiter to count, nothing would show that pandas began on another line
            return None
        with unwarned(pd.errors.DtypeWarning):
            return self._parse(path.resolve, blocks, skiprows=skip, compression=None)

    def _parse(self, source: Callable[[], Any], blocks: Blocks, **options: Any) -> pd.DataFrame | None:
        if len(self.as_text) >= self.width or not self.delimiter.isascii():
            return None
        padded = b" " in next(iter(blocks()), b"")
        with ThreadPoolExecutor(1) as beside:
            marks = beside.submit(sum, (self._count(block, padded) for block in blocks()))
            try:
                frame = pd.read_csv(
                    source(),
                    sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                    header=None,
                    dtype=dict.fromkeys(self.as_text, object) or None,
                    na_values=self._missing(),
                    keep_default_na=False,
                    decimal=self.decimal,
                    skipinitialspace=padded,
                    **options | ({} if _parses_exactly() else {"float_precision": "round_trip"}),
                )
            except (ValueError, OverflowError):
                return None
        if frame.shape[1] != self.width or marks.result() != frame.size - len(frame) * (self.delimiter != SPACES):
            return None
        if _has_empty_row(frame) and any(map(self._has_blank_row, blocks())):
            return None
        # pandas reads TRUE and FALSE as truth values, but in a file they are words.
        misread = [j for j in frame if j not in self.as_text and not _is_numbers_or_text(frame[j])]
        return self._replace(as_text=[*self.as_text, *misread])._parse(source, blocks, **options) if misread else frame

    def _missing(self) -> Any:
        """In a column of text, NA may be a word."""
        by_column = ((j, [""] if j in self.as_text else USUAL_SPELLINGS) for j in range(self.width))
        return dict(by_column) if self.as_text else USUAL_SPELLINGS

    def _count(self, block: bytes, padded: bool) -> float:
        """The delimiters outside quotes, or with spaces the cells. NaN if pandas would misread the block."""
        if b"\0" in block or not decodes([block]):
            return np.nan
        quoted = b'"' in block
        if (not padded and b' "' in block) if quoted else self.delimiter == self.decimal:
            return np.nan
        parts = block.split(b'"') if quoted else [block]
        if (
            quoted
            and re.search(b"[\r\n]", b"".join(parts[1::2]))
            and re.search(lone_quote(self.delimiter).encode(), block)
        ):
            return np.nan
        bare = b"x".join(parts[::2])
        return len(bare.split()) if self.delimiter == SPACES else count_byte(bare, self.delimiter)

    def _has_blank_row(self, block: bytes) -> bool:
        mark = re.escape(self.delimiter)
        return bool(re.search(rf'[\r\n][ \t"]*{mark}[ \t"{mark}]*[\r\n]'.encode(), b"\n" + block + b"\n"))


@cache
def _parses_exactly() -> bool:
    """The default parser of older pandas is quick, but often wrong in the last bits."""
    numbers = np.sin(np.arange(1, 41)) * np.logspace(-20, 20, 40)
    return bool((pd.read_csv(io.StringIO("\n".join(map(repr, numbers.tolist()))), header=None)[0] == numbers).all())


def lone_quote(delimiter: str) -> str:
    """A pattern for a cell that is one quotation mark, as a ditto mark is."""
    edge = rf"[^{re.escape(delimiter)}\r\n\t ]"
    return rf'(?<!{edge})"(?!{edge})'


def count_byte(block: bytes, character: str) -> int:
    """Several times as quick as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _has_empty_row(frame: pd.DataFrame) -> bool:
    rows = np.flatnonzero(frame[0].isna())
    for j in frame.columns[1:]:
        rows = rows[pd.isna(frame[j].array.take(rows))]
    return bool(len(rows))


def _is_numbers_or_text(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" or pd.api.types.infer_dtype(column, skipna=True) in ("string", "empty")
