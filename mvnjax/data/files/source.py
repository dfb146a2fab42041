"""What every file format provides, and the options that settle what a file leaves open."""

import abc
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from mvnjax.errors import ValidationError

CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class ReadOptions:
    """`MVNDesign.from_datasource` describes each."""

    columns: Sequence[Hashable] | None = None
    exclude: Sequence[Hashable] = ()
    na: Sequence[str | float] = ()
    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValidationError(f"{option('decimal')} must be '.' or ',', but got {self.decimal!r}.")


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


class Source(abc.ABC):
    """A file's table as it is stored, before any cell is taken for a number."""

    names: list[str]  # "" for a column without one
    decimal: str | None = None  # None until the cells have shown it
    row_names: Collection[int] = ()  # the positions of columns that only label the rows
    notes: list[str]

    @abc.abstractmethod
    def frames(self, as_text: Collection[int] = (), bounded: bool = True) -> Iterator[pd.DataFrame]:
        """The rows in order, with columns 0, 1, … Those `as_text` are not converted.

        They come some at a time if the memory must be `bounded` and the format allows it.
        """

    def where(self, row: int) -> str:
        """How a user finds the row with this position."""
        return f"row {row + 1:,}"
