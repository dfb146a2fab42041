"""From the arguments to a file's table, whole or as sums."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from mvnjax.data.design import MVNDesign
from mvnjax.data.files.reader import Chunk, TableFile
from mvnjax.data.files.source import ReadOptions
from mvnjax.data.frames import Labelled
from mvnjax.data.labels import encode
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.stream import Accumulator
from mvnjax.progress import Progress

QUIET_SECONDS = 2.0  # shorter work shows no progress


def open_file(args: Namespace) -> TableFile:
    options = ReadOptions(**{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)})
    return TableFile(args.file, options, getattr(args, "weights", None), getattr(args, "group", None))


def _chunks(file: TableFile, bounded: bool) -> Iterator[Chunk]:
    with Progress(QUIET_SECONDS) as progress:
        rows = 0
        for chunk in file.chunks(bounded):
            rows += len(chunk.values)
            progress.update(f"read {rows:,} rows")
            yield chunk


def load_table(file: TableFile) -> Labelled:
    return file.join(list(_chunks(file, bounded=False)))[0]


def load_sample(file: TableFile, keep_rows: bool) -> tuple[Sample, np.ndarray | None]:
    """The sample and its classes. A file of more than one chunk is kept only as sums, if that will do."""
    chunks = _chunks(file, bounded=not keep_rows)
    first = list(islice(chunks, None if keep_rows else 2))
    if keep_rows or len(first) == 1:
        rows, weights, labels = file.join(first)
        classes, numbers = (None, None) if labels is None else encode(labels)
        return Sample.of(MVNDesign(rows), weights, numbers, 1 if classes is None else len(classes)), classes
    sums = Accumulator(len(file.columns))
    seen: dict[Any, int] = {}
    for values, weights, labels in chain(first, chunks):
        numbers = (
            None if labels is None else np.array([seen.setdefault(label, len(seen)) for label in labels], np.int32)
        )
        sums.add(values, weights, numbers)
    table = sums.table()
    if not seen:
        return Sample.of_sums(table, file.columns), None
    classes, rank = encode(np.fromiter(seen, object))
    return Sample.of_sums(table._replace(classes=rank[table.classes]), file.columns, len(classes)), classes
