"""The `factors` command."""

from argparse import Namespace

import mvnjax
from mvnjax.cli.loading import open_file, read_chunks
from mvnjax.cli.output import draw, show
from mvnjax.display.plain import plain
from mvnjax.factors.mlest import solve_factors

_LONG = 5e5  # cells, from which a fit shows its progress


def factors(args: Namespace) -> bool:
    file = open_file(args)
    file.select(args.weights)
    table, weights, _ = file.join(list(read_chunks(file)))
    limits = {name: value for name in ("tol", "max_iter") if (value := getattr(args, name)) is not None}
    is_long = table.values.size > _LONG
    fit = solve_factors(table, args.factors, args.noise, args.rotation, weights, verbose=is_long, **limits)
    panels = [lambda axes: mvnjax.plot.loadings(fit, ax=axes), lambda axes: mvnjax.plot.scores(fit, ax=axes)]
    draw(args.plot if fit.k else None, min(fit.p, 25), panels)
    result = fit.to_dict() | plain({"scores": fit._scores(table)}) if args.json else fit._report()
    show(result, [*file.notes, *fit.warnings])
    return fit.converged
