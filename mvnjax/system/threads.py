"""Work spread over the cores, for libraries that release the interpreter lock."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from mvnjax.system.limits import machine_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_STRIP = 2**17  # cells; a megabyte stays in the cache
_WORTH_THREADS = 8  # strips


_local = threading.local()
_lock = threading.Lock()
_blas_threads: list[list[int]] = []  # as each library had them, once for every call that holds them to one


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while our threads call it. Its own would fight them for the cores."""
    with _lock:
        _blas_threads.append(before := _usual_blas_threads())
        if len(_blas_threads) == 1:
            _set_blas_threads([1] * len(before))
    try:
        yield
    finally:
        with _lock:
            _blas_threads.pop()
            if not _blas_threads:
                _set_blas_threads(before)


def _usual_blas_threads() -> list[int]:
    return _blas_threads[0] if _blas_threads else [library.num_threads or 1 for library in _blas_libraries()]


def _set_blas_threads(counts: list[int]) -> None:
    """From a thread of its own. threadpoolctl obeys only the thread that last set a limit, for as long as it lives."""

    def set_each() -> None:
        for library, count in zip(_blas_libraries(), counts, strict=True):
            library.set_num_threads(count)

    if counts != [library.num_threads for library in _blas_libraries()]:
        setter = threading.Thread(target=set_each)
        setter.start()
        setter.join()


def allowed_threads() -> int:
    """One for each core, or fewer if the caller has limited BLAS, by `threadpool_limits` or `OMP_NUM_THREADS`."""
    with _lock:
        return min([machine_cores(), *_usual_blas_threads()])


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def threaded_map(work: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> Iterator[Result]:
    """`map` in the allowed threads, or `most` of them. It takes few items ahead, to bound the memory."""
    if hasattr(_local, "abandoned"):  # the cores are taken already
        yield from map(work, items)
        return
    threads = min(allowed_threads(), most or sys.maxsize)
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_local, "abandoned", abandoned))
    pending = deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        pool.shutdown()
    finally:  # after Ctrl-C or an error, nobody waits for the work in hand
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a worker of `threaded_map` whose result is no longer wanted. Long loops call this at each step."""
    if hasattr(_local, "abandoned") and _local.abandoned.is_set():
        raise CancelledError


def strips(rows: int, width: int, shortest: int = 1) -> list[slice]:
    """Of a table's rows. They do not depend on the number of cores."""
    length = max(shortest, _STRIP // max(1, width))
    return [slice(at, at + length) for at in range(0, rows, length)]


def over_strips(work: Callable[[slice], Result], rows: int, width: int) -> Iterator[Result]:
    """`work` on each strip of a table's rows, in order."""
    parts = strips(rows, width)
    return threaded_map(work, parts) if len(parts) > _WORTH_THREADS else map(work, parts)


def fill_strips(target: np.ndarray, source: Callable[[slice], np.ndarray], width: int) -> np.ndarray:
    """`target`, with each strip of its rows set to `source(strip)`."""
    deque(over_strips(lambda rows: np.copyto(target[rows], source(rows)), len(target), width), maxlen=0)
    return target
