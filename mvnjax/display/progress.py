"""Live progress on standard error."""

import sys
from time import perf_counter
from types import TracebackType

_TERMINAL_SECONDS = 0.2
_LOG_SECONDS = 2.0


class Progress:
    """One line that is rewritten on a terminal, or a line every few seconds in a log.

    It stays silent for `delay` seconds from the first update, and for good if that is None.
    """

    def __init__(self, delay: float | None) -> None:
        self._began = perf_counter()
        self._delay = delay
        self._due = float("inf")
        self._shown = self._latest = ""
        self.topic = ""  # it stands before each iteration
        self._live = delay is not None and sys.stderr.isatty()

    def update(self, text: str) -> None:
        if self._delay is not None and not self._latest:
            self._due = perf_counter() + self._delay
        self._latest = text
        if perf_counter() >= self._due:
            self._write()
            self._due = perf_counter() + (_TERMINAL_SECONDS if self._live else _LOG_SECONDS)

    def iteration(self, n_iter: int, loglik: float) -> None:
        self.update(f"{self.topic}iteration {n_iter:,}: log likelihood {loglik:.6f}")

    def _write(self) -> None:
        line = f"mvnjax: {self._latest} ({perf_counter() - self._began:.1f} s)"
        print(f"\r\x1b[K{line}" if self._live else f"{line}\n", end="", file=sys.stderr, flush=True)
        self._shown = self._latest

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._shown and self._shown != self._latest:
            self._write()
        if self._shown and self._live:
            print(file=sys.stderr)
