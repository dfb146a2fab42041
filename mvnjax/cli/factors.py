"""The `factors` command."""

import math
from argparse import Namespace
from typing import Any

import mvnjax
from mvnjax.cli.loading import limits_of, open_file, read_chunks
from mvnjax.cli.output import check_scores_file, draw, show, write_scores
from mvnjax.display.plain import plain
from mvnjax.inference.measures import NO_FREE_MAXIMUM, measures_as_facts
from mvnjax.models.factors.mlest import solve_factors

_LONG = 5e5  # cells, from which a fit shows its progress


def factors(args: Namespace) -> bool:
    file = open_file(args)
    check_scores_file(args.scores, file, args.file)
    file.select(args.weights)
    table, weights, _ = file.join(list(read_chunks(file)))
    is_long = table.values.size > _LONG
    fit = solve_factors(table, args.factors, args.noise, args.rotation, weights, verbose=is_long, **limits_of(args))
    panels = [lambda axes: mvnjax.plot.loadings(fit, ax=axes), lambda axes: mvnjax.plot.scores(fit, ax=axes)]
    draw(args.plot if fit.k else None, min(fit.p, 25), panels)
    notes = [*file.notes, *fit.warnings]
    scores: Any = fit._scores(table) if args.scores or args.json else None
    if args.scores:
        notes += write_scores(args.scores, file, fit._names, scores)
    measures = fit.fit_measures() if args.test else {}
    notes += [NO_FREE_MAXIMUM] * bool(measures and fit.converged and math.isnan(measures["chisq"]))
    if args.json:
        show(fit.to_dict() | plain({"scores": scores} | ({"fit_measures": measures} if measures else {})), notes)
    else:
        report = fit._report()
        show(report._replace(facts=report.facts | (measures_as_facts(measures) if measures else {})), notes)
    return fit.converged
