"""What each command does."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import mvnjax
from mvnjax.analysis.mlest import solve_sample
from mvnjax.analysis.options import resolve
from mvnjax.cli.arguments import NOT_CONVERGED
from mvnjax.cli.cache import use_compilation_cache
from mvnjax.cli.loading import QUIET_SECONDS, load_sample, load_table, open_file
from mvnjax.cli.output import show, tell
from mvnjax.data.design import MVNDesign
from mvnjax.data.files.writer import atomically, check_format, check_target, write_filled
from mvnjax.engines.loading import when_jax_loads
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.patterns.sample import Sample
from mvnjax.plain import plain
from mvnjax.progress import Progress
from mvnjax.report import Report
from mvnjax.results.patterns import pattern_summary, patterns_of
from mvnjax.solvers.interface import as_ridge
from mvnjax.wording import listed

_PICTURES = (".png", ".svg", ".pdf")


def run(args: Namespace) -> int:
    when_jax_loads(use_compilation_cache)
    if args.plot:
        check_target(args.plot, args.file)
        if args.plot.suffix.lower() not in _PICTURES:
            raise ValidationError(f"--plot writes {listed(_PICTURES)} files, but got {str(args.plot)!r}.")
        mvnjax.plot  # noqa: B018  (a missing extra is reported before the work, not after it)
    with warnings.catch_warnings(action="ignore", category=MVNWarning):  # each result keeps its own
        converged = {"fit": _fit, "mcar": _mcar, "patterns": _patterns, "impute": _impute}[args.command](args)
    return 0 if converged else NOT_CONVERGED


def _fit(args: Namespace) -> bool:
    if args.unequal_cov and args.group is None:
        raise ValidationError("--unequal-cov needs --group.")
    choice, ridge = resolve(args.algorithm, tol=args.tol, max_iter=args.max_iter), as_ridge(args.ridge)
    file = open_file(args)
    sample, classes = load_sample(file, keep_rows=args.se == "sandwich" or args.algorithm == "nlm")
    with Progress(QUIET_SECONDS) as progress:
        if classes is None:
            fit: Any = solve_sample(sample, choice, ridge, progress=progress, engine=args.engine)
        else:
            from mvnjax.analysis.grouped import solve_classes

            fit = solve_classes(
                sample, classes, not args.unequal_cov, choice, ridge, progress=progress, engine=args.engine
            )
    errors = fit.standard_errors(args.se) if args.se else None
    result = fit.to_dict() if args.json else fit._report(errors)
    if args.json and errors:
        result["standard_errors"] = plain({name: vars(errors)[name] for name in ("kind", "mean", "cov", "correlation")})
    panels = [lambda axes: mvnjax.plot.correlation(fit, ax=axes)]
    panels += [lambda axes: mvnjax.plot.convergence(fit, ax=axes)] * (len(fit.trace) > 1)
    _draw(args.plot, fit.p, panels)
    show(result, [*file.notes, *fit.warnings])
    return fit.converged


def _mcar(args: Namespace) -> bool:
    file = open_file(args)
    design = MVNDesign(load_table(file))
    test = mvnjax.little_mcar_test(design, args.alpha, verbose=_is_long(design), engine=args.engine)
    _draw(args.plot, design.p, [lambda axes: mvnjax.plot.patterns(design, ax=axes)])
    show(test.to_dict() if args.json else test._report(), [*file.notes, *test.warnings])
    return test.converged


def _patterns(args: Namespace) -> bool:
    file = open_file(args)
    table = load_table(file)
    summary, frame = pattern_summary(patterns_of(table)), table.source
    panels = [lambda axes: mvnjax.plot.patterns(frame, ax=axes), lambda axes: mvnjax.plot.coverage(frame, ax=axes)]
    _draw(args.plot, len(table.columns), panels)
    show(summary.to_dict() if args.json else summary._report(), file.notes)
    return True


def _impute(args: Namespace) -> bool:
    targets = _targets(args)
    file = open_file(args)
    design = MVNDesign(load_table(file))
    with Progress(QUIET_SECONDS) as progress:
        fit = solve_sample(
            Sample.of(design), resolve("auto"), as_ridge(args.ridge), progress=progress, engine=args.engine
        )
    drawn: tuple[str, ...] = ()
    if args.draws is None:
        tables = [fit.impute(design.data)]
    else:
        tables = mvnjax.multiple_impute(
            design.data, args.draws, seed=args.seed, ridge=args.ridge, progress=_is_long(design), engine=args.engine
        )
        drawn = tables.warnings
    # A row with no value is left out of the fit, but it is filled like any other.
    notes = [*map(str, file.notes), *(text for text in fit.warnings if not text.startswith("Dropped")), *drawn]
    missing = np.isnan(design.data)
    pair = [design.columns[j] for j in np.argsort(-missing.sum(0), kind="stable")[:2][::-1]]
    _draw(args.plot, 2, [lambda axes: mvnjax.plot.ellipse(fit, pair[0], pair[-1], ax=axes)])
    if not targets:
        for note in notes:
            tell("warning", note)
        write_filled(file, tables[0], missing, sys.stdout.buffer, "")
        sys.stdout.buffer.flush()
        return fit.converged
    for target, filled in zip(targets, tables, strict=True):
        with atomically(target) as output:
            write_filled(file, filled, missing, output, target.suffix)
    facts = {"Filled cells": f"{design.n_missing:,}", "Written to": listed(map(str, targets), 4)}
    figures = {"files": targets, "columns": design.columns, "n_filled": design.n_missing, "converged": fit.converged}
    show(plain(figures) if args.json else Report("Filled table", facts), notes)
    return fit.converged


def _targets(args: Namespace) -> list[Path]:
    """The files to write; none for standard output."""
    output, many = args.output, (args.draws or 1) > 1
    if output is None or str(output) == "-":
        if args.json or many:
            raise ValidationError("--json and --draws need -o FILE, because the table itself would be printed.")
        return []
    check_format(output)
    check_target(output, args.file)
    numbered = (output.with_stem(f"{output.stem}_{i + 1:0{len(str(args.draws))}}") for i in range(args.draws or 0))
    targets = list(numbered) if many else [output]
    for target in targets:
        check_target(target, args.file)
    return targets


def _is_long(design: MVNDesign) -> bool:
    return design.data.size * design.p > 5e7


def _draw(target: Path | None, p: int, panels: list[Callable[[Any], Any]]) -> None:
    if target is None:
        return
    from matplotlib.figure import Figure

    width, height = mvnjax.plot.figure_size(p)
    figure = Figure((width * len(panels), height), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(axes)
    with atomically(target) as output, warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
        figure.savefig(output, format=target.suffix[1:].lower(), dpi=120)
