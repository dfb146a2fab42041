"""The `sem` command."""

from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mvnjax
from mvnjax.cli.loading import check_classes, is_long, limits_of, open_file, read_chunks
from mvnjax.cli.output import check_scores_file, draw, show, write_scores
from mvnjax.data.files.encoding import evident_encoding, likely_encoding
from mvnjax.data.files.reader import TableFile
from mvnjax.data.files.writer import check_target
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.solution import SEMSolution
from mvnjax.models.sem.study import columns_for
from mvnjax.models.sem.syntax import parse

_LARGEST_MODEL = 2_000_000  # bytes
_SHOWN_MODIFICATIONS = 20
_MOST_DRAWN = 6  # groups


def sem(args: Namespace) -> bool:
    model = _read_model(args.model)
    terms = parse(model).terms
    for target in filter(None, [args.plot, args.scores]):
        check_target(target, args.model)
    if args.seed is not None and args.bootstrap is None:
        raise ValidationError("Use --seed only with --bootstrap.")
    file = open_file(args)
    check_scores_file(args.scores, file, args.file)
    roles = Roles.of(terms, [str(file.names[j]) for j in file.find(args.auxiliary)])
    if args.scores and not roles.latent:
        raise ValidationError("The model has no latent variable to score. Define one with =~, or leave out --scores.")
    data, is_slow = _columns(file, columns_for(terms, roles, {str(name): name for name in file.names}), args)
    options = {name: getattr(args, name) for name in ("group", "growth", "weights", "cluster")} | limits_of(args)
    if args.se == "survey" and args.weights is not None:  # so that the tests allow for them too
        weights = data[args.weights]
        options["weights"] = weights / weights[weights > 0].mean() if weights.any() else weights
        options["cluster"] = range(len(weights)) if args.cluster is None else args.cluster
    equal = [kind.strip() for kinds in args.equal for kind in kinds.split(",")]
    fit = mvnjax.sem(model, data, equal=equal, auxiliary=roles.auxiliary, verbose=is_slow, **options)
    notes: list[Any] = [*file.notes, *fit.warnings]
    tables: dict[str, Any] = {}
    if fit.converged and args.modifications:
        tables["modification_indices"] = fit.modification_indices()
    if fit.converged and args.bootstrap is not None:
        tables["bootstrap"], failures = fit._bootstrap(args.bootstrap, args.seed or 0, False, 0.95, progress=True)
        notes += failures
    if args.scores:
        notes += write_scores(args.scores, file, fit.latent, fit.scores())
    _draw(args.plot, fit)
    notes += [f"The picture has only the first {_MOST_DRAWN} groups."] * bool(args.plot and fit.groups[_MOST_DRAWN:])
    if args.json:
        show(fit.to_dict(args.se) | {name: table.to_dict() for name, table in tables.items()}, notes)
        return fit.converged
    report = fit._report(args.se)
    grids = [table._grid(table._title) for table in tables.values()]
    if "modification_indices" in tables:
        grids[0] = grids[0]._replace(rows=grids[0].rows[:_SHOWN_MODIFICATIONS])
    show(report._replace(grids=[*report.grids, *grids]), notes)
    return fit.converged


def _read_model(path: Path) -> str:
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


def _columns(file: TableFile, numbers: list[Hashable], args: Namespace) -> tuple[dict[Hashable, Any], bool]:
    """Those that the fit needs, and whether it will take long enough to show its progress."""
    if args.columns or args.exclude:
        raise ValidationError("The model chooses its own columns. Leave out --columns and --exclude.")
    labels = list(dict.fromkeys(name for name in (args.group, args.cluster) if name is not None))
    if twice := [name for name in (*labels, args.weights) if name in numbers]:
        raise ValidationError(f"The model has {named(twice)}, which cannot also give groups, clusters or weights.")
    file.options = replace(file.options, columns=numbers)
    file.alternative = lambda name: "take the column out of the model"
    file.select(args.weights, labels)
    table, weights, columns = file.join(list(read_chunks(file)))
    for name, cells in zip(labels, columns, strict=True):
        check_classes(file, cells, "group" if name == args.group else "cluster")
    data = dict(zip([*table.columns, *labels], [*table.values.T, *columns], strict=True))
    return data | ({} if weights is None else {args.weights: weights}), is_long(table.values)


def _draw(target: Path | None, fit: SEMSolution) -> None:
    if target is None:
        return
    from mvnjax.plot.diagram import diagram_of, paths

    def panel(group: Hashable, axes: Any) -> None:
        paths(fit, group=group, ax=axes)

    draw(target, diagram_of(fit).size(), [partial(panel, group) for group in fit.groups[:_MOST_DRAWN] or [None]])
