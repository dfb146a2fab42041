"""What the `sem` command reads: the model's text, and its columns or a published matrix."""

import sys
from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvnjax.cli.loading import absent_labels, as_levels, check_classes, load_columns, read_chunks, typed_columns
from mvnjax.data.files.encoding import evident_encoding, likely_encoding
from mvnjax.data.files.reader import TableFile
from mvnjax.display.wording import listed, named
from mvnjax.errors import ValidationError
from mvnjax.models.sem.predictors import column_behind, parts_of, possible_factors
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.sample_moments import SampleMoments
from mvnjax.models.sem.study import columns_for
from mvnjax.models.sem.syntax import Term

_LARGEST_MODEL = 2_000_000  # bytes
_BESIDE_MATRIX = {"mean": "mean", "means": "mean", "m": "mean", "sd": "sd", "stddev": "sd"}


def read_model(path: Path) -> str:
    try:
        with path.open("rb") as file:
            start = file.read(_LARGEST_MODEL + 1)
        if len(start) > _LARGEST_MODEL:
            raise ValidationError("It is far too long.")
        encoding = (evident_encoding(path) or likely_encoding(path)) if path.is_file() else "utf-8"
        return start.decode(encoding)
    except (OSError, ValueError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else "It is no short text."
        raise ValidationError(
            f"Cannot read the model from {str(path)!r}: {cause} --model takes a text file with lines like f =~ a + b."
        ) from None


def read_columns(file: TableFile, terms: list[Term], roles: Roles, args: Namespace) -> dict[Hashable, Any]:
    """Those that the fit needs. If a reading fails on predictors of text, a second takes those as such."""
    labels: dict[str, Hashable] = {str(name): name for name in file.names}
    sources = {name: [column_behind(part, labels) for part in parts_of(name, labels)] for name in roles.columns}
    made = {name: name for name, parts in sources.items() if labels.keys() >= {*parts}}
    columns_for(terms, roles, made | labels)
    used = list(dict.fromkeys(labels[part] for parts in sources.values() for part in parts))
    if twice := [name for name in (args.group, args.cluster, args.weights) if name in used]:
        raise ValidationError(f"The model has {named(twice)}, which cannot also give groups, clusters or weights.")
    file.options = replace(file.options, columns=used)
    file.alternative = lambda name: "take the column out of the model"
    try:
        return _columns(file, [], args)
    except ValidationError:
        text = {file.names[j] for j, tally in file.tallies.items() if tally.is_text}
        if not (factors := [labels[name] for name in possible_factors(roles, labels) if labels[name] in text]):
            raise
    return _columns(file, factors, args)


def _columns(file: TableFile, factors: list[Any], args: Namespace) -> dict[Hashable, Any]:
    names = list(dict.fromkeys(name for name in (*factors, args.group, args.cluster) if name is not None))
    file.select(args.weights, names)
    table, weights, labels = file.join(list(read_chunks(file)))
    data = dict(zip([*table.columns, *names], [*table.values.T, *labels], strict=True))
    typed = typed_columns(file, factors)
    data |= {name: as_levels(file, name, data[name], typed.get(name)) for name in factors}
    if args.cluster is not None:
        check_classes(file, data[args.cluster], "cluster")
    if args.group is not None:
        absent = absent_labels(file, dict.fromkeys(data[args.group]), "group", may_lack=True)
        data[args.group] = np.where([label in absent for label in data[args.group]], np.array(None), data[args.group])
    return data | ({} if weights is None else {args.weights: weights})


def read_matrix(file: TableFile, n: float) -> SampleMoments:
    """A column of text may name the rows. Then a row `mean` may join them, and beside correlations a row `sd`."""
    file.options = replace(file.options, rows=file.options.rows or sys.maxsize)  # the means are no footer
    file.select(among=file.names)  # type: ignore[arg-type]
    table, _ = load_columns(file, None)
    texts = [name for j, name in enumerate(file.names) if j not in file.positions and file.tallies[j].words]
    if not texts or file.n > 2 * len(file.names):  # the second is a table, which is refused as such
        return SampleMoments(table.source, n)
    file.select(labels=texts[:1], among=table.columns)  # type: ignore[arg-type]
    table, _, (labels,) = file.join(list(read_chunks(file)))
    columns = list(map(str, table.columns))
    keys = [name if name in columns else _BESIDE_MATRIX.get(name.lower(), name) for name in map(str, labels)]
    rows = dict(zip(keys, table.values, strict=True))
    odd = [key for key in rows if keys.count(key) > 1 or key not in (*columns, "mean", "sd")]
    if odd := odd or [name for name in columns if name not in rows]:
        raise ValidationError(
            f"The matrix needs one row named as each column, and may have one 'mean' and one 'sd'. "
            f"Correct or remove {listed(map(repr, odd))}."
        )
    cov = np.array([rows.pop(name) for name in columns])
    if "sd" in rows:
        if not (np.diagonal(cov) == 1).all() or not (rows["sd"] > 0).all():
            raise ValidationError("A row 'sd' must be positive, and go with correlations that have 1 on the diagonal.")
        cov *= np.outer(rows["sd"], rows["sd"])
    return SampleMoments(dict(zip(table.columns, cov.T, strict=True)), n, rows.get("mean"))
