"""Work spread over the cores, for libraries that release the interpreter lock."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_STRIP = 2**17  # cells; a megabyte stays in the cache
_WORTH_THREADS = 8  # strips


_local = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each user of `serial_blas`; the first restores BLAS


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while our threads call it. Its own would fight them for the cores."""
    with _lock:
        _limits.append(None if _limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def threaded_map(work: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> Iterator[Result]:
    """`map` with a thread for each core, or `most` of them. It takes few items ahead, to bound the memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, most or cores)
    if hasattr(_local, "abandoned"):  # the cores are taken already
        yield from map(work, items)
        return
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
