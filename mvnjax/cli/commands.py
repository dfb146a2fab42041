"""What each command does."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import mvnjax
from mvnjax.cli.arguments import NOT_CONVERGED
from mvnjax.cli.cache import use_compilation_cache
from mvnjax.cli.factors import factors
from mvnjax.cli.impute import impute
from mvnjax.cli.loading import QUIET_SECONDS, family_of, is_long, load_sample, load_table, open_file
from mvnjax.cli.mmrm import mmrm
from mvnjax.cli.outliers import outliers
from mvnjax.cli.output import draw, show
from mvnjax.cli.sem import sem
from mvnjax.data.design import MVNDesign
from mvnjax.data.doubts import from_a_file
from mvnjax.data.files.writer import check_target
from mvnjax.display.plain import plain
from mvnjax.display.progress import Progress
from mvnjax.display.wording import listed
from mvnjax.engines.loading import when_jax_loads
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.likelihood.student import as_model
from mvnjax.models.normal.estimation import estimate
from mvnjax.models.normal.grouped import solve_classes
from mvnjax.models.normal.missingness.patterns import pattern_summary, patterns_of
from mvnjax.models.normal.mlest import request_for, solution_of
from mvnjax.models.normal.options import resolve
from mvnjax.models.normal.ridge import checked_ridge
from mvnjax.system.quiet import unwarned

_PICTURES = (".png", ".svg", ".pdf")


def run(args: Namespace) -> int:
    if args.command == "check":  # with no cache, so that it proves the compiler too
        from mvnjax.cli.check import check

        with unwarned(MVNWarning):
            return int(not check(args))
    when_jax_loads(use_compilation_cache)
    if args.plot:
        check_target(args.plot, args.file)
        if args.plot.suffix.lower() not in _PICTURES:
            raise ValidationError(f"--plot writes {listed(_PICTURES)} files, but got {str(args.plot)!r}.")
        mvnjax.plot  # noqa: B018  (a missing extra is reported before the work, not after it)
    with unwarned(MVNWarning), from_a_file():  # each result keeps its own
        commands: dict[str, Callable[[Namespace], bool]] = {
            "fit": _fit,
            "mcar": _mcar,
            "patterns": _patterns,
            "impute": impute,
            "factors": factors,
            "sem": sem,
            "mmrm": mmrm,
            "outliers": outliers,
        }
        converged = commands[args.command](args)
    return 0 if converged else NOT_CONVERGED


def _fit(args: Namespace) -> bool:
    if args.unequal_cov and args.group is None:
        raise ValidationError("--unequal-cov needs --group.")
    algorithm = resolve(args.algorithm, tol=args.tol, max_iter=args.max_iter)
    ridge = checked_ridge(args.ridge)
    file = open_file(args)
    family = family_of(args)
    file.select(args.weights, [args.group] * (args.group is not None))
    model = as_model(family)
    needs_rows = args.se in WEIGHT_POWERS or algorithm.needs_rows or model.reading.needs_rows or ridge == "auto"
    sample, classes = load_sample(file, needs_rows)
    if classes is not None:
        sample.check_classes(classes)
    with Progress(QUIET_SECONDS) as progress:
        request = request_for(sample, algorithm, progress, family, ridge, engine=args.engine, apart=args.unequal_cov)
        if classes is None:
            fit: Any = solution_of(request, estimate(request))
        else:
            fit = solve_classes(request, classes, not args.unequal_cov)
    errors = fit.standard_errors(args.se) if args.se else None
    result: Any = fit.to_dict() if args.json else fit._report(errors)
    if args.json and errors:
        names = ["kind", "mean", "cov", "correlation"] + ["nu", "scatter"] * (family != "normal")
        result["standard_errors"] = plain({name: getattr(errors, name) for name in names})
    panels = [lambda axes: mvnjax.plot.correlation(fit, ax=axes)]
    panels += [lambda axes: mvnjax.plot.convergence(fit, ax=axes)] * (len(fit.trace) > 1)
    draw(args.plot, fit.p, panels)
    show(result, [*file.notes, *fit.warnings])
    return fit.converged


def _mcar(args: Namespace) -> bool:
    file = open_file(args)
    design = MVNDesign(load_table(file))
    test = mvnjax.little_mcar_test(design, args.alpha, verbose=is_long(design.data), engine=args.engine)
    draw(args.plot, design.p, [lambda axes: mvnjax.plot.patterns(design, ax=axes)])
    predictors = mvnjax.missingness_predictors(design)
    report = test._report()
    more = predictors._report()
    report = report._replace(facts=report.facts | more.facts, grids=more.grids)
    show(test.to_dict() | {"predictors": predictors.to_dict()} if args.json else report, [*file.notes, *test.warnings])
    return test.converged


def _patterns(args: Namespace) -> bool:
    file = open_file(args)
    file.select(holes=True)
    table = load_table(file)
    summary = pattern_summary(patterns_of(table))
    frame = table.source
    panels = [lambda axes: mvnjax.plot.patterns(frame, ax=axes), lambda axes: mvnjax.plot.coverage(frame, ax=axes)]
    draw(args.plot, len(table.columns), panels)
    show(summary.to_dict() if args.json else summary._report(), file.notes)
    return True
