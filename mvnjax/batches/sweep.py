"""One pass over many tables on the host, a chunk at a time and on every core."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mvnjax.batches.chunks import by_length, on_the_cores
from mvnjax.patterns.batch import Batch

Result = TypeVar("Result")

_CHUNK_FLOATS = 2**19  # of a chunk's largest temporary array


def sweep(
    work: Callable[[np.ndarray], Result],
    batch: Batch,
    numbers: np.ndarray,
    floats: Callable[[int], int],
    is_alone: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Result]]:
    """`work` on chunks of these tables' numbers: each chunk, with its result.

    `floats` says how large an array one table of so many rows needs. A table that `is_alone` is a chunk by itself.
    """
    apart = np.zeros(len(numbers), bool) if is_alone is None else is_alone[numbers]
    chunks = list(numbers[apart, None])
    for similar, longest in by_length(batch.lengths, numbers[~apart]):
        size = max(1, _CHUNK_FLOATS // floats(longest))
        chunks += np.array_split(similar, -(-len(similar) // size))
    return zip(chunks, on_the_cores(work, chunks), strict=True)
