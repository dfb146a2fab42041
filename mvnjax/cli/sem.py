"""The `sem` command."""

import re
from argparse import Namespace
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mvnjax
from mvnjax.cli.loading import limits_of, open_file
from mvnjax.cli.output import check_scores_file, draw, show, write_scores
from mvnjax.cli.sem_input import read_columns, read_matrix, read_model
from mvnjax.data.files.writer import check_target
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid
from mvnjax.display.wording import listed
from mvnjax.errors import ValidationError
from mvnjax.models.sem.modifications import ModificationIndices
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.solution import SEMSolution
from mvnjax.models.sem.syntax import parse

_SHOWN_MODIFICATIONS = 20
_MOST_DRAWN = 6  # groups
_QUIET_WORK = 5e7  # rows times columns squared
_NEED_ROWS = "group", "weights", "cluster", "bootstrap", "scores"


def sem(args: Namespace) -> bool:
    model = read_model(args.model)
    terms = parse(model).terms
    _check_flags(args)
    file = open_file(args)
    check_scores_file(args.scores, file, args.file)
    roles = Roles.of(terms, [str(file.names[j]) for j in file.find(args.auxiliary)])
    if not roles.latent and (flags := [f"--{name}" for name in ("scores", "reliability") if getattr(args, name)]):
        raise ValidationError(f"The model has no latent variable. Define one with =~, or leave out {listed(flags)}.")
    data = read_columns(file, terms, roles, args) if args.matrix is None else read_matrix(file, args.matrix)
    fit = mvnjax.sem(model, data, auxiliary=roles.auxiliary, **_options(data, args))
    notes: list[Any] = [*file.notes, *fit.warnings]
    tables = _tables(fit, args, notes) if fit.converged else {}
    residuals = fit.residuals() if fit.converged and args.residuals else None
    if args.scores:
        notes += write_scores(args.scores, file, fit.latent, fit.scores())
    _draw(args.plot, fit)
    notes += [f"The picture has only the first {_MOST_DRAWN} groups."] * bool(args.plot and fit.groups[_MOST_DRAWN:])
    if args.json:
        more = {name: table.to_dict() for name, table in tables.items()}
        show(fit.to_dict(args.se) | more | ({} if residuals is None else plain({"residuals": residuals})), notes)
        return fit.converged
    report = fit._report(args.se)
    if test := tables.pop("wald", None):
        report.facts["Wald test"] = test._report().facts["Chi-square"]
    grids = [*report.grids, *map(_grid, tables.values()), *_residual_grids(fit, residuals)]
    show(report._replace(grids=grids), notes)
    return fit.converged


def _check_flags(args: Namespace) -> None:
    for target in filter(None, [args.plot, args.scores]):
        check_target(target, args.model)
    if args.seed is not None and args.bootstrap is None:
        raise ValidationError("Use --seed only with --bootstrap.")
    if args.columns or args.exclude:
        raise ValidationError("The model chooses its own columns. Leave out --columns and --exclude.")
    if args.matrix is not None and (flags := [f"--{name}" for name in _NEED_ROWS if getattr(args, name) is not None]):
        raise ValidationError(f"--matrix has no rows for {listed(flags)}. Leave that out, or give the table itself.")


def _options(data: Any, args: Namespace) -> dict[str, Any]:
    names = "group", "growth", "weights", "cluster", "std_lv", "orthogonal", "auto"
    options = {name: getattr(args, name) for name in names} | limits_of(args)
    options["equal"] = [kind.strip() for kinds in args.equal for kind in kinds.split(",")]
    options["partial"] = [term for terms in args.partial for term in re.findall(r"(?:`[^`]*`|[^,])+", terms)]
    if args.se == "survey" and args.weights is not None:  # so that the tests allow for them too
        weights = data[args.weights]
        used = [column for name, column in data.items() if name not in (args.weights, args.group, args.cluster)]
        is_fitted = (weights > 0) & ~pd.isna(data.get(args.group, weights)) & ~np.all(list(map(pd.isna, used)), 0)
        options["weights"] = weights / weights[is_fitted].mean() if is_fitted.any() else weights
        options["cluster"] = range(len(weights)) if args.cluster is None else args.cluster
    is_slow = args.matrix is None and sum(map(len, data.values())) * len(data) > _QUIET_WORK
    return options | {"verbose": is_slow}


def _tables(fit: SEMSolution, args: Namespace, notes: list[Any]) -> dict[str, Any]:
    """Those that were asked for. Their warnings join the `notes`."""
    tables: dict[str, Any] = {}
    if args.wald:
        tables["wald"] = fit.wald("\n".join(args.wald), args.se)
    if args.modifications:
        tables["modification_indices"] = fit.modification_indices()
        if (tests := fit.equality_tests()).names:
            tables["equality_tests"] = tests
    if args.reliability:
        tables["reliability"] = fit.reliability(args.se)
    if args.bootstrap is not None:
        tables["bootstrap"], failures = fit._bootstrap(args.bootstrap, args.seed or 0, False, 0.95, progress=True)
        notes += failures
    return tables


def _grid(table: Any) -> Grid:
    grid: Grid = table._grid(table._title)
    return grid._replace(rows=grid.rows[:_SHOWN_MODIFICATIONS]) if isinstance(table, ModificationIndices) else grid


def _residual_grids(fit: SEMSolution, residuals: np.ndarray | None) -> Iterator[Grid]:
    if residuals is None:
        return
    for group, matrix in enumerate(residuals if fit.groups else [residuals]):
        rows = [[name, *(f"{value:z.3f}" for value in row)] for name, row in zip(fit.columns, matrix, strict=True)]
        yield Grid(f"Residual correlations{fit._study.where(group)}", ["", *fit.columns], rows)


def _draw(target: Path | None, fit: SEMSolution) -> None:
    if target is None:
        return
    from mvnjax.plot.diagram import diagram_of, paths

    def panel(group: Hashable, axes: Any) -> None:
        paths(fit, group=group, ax=axes)

    draw(target, diagram_of(fit).size(), [partial(panel, group) for group in fit.groups[:_MOST_DRAWN] or [None]])
