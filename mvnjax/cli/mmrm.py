"""The `mmrm` command."""

from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import mvnjax
from mvnjax.cli.loading import load_columns, open_file
from mvnjax.cli.output import draw, show
from mvnjax.data.files.reader import TableFile
from mvnjax.errors import ValidationError
from mvnjax.repeated.formula import names_in, sides
from mvnjax.wording import named


def mmrm(args: Namespace) -> bool:
    file = open_file(args)
    roles = {name: getattr(args, name) for name in ("subject", "visit", "group", "weights")}
    options = {"covariance": args.covariance, "reml": not args.ml, "df": args.df, "vcov": args.vcov}
    fit = mvnjax.mmrm(args.formula, _columns(file, args), **roles, **options)
    arm, tables = args.compare or fit._arm(), {}
    if arm is not None:
        tables["lsmeans"] = fit.lsmeans(arm, args.visit, margins=args.margins)
        tables["compare"] = fit.compare(arm, args.visit, reference=args.reference, margins=args.margins)
    elif args.reference is not None:
        raise ValidationError("--reference needs --compare, since the formula crosses no factor with the visit.")
    draw(args.plot, 2, [lambda axes: mvnjax.plot.means(fit, arm, margins=args.margins, ax=axes)])
    if args.json:
        show(fit.to_dict() | {name: table.to_dict() for name, table in tables.items()}, [*file.notes, *fit.warnings])
    else:
        report, more = fit._report(), (table._grid(table._title) for table in tables.values())
        show(report._replace(grids=[*report.grids, *more]), [*file.notes, *fit.warnings])
    return fit.converged


def _columns(file: TableFile, args: Namespace) -> dict[Hashable, Any]:
    """The model's columns. A first reading shows which of the covariates are text, and a second takes those as such."""
    outcome, covariates = (names_in(side, file.names) for side in sides(args.formula))
    file.find(outcome or [sides(args.formula)[0]])
    factors: list[Any] = list(dict.fromkeys(filter(None, [args.subject, args.visit, args.group])))
    numbers: list[Any] = list(dict.fromkeys([*outcome, *covariates, *filter(None, [args.weights])]))
    file.select(labels=factors, among=numbers)
    table, labels = load_columns(file, None)
    if text := [name for name in covariates if name not in (*table.columns, *factors)]:
        file.select(labels=factors + text, among=numbers)
        table, labels = load_columns(file, None)
    if lacking := [name for name in numbers if name not in (*table.columns, *labels)]:
        raise ValidationError(f"The outcome and weights must be numbers, but {named(lacking)} has none. Correct it.")
    return dict(zip(table.columns, table.values.T, strict=True)) | labels
