"""Sizes far above real use, past which a file is refused at once. docs/cli.md lists them."""

from pathlib import Path

from mvnjax.data.files.source import ReadOptions, option
from mvnjax.errors import ValidationError

COLUMNS = 10_000
COLUMNS_TO_CHOOSE_FROM = 100_000
LINE_BYTES = 2**22
SHEET_CELLS = 5_000_000
SHEET_BYTES = 2**29
UNPACKED_BYTES, UNPACKED_RATIO = 2**27, 200  # a file must pass both to be refused


def check_width(width: int, options: ReadOptions) -> None:
    most = COLUMNS if options.columns is None and not options.is_wide else COLUMNS_TO_CHOOSE_FROM
    if width > most:
        raise ValidationError(
            f"The file has {width:,} columns, and the limit is {most:,}. Put each case on a row of its own, "
            f"or for up to {COLUMNS_TO_CHOOSE_FROM:,}, choose some with {option('columns')} or use mvnjax factors."
        )


def check_lines(path: Path) -> None:
    """Every stretch of LINE_BYTES must hold a line end, and a glance at each shows it."""
    with path.open("rb") as file:
        for start in range(0, path.stat().st_size - LINE_BYTES, LINE_BYTES):
            file.seek(start)
            if not any(b"\n" in part or b"\r" in part for part in map(file.read, (2**12, LINE_BYTES - 2**12))):
                raise ValidationError(
                    f"A line near byte {start:,} is longer than the limit of {LINE_BYTES >> 20} MB. "
                    "Put each case on a line of its own."
                )


def check_sheet(cells: int, size: int = 0) -> None:
    if cells > SHEET_CELLS or size > SHEET_BYTES:
        raise ValidationError(
            f"The workbook is past the limit of {SHEET_CELLS:,} used cells, or {SHEET_BYTES >> 20} MB unpacked. "
            "Delete stray cells, or save the table as CSV or Parquet."
        )


def check_unpacked(size: int, packed: int) -> None:
    if size > max(UNPACKED_BYTES, UNPACKED_RATIO * packed):
        raise ValidationError(
            f"The file unpacks to over {UNPACKED_BYTES >> 20} MB and over {UNPACKED_RATIO} times its size, which is "
            "the limit. If it is a real table, unpack it first."
        )


class Cutter:
    """Shortens what a format cannot hold, and remembers the first of each kind for a warning."""

    def __init__(self, format_name: str) -> None:
        self._format = format_name
        self._notes = dict[str, str]()

    def cut(self, text: str, what: str, longest: int, unit: str = "characters") -> str:
        data = text.encode(errors="replace")
        if (len(data) if unit == "bytes" else len(text)) <= longest:
            return text
        note = (
            f"Shortened the {what} {text[:40]!r}…, and any like it, to the {longest:,} {unit} that a {self._format} "
            "file can hold. CSV and Parquet keep long names and text whole."
        )
        self._notes.setdefault(what, note)
        return data[:longest].decode(errors="ignore") if unit == "bytes" else text[:longest]

    def notes(self) -> list[str]:
        return list(self._notes.values())
