"""Finding a text file's encoding."""

import codecs
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from mvnjax.errors import ValidationError

_MARKS = {  # byte order marks; UTF-32's begin like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def evident_encoding(path: Path) -> str | None:
    """The encoding, if the first bytes show it."""
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF")) or even + odd > len(start) / 8:
        raise ValidationError("This is not a text file. Save the table as CSV, xlsx or Parquet.")
    return None


def likely_encoding(path: Path) -> str:
    """Latin-1 is the last resort: it may show the wrong letters, but reads any bytes and writes them back."""
    for encoding in "utf-8", "cp1252":
        with path.open("rb") as file:
            if decodes(iter(partial(file.read, 2**19), b""), encoding):
                return encoding
    return "latin-1"


def decodes(blocks: Iterable[bytes], encoding: str = "utf-8") -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            is_ascii = np.frombuffer(block, np.uint8).max(initial=0) < 128  # thrice as quick as `bytes.isascii`
            decoder.decode(block[:1] if is_ascii else block)  # one byte shows a character cut short
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
