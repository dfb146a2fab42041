"""The `impute` command."""

import re
import sys
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

import mvnjax
from mvnjax.cli.loading import family_of, is_long, load_columns, open_file
from mvnjax.cli.output import draw, show, tell
from mvnjax.data.files.fills import Fill, Fills
from mvnjax.data.files.reader import TableFile
from mvnjax.data.files.writer import atomically, check_format, check_target, write_filled, write_stacked
from mvnjax.data.frames import Labelled
from mvnjax.display.plain import plain
from mvnjax.display.report import Report
from mvnjax.display.wording import listed
from mvnjax.errors import ValidationError
from mvnjax.inference.imputations import Imputations

_STACKED_DRAWS = 20

Columns = dict[Hashable, np.ndarray]


def impute(args: Namespace) -> bool:
    file = open_file(args)
    notes = []
    kinds = _kinds(file, args)
    bounds = dict(map(_bound, args.bounds))
    if args.draws is None and (args.stacked or kinds or bounds):
        args.draws = _STACKED_DRAWS if args.stacked else 1
        notes += ["Kinds and bounds apply to random draws, so this is one. For inference, give --draws."] * (
            args.draws == 1
        )
    targets = _targets(args, file)
    group = args.group
    family = family_of(args)
    is_normal = family == "normal"
    if args.factors is not None and (args.draws is not None or group is not None or not is_normal or args.ridge):
        raise ValidationError("--factors fills with expectations from one normal model. Give it no other model option.")
    categories: list[Any] = [name for name, kind in kinds.items() if kind != "log"]
    file.select(labels=categories + [group] * (group is not None))
    table, labels = load_columns(file, group)
    data: Columns = dict(zip(table.columns, table.values.T, strict=True)) | labels
    common: dict[str, Any] = {"ridge": args.ridge, "engine": args.engine}
    if args.draws is None:
        options: dict[str, Any] = (
            common | {"verbose": is_long(table.values)} | ({} if is_normal else {"family": family})
        )
        if args.factors is not None:
            fit: Any = mvnjax.mlest_factors(data, args.factors, verbose=options["verbose"])
        else:
            fit = mvnjax.mlest(data, **options) if group is None else mvnjax.mlest_grouped(data, group, **options)
        # A row with no value is left out of the fit, but it is filled like any other.
        notes += [text for text in fit.warnings if not text.startswith("Dropped")]
        tables = [fit.impute()]
        converged = fit.converged
    else:
        options = common | {"seed": args.seed, "kinds": kinds, "bounds": bounds, "groups": group}
        fit = tables = mvnjax.multiple_impute(data, args.draws, progress=is_long(table.values), **options)
        notes = [*notes, *fit.warnings]
        converged = fit._converged
    each = [_fills(file, data, filled) for filled in tables]
    draw(args.plot, 2, [lambda axes: _picture(fit, table, axes)])
    notes = [*map(str, file.notes), *notes]

    def write(output: Any, number: int, suffix: str) -> list[str]:
        if args.stacked:
            return write_stacked(file, each, output, suffix)
        return write_filled(file, table.values, each[number], output, suffix)

    if not targets:
        for note in notes + write(sys.stdout.buffer, 0, ""):
            tell("warning", note)
        sys.stdout.buffer.flush()
        return converged
    for number, target in enumerate(targets):
        with atomically(target) as output:
            notes += write(output, number, target.suffix)
    count = sum(len(fill.rows) for fill in each[0].values())
    facts = {"Filled cells": f"{count:,}", "Written to": listed(map(str, targets), 4)}
    figures = {"files": targets, "columns": [*table.columns, *categories], "n_filled": count, "converged": converged}
    show(plain(figures) if args.json else Report("Filled table", facts), dict.fromkeys(notes))
    return converged


def _kinds(file: TableFile, args: Namespace) -> dict[Hashable, str]:
    given = {kind: file.find(getattr(args, kind)) for kind in ("log", "ordinal", "nominal")}
    file.find([file.names[j] for positions in given.values() for j in positions])  # refuses a column with two kinds
    return {file.names[j]: kind for kind, positions in given.items() for j in positions}


def _bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    number = r"\s*([-+]?(?:[\d.]*\d(?:e[-+]?\d+)?|inf))?\s*"
    try:
        name, *limits = re.findall(rf"^(.+)[=:]{number}[:,]{number}$", text, re.I)[0]
        return name, tuple(float(limit) if limit else None for limit in limits)
    except (IndexError, ValueError):
        raise ValidationError(
            f"--bounds takes COLUMN=LOW:HIGH, such as age=0:120 or pay=0:, but got {text!r}."
        ) from None


def _targets(args: Namespace, file: TableFile) -> list[Path]:
    """The files to write; none for standard output."""
    output = args.output
    many = (args.draws or 1) > 1 and not args.stacked
    if output is None or str(output) == "-":
        if args.json or many:
            raise ValidationError("--json and --draws need -o FILE, because the table itself would be printed.")
        return []
    check_format(output, file)
    check_target(output, args.file)
    numbered = (output.with_stem(f"{output.stem}_{i + 1:0{len(str(args.draws))}}") for i in range(args.draws or 0))
    targets = list(numbered) if many else [output]
    for target in targets:
        check_target(target, args.file)
    return targets


def _fills(file: TableFile, given: Columns, filled: Columns) -> Fills:
    fills = {}
    for j in (*file.positions, *file.label_positions):
        old = given[file.names[j]]
        new = np.asarray(filled[file.names[j]])
        rows = np.flatnonzero([cell is None for cell in old] if old.dtype == object else np.isnan(old) & (new == new))
        if len(rows) and old.dtype == object:
            donors = {cell: row for row, cell in enumerate(old)}
            fills[j] = Fill(rows, np.array([donors[cell] for cell in new[rows]]), is_copy=True)
        elif len(rows):
            fills[j] = Fill(rows, new[rows].astype(float), unit=file.tallies[j].unit)
    return fills


def _picture(result: Any, table: Labelled, axes: Any) -> None:
    if isinstance(result, Imputations) and result._holes:
        mvnjax.plot.imputations(result, ax=axes)
    elif isinstance(result, mvnjax.MVNSolution) and result.p > 1:
        pair = [table.columns[j] for j in np.argsort(-np.isnan(table.values).sum(0), kind="stable")[:2]]
        mvnjax.plot.ellipse(result, pair[1], pair[0], ax=axes)
    else:
        mvnjax.plot.patterns(table.source, ax=axes)
