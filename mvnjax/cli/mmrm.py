"""The `mmrm` command."""

from argparse import Namespace
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

import mvnjax
from mvnjax.cli.loading import load_columns, open_file, typed_columns
from mvnjax.cli.output import draw, show
from mvnjax.data.categories import factor_of, level_name
from mvnjax.data.files.reader import TableFile
from mvnjax.data.files.source import ReadOptions
from mvnjax.display.wording import listed, named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.estimates import Estimates
from mvnjax.models.trials.repeated.parsing import parse
from mvnjax.models.trials.repeated.solution import MMRMSolution

_QUIET_ROWS = 3_000  # a smaller trial ends before its progress could be read
_OF_TEST = "null", "alternative", "adjust"
_OF_IMPUTATION: dict[str, Any] = dict.fromkeys(["covariates", "method", "draws", "seed"]) | {"delta": []}
_OF_MODEL: dict[str, Any] = {"weights": None, "df": "satterthwaite", "vcov": "model", "margins": "equal", "at": []}


def mmrm(args: Namespace) -> bool:
    is_imputing = args.strategy is not None or args.events is not None
    unused = _OF_MODEL if is_imputing else _OF_IMPUTATION
    if flags := [f"--{name}" for name, default in unused.items() if getattr(args, name) != default]:
        raise ValidationError(f"Use {listed(flags)} only with{'out' * is_imputing} --strategy or --events.")
    return (_reference_based if is_imputing else _mixed_model)(open_file(args), args)


def _model_options(args: Namespace) -> dict[str, Any]:
    names = "subject", "visit", "group", "time", "covariance"
    return {name: getattr(args, name) for name in names} | {"reml": not args.ml}


def _mixed_model(file: TableFile, args: Namespace) -> bool:
    options = _model_options(args) | {"weights": args.weights, "df": args.df, "vcov": args.vcov}
    fit = mvnjax.mmrm(args.formula, _columns(file, args), **options)
    arm = args.compare or fit._arm()
    tables = {}
    if arm is not None:
        at = {name: _values(file, fit, name, text) for name, text in _pairs("--at", args.at, str.partition)}
        averaging: dict[str, Any] = {"by": None if args.visit in at else args.visit, "margins": args.margins, "at": at}
        tables["lsmeans"] = fit.lsmeans(arm, **averaging)
        tables["compare"] = _tested(fit.compare(arm, reference=_level(file, arm, args.reference), **averaging), args)
    elif flags := [name for name in ("reference", "at", *_OF_TEST) if getattr(args, name) not in (None, [])]:
        raise ValidationError(f"--{flags[0]} needs --compare, since the formula crosses no factor with the visit.")
    draw(args.plot, 2, [lambda axes: mvnjax.plot.means(fit, arm, margins=args.margins, ax=axes)])
    if args.json:
        show(fit.to_dict() | {name: table.to_dict() for name, table in tables.items()}, [*file.notes, *fit.warnings])
    else:
        report = fit._report()
        more = (table._grid(table._title) for table in tables.values())
        show(report._replace(grids=[*report.grids, *more]), [*file.notes, *fit.warnings])
    return fit.converged


def _reference_based(file: TableFile, args: Namespace) -> bool:
    if args.reference is None or (args.strategy is not None and args.events is not None):
        raise ValidationError("Give the arm to borrow from as --reference, and either --strategy or --events.")
    columns = _columns(file, args)
    notes = list[Any]()
    arm = args.compare or _arm_with_reference(file, columns, args)
    delta = {
        _level(file, arm, name): _number("--delta", text)
        for name, text in _pairs("--delta", args.delta, str.rpartition)
    }
    options: dict[str, Any] = _model_options(args)
    options |= {"covariates": args.covariates, "m": args.draws, "seed": args.seed or 0}
    options |= {"method": args.method or ("jackknife" if args.draws is None else "multiple")}
    if args.events is None:
        options["strategy"] = args.strategy
    else:
        options["events"], notes = _events(file, args, arm)
    is_long = len(columns[args.visit]) > _QUIET_ROWS
    reference = _level(file, arm, args.reference)
    found = mvnjax.reference_based(args.formula, columns, arm=arm, reference=reference, verbose=is_long, **options)

    def panel(tested: Any) -> Any:
        return lambda axes: mvnjax.plot.tipping(found, tested, ax=axes)

    compared = _tested(found.compare(delta), args)
    notes = [*file.notes, *notes, *found.warnings]
    draw(args.plot, 2, list(map(panel, found._other_arms())))
    if args.json:
        show(found.to_dict(delta) | {"compare": compared.to_dict()}, notes)
    else:
        report = found._report(delta)
        show(report._replace(grids=[report.grids[0], compared._grid(compared._title)]), notes)
    return found.converged


def _tested(table: Estimates, args: Namespace) -> Estimates:
    given = {name: getattr(args, name) for name in _OF_TEST if getattr(args, name) is not None}
    return table.test(**given) if given else table


def _pairs(flag: str, texts: list[str], split: Callable[[str, str], tuple[str, str, str]]) -> list[tuple[str, str]]:
    parts = [split(text, "=") for text in texts]
    if not all(name and value for name, _, value in parts) or len({name for name, _, _ in parts}) < len(parts):
        raise ValidationError(f"{flag} takes NAME=VALUE, once for each name, but got {listed(map(repr, texts))}.")
    return [(name, value) for name, _, value in parts]


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValidationError(f"{flag} needs a number such as 2.5, but got {text!r}.") from None


def _values(file: TableFile, fit: MMRMSolution, name: str, text: str) -> list[Any]:
    if name not in fit._design.factors:
        return [_number("--at", part) for part in text.split(",")] if name in fit._design.columns else [text]
    is_one = text in map(level_name, fit._design.factors[name].levels)
    return [_level(file, name, part.strip()) for part in ([text] if is_one else text.split(","))]


def _arm_with_reference(file: TableFile, columns: dict[Hashable, Any], args: Namespace) -> Hashable:
    """The one column of the formula that has the reference among its levels."""
    covariates = [name for name in parse(args.formula, file.names).covariates if name not in (args.visit, args.subject)]
    levels = {name: list(map(level_name, factor_of(columns[name]).levels)) for name in covariates}
    found = [name for name in covariates if _level(file, name, args.reference) in levels[name]]
    if len(found) != 1:
        problem = f"The {named(found)} each have" if found else "No column of the formula has"
        raise ValidationError(f"{problem} the level {args.reference!r}. Check it, and name the column as --arm.")
    return found[0]


def _events(trial: TableFile, args: Namespace, arm: Hashable) -> tuple[dict[Hashable, Any], list[MVNWarning]]:
    """Its cells are matched with the trial's levels, which may be value labels where the events have codes."""
    try:
        file = TableFile(args.events, ReadOptions(header_cell="strategy"))
        names: list[Any] = [args.subject, args.visit, "strategy", *[arm] * (arm in file.names)]
        file.select(labels=names, among=[])
        _, columns = load_columns(file, None, typed_columns(file, names))
    except ValidationError as error:
        raise ValidationError(f"In the events: {error}") from error
    for name, column in columns.items():
        if labels := _value_labels(trial, name):
            columns[name] = np.array([labels.get(level_name(cell), cell) for cell in column], object)
    return columns, file.notes


def _columns(file: TableFile, args: Namespace) -> dict[Hashable, Any]:
    """The model's columns, with the types that the file gives them.

    In a file without types, a first reading shows which of the covariates are text, and a second takes those as such.
    """
    formula = parse(args.formula, file.names)
    outcome: list[Any] = list(formula.outcome.columns)
    file.find(outcome or [formula.outcome.text])
    roles = [args.subject, args.visit, args.group, args.compare if args.strategy or args.events else None]
    formulas = [formula, parse(f"outcome ~ 1 + {args.covariates or 1}", file.names)]
    used = [name for one in formulas for name in one.covariates]
    numbers: list[Any] = list(dict.fromkeys([*outcome, *used, *filter(None, [args.weights, args.time])]))
    covariates = [name for name in dict.fromkeys([*used, *filter(None, [args.time])]) if name not in outcome]
    typed = typed_columns(file, [*filter(None, roles), *covariates])
    wrapped = [part.wrapped for one in formulas for term in one.terms for part in term]
    factors: list[Any] = list(dict.fromkeys(filter(None, [*roles, *wrapped, *typed])))
    file.alternative = lambda name: (
        f"write C({name if str(name).isidentifier() else f'`{name}`'}) in the formula to make it a factor"
        if name in covariates
        else "choose another column"
    )
    file.select(labels=factors, among=numbers)
    table, labels = load_columns(file, None, typed)
    if text := [name for name in covariates if name not in (*table.columns, *factors)]:
        file.select(labels=factors + text, among=numbers)
        table, labels = load_columns(file, None, typed)
    if lacking := [name for name in numbers if name not in (*table.columns, *labels)]:
        raise ValidationError(f"The outcome and weights must be numbers, but {named(lacking)} has none. Correct it.")
    return dict(zip(table.columns, table.values.T, strict=True)) | labels


def _level(file: TableFile, name: Any, given: str | None) -> str | None:
    """A level with a value label may also be given by its code."""
    labels = _value_labels(file, name)
    return given if given is None or given in labels.values() else labels.get(given, given)


def _value_labels(file: TableFile, name: Any) -> dict[str, str]:
    """By their codes' names, if the column is read as its labels."""
    labels = getattr(getattr(file.source, "about", None), "variable_value_labels", {}).get(name, {})
    if not labels or file.source.categories(*file.find([name])) is None:
        return {}
    return {level_name(code): label for code, label in labels.items()}
