"""From the arguments to a file's table, whole or as sums."""

import dataclasses
from argparse import Namespace
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np

from mvnjax.data.design import MVNDesign
from mvnjax.data.doubts import doubts_about
from mvnjax.data.files.labels import settle_levels
from mvnjax.data.files.reader import Chunk, TableFile
from mvnjax.data.files.source import ReadOptions, option
from mvnjax.data.frames import Labelled
from mvnjax.data.labels import encode
from mvnjax.display.progress import Progress
from mvnjax.display.wording import named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.likelihood.student import StudentT
from mvnjax.patterns.sample import Sample, dropped_rows
from mvnjax.patterns.stream import Accumulator
from mvnjax.patterns.table import Table

QUIET_SECONDS = 2.0  # shorter work shows no progress


def open_file(args: Namespace) -> TableFile:
    args.is_wide = getattr(args, "factors", None) is not None
    args.header_cell = None
    options = ReadOptions(**{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)})
    return TableFile(args.file, options)


def family_of(args: Namespace) -> str | StudentT:
    if args.nu is not None and args.family == "normal":
        raise ValidationError("--nu belongs to --family t.")
    family = StudentT(args.nu) if args.nu is not None else args.family or args.usual_family
    if family != "normal" and (getattr(args, "group", None) is not None or getattr(args, "draws", None) is not None):
        raise ValidationError("Groups and random draws hold only for the normal family. Leave out --family and --nu.")
    return family


def limits_of(args: Namespace) -> dict[str, Any]:
    """Those that were given."""
    return {name: value for name in ("tol", "max_iter") if (value := getattr(args, name)) is not None}


def read_chunks(file: TableFile, bounded: bool = False) -> Iterator[Chunk]:
    with Progress(QUIET_SECONDS) as progress:
        rows = 0
        for chunk in file.chunks(bounded):
            rows += len(chunk.values)
            progress.update(f"read {rows:,} rows")
            yield chunk


def load_table(file: TableFile) -> Labelled:
    return file.join(list(read_chunks(file)))[0]


def load_columns(
    file: TableFile, group: str | None, typed: Mapping[Hashable, Any] = {}
) -> tuple[Labelled, dict[Hashable, np.ndarray]]:
    """The numbers, and the columns of labels with None for a missing cell. The `group` must have none.

    Of those that are `typed`, only blank text and the user's codes become missing.
    """
    table, _, labels = file.join(list(read_chunks(file)))
    columns = {file.names[j]: cells for j, cells in zip(file.label_positions, labels, strict=True)}
    for name, cells in columns.items():
        if name == group and name not in typed:
            check_classes(file, cells)
        else:
            columns[name] = as_levels(file, name, cells, typed.get(name))
    return table, columns


def as_levels(file: TableFile, name: Hashable, cells: np.ndarray, typed: Any = None) -> Any:
    """A column of labels, with its missing cells settled."""
    if typed is not None:
        return typed.iloc[: len(cells)].where([label is not None for label in cells])
    levels, doubt = settle_levels(cells, file.vocabulary, file.source.decimal or ".")
    if doubt:
        is_level = doubt in set(levels)
        how = f"a level. If it means missing, give {option('na', doubt)}" if is_level else "missing. If not, rename it"
        file.notes.append(MVNWarning(f"In {named([name])}, {doubt!r} was taken for {how}."))
    return levels


def load_sample(file: TableFile, keep_rows: bool) -> tuple[Sample, np.ndarray | None]:
    """The sample and its classes. A file of more than one chunk is kept only as sums, if that will do."""
    chunks = read_chunks(file, bounded=not keep_rows)
    first = list(islice(chunks, None if keep_rows else 2))
    if keep_rows or len(first) == 1:
        rows, weights, labels = file.join(first)
        if not labels:
            return Sample.of(MVNDesign(rows), weights), None
        check_classes(file, labels[0])
        classes, numbers = encode(labels[0])
        return Sample.of(MVNDesign(rows), weights, numbers, len(classes)), classes
    sample, found = _streamed(file, first[0].values.shape[1], chain(first, chunks))
    sample.notes += doubts_about(first[0].values[:, file.kept], file.columns)
    return sample, found


def _streamed(file: TableFile, width: int, chunks: Iterator[Chunk]) -> tuple[Sample, np.ndarray | None]:
    sums = Accumulator(width)
    n = 0
    empty = 0
    first_rows: dict[Any, int] = {}
    for values, weights, labels in chunks:
        numbers = None
        is_empty = np.isnan(values).all(1)
        if labels:
            first_rows |= {label: n + row for label, row in _first_rows(labels[0]).items() if label not in first_rows}
            position = {label: number for number, label in enumerate(first_rows)}
            numbers = np.array([position[label] for label in labels[0]], np.int32)
        n = n + len(values)
        empty = empty + int(np.count_nonzero(is_empty if weights is None else weights[is_empty]))
        if width:
            sums.add(*Table(values, weights, numbers).select(~is_empty if is_empty.any() else slice(None))[:3])
    table = sums.table()
    classes = None
    table = table._replace(values=table.values[:, file.kept], offset=np.asarray(table.offset)[file.kept])
    if first_rows:
        _check_classes(file, first_rows)
        classes, rank = encode(np.fromiter(first_rows, object))
        table = table._replace(classes=rank[table.classes])
    sample = Sample.of_sums(table, file.columns, max(1, len(first_rows)))
    sample.notes += [dropped_rows(empty)] * bool(empty)
    return sample, classes


def _first_rows(labels: np.ndarray) -> dict[Any, int]:
    return dict(zip(labels[::-1].tolist(), range(len(labels) - 1, -1, -1), strict=True))


def check_classes(file: TableFile, labels: np.ndarray, noun: str = "class") -> None:
    _check_classes(file, _first_rows(labels), noun)


def _check_classes(file: TableFile, first_rows: dict[Any, int], noun: str = "class") -> None:
    if absent := [first_rows[label] for label in absent_labels(file, first_rows, noun)]:
        place = file.source.where(min(absent))
        raise ValidationError(f"The {noun} label on {place} is missing. Label every row, or remove that one.")


def absent_labels(file: TableFile, labels: Collection[Any], noun: str, may_lack: bool = False) -> list[Any]:
    """Of distinct ones. Among other words, NA or - may be a class. Among numbers it is a missing label."""
    spelled = [label for label in labels if isinstance(label, str) and file.vocabulary.is_missing(label)]
    has_words = any(label is not None and file.vocabulary.is_word(label) for label in labels)
    if spelled and has_words:
        remedy = (
            f"give {option('na', spelled[0])}" if may_lack else f"remove its rows; {option('na')} would refuse them"
        )
        file.notes.append(MVNWarning(f"Took {spelled[0]!r} for a {noun}. If it means missing, {remedy}."))
    return [label for label in labels if label is None or (label in spelled and not has_words)]


def typed_columns(file: TableFile, names: Iterable[Any]) -> dict[Hashable, Any]:
    """Those that the file itself declares to be categories."""
    found = {name: file.source.categories(*file.find([name])) for name in names}
    return {name: column for name, column in found.items() if column is not None}


def is_long(values: np.ndarray) -> bool:
    return values.size * values.shape[1] > 5e7
