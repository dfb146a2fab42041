"""The `outliers` command."""

from argparse import Namespace
from dataclasses import replace

import mvnjax
from mvnjax.cli.loading import family_of, is_long, load_table, open_file
from mvnjax.cli.output import draw, show
from mvnjax.data.design import MVNDesign
from mvnjax.data.files.reader import TableFile, joined
from mvnjax.display.plain import plain


def outliers(args: Namespace) -> bool:
    file = open_file(args)
    family = family_of(args)
    design = MVNDesign(load_table(file))
    fit = mvnjax.mlest(design, family=family, ridge=args.ridge, engine=args.engine, verbose=is_long(design.data))
    found = fit.outliers(level=args.level)
    places = file.source.places(found.rows.tolist())
    labels = _labels(file, found.rows.tolist())
    names = places if labels is None else [f"{label} ({place})" for label, place in zip(labels, places, strict=True)]
    found = replace(found, _names=names)
    draw(args.plot, 2, [lambda axes: mvnjax.plot.outliers(found, ax=axes)])
    more = plain({"names": labels or places, "places": places, "nu": fit.nu, "converged": fit.converged})
    notes = [*file.notes, *(text for text in fit.warnings if "has no covariance" not in text)]
    notes += found._warnings
    show(found.to_dict() | more if args.json else found._report(len(found)), notes)
    return fit.converged


def _labels(file: TableFile, rows: list[int]) -> list[str] | None:
    """From the file's row names, or else the first column that was left out and names each row once."""
    spare = [j for j in dict.fromkeys([*file.source.row_names, *range(len(file.names))]) if j not in file.positions]
    if not spare or not rows:
        return None
    whole = joined([frame for frame in file.source.frames(spare) if not frame.empty]).iloc[: file.n]
    names = next((whole[j] for j in spare if whole[j].is_unique), None)
    return None if names is None else [str(name).strip() for name in names.iloc[rows]]
