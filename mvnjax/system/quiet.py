"""Silencing another library's warnings in this thread alone.

`warnings.catch_warnings` saves and restores the filters of the whole process, so two threads can leave them changed.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InOneThread:
    """Stands in a filter for the pattern of a message."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def unwarned(category: type[Warning] = Warning) -> Iterator[None]:
    pattern = _InOneThread()
    rule = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, rule)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the rule
        with suppress(ValueError):
            filters.remove(rule)
