"""The warnings about a batch: each kind once, with a count and the first few tables."""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from mvnjax.batches.sweep import sweep
from mvnjax.data.doubts import about_labels
from mvnjax.display.wording import counted
from mvnjax.engines.trees import map_arrays
from mvnjax.errors import ConvergenceWarning, MVNWarning
from mvnjax.likelihood.causes import may_collapse
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import SENTENCES
from mvnjax.models.normal.many.estimation import Found
from mvnjax.models.normal.many.tables import Tables
from mvnjax.patterns.sample import coded_categories

_SENTENCES = SENTENCES | {
    "empty_column": "A column is never observed there. Leave out that table or that column.",
    "constant_column": "A column has only one value there. Leave out that table or that column.",
    "invalid_input": "A cell is infinite, or a weight is negative or not finite. Correct it.",
}


def about_batch(tables: Tables, model: NormalModel, found: Found, of_cells: dict[int, list[str]]) -> list[MVNWarning]:
    holes = found.holes
    is_fitted = found.has_estimate
    notes = coded_categories(tables.given[0]) if tables.given else []
    notes += [] if tables.members is None else about_labels(tables.labels, tables.batch.lengths, "table")
    if (has_empty := is_fitted & (holes.empty_rows > 0)).any():
        rows = counted(holes.empty_rows[has_empty].sum(), "row")
        notes.append(MVNWarning(f"Dropped {rows} with no value from {tables.some(has_empty)}."))
    notes += _by_kind(tables, of_cells)
    if (has_unseen := is_fitted & holes.is_unseen.any((1, 2))).any():
        note = (
            f"In {tables.some(has_unseen)} no row observes some pair of columns together. The data say nothing about "
            "such a covariance, so its value is arbitrary. The other estimates are not affected."
        )
        notes.append(MVNWarning(note))
    is_converged = np.asarray(found.status == "converged")
    if (is_open := is_converged & holes.is_monotone & model.has_closed_form & (found.n_iter > 0)).any():
        note = (
            f"In {tables.some(is_open)} the maximum is not unique: the rows that observe some column do not determine "
            "how it depends on the others. Pass ridge='auto' to settle it with a weak prior."
        )
        notes.append(MVNWarning(note))
    notes += _by_kind(tables, _of_model(tables, model, found))
    if not is_converged.all():
        notes.append(ConvergenceWarning(" ".join(_why_unconverged(tables, model, found))))
    return notes


def _of_model(tables: Tables, model: NormalModel, found: Found) -> dict[int, list[str]]:
    if not model.tails_size:
        return {}
    suspects = np.array(found.parameters.nu <= 2)
    batch = tables.batch

    def has_ties(numbers: np.ndarray) -> np.ndarray:
        return may_collapse(np.asarray(batch.stacked(numbers).values), np.asarray(found.parameters.scatter)[numbers])

    for numbers, is_suspect in sweep(has_ties, batch, np.flatnonzero(found.has_estimate), lambda n: n * batch.p):
        suspects[numbers] |= is_suspect
    return {
        number: model.doubts(tables.sample(number), map_arrays(itemgetter(number), found.parameters))
        for number in np.flatnonzero(suspects).tolist()
    }


def _by_kind(tables: Tables, notes: dict[int, list[str]]) -> Iterator[MVNWarning]:
    """Notes that begin with the same word are of one kind, and the first speaks for the others."""
    kinds: dict[str, dict[int, str]] = {}
    for number in sorted(notes):
        for note in notes[number]:
            kinds.setdefault(" ".join(word for word in note.split()[:2] if word.isalpha()), {})[number] = note
    for of_kind in kinds.values():
        is_meant = np.isin(np.arange(len(tables.labels)), list(of_kind))
        first = "In the first: " * (len(of_kind) > 1)
        yield MVNWarning(f"There is a doubt about {tables.some(is_meant)}. {first}{next(iter(of_kind.values()))}")


def _why_unconverged(tables: Tables, model: NormalModel, found: Found) -> Iterator[str]:
    has_failed = np.asarray(found.status != "converged")
    yield f"The fit of {tables.some(has_failed)} did not converge, so errors and tests there are NaN."
    has_no_ridge = np.isnan(model.ridge) & (found.status == "invalid_input")
    causes = [(np.asarray(found.status == name) & ~has_no_ridge, sentence) for name, sentence in _SENTENCES.items()]
    causes.append(
        (has_no_ridge, "No ridge could be chosen: there are too few rows to hold out, or a cell is infinite.")
    )
    for is_meant, sentence in causes:
        if (is_meant & has_failed).any():
            yield sentence if (is_meant == has_failed).all() else f"For {tables.some(is_meant)}: {sentence}"
    if not found.has_estimate.all():
        yield f"To learn which columns are at fault, take a table by its position: fits[{found.has_estimate.argmin()}]."
