"""A path model's bootstrap: every resample is a weighting of the rows, and all are fitted on the axis of problems."""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from mvnjax.batches.chunks import Task
from mvnjax.batches.fit import fit_task
from mvnjax.display.wording import listed
from mvnjax.engines.backend import Backend
from mvnjax.errors import ConvergenceWarning, MVNWarning, ValidationError
from mvnjax.likelihood.status import Status
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.model import PathModel
from mvnjax.models.sem.search import judged
from mvnjax.models.sem.study import Study
from mvnjax.models.structured.problem import Theta
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.columns import count_pairs
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.em import EM
from mvnjax.system.memory import require_memory

_SOLVER = EM(tol=1e-6, max_iter=500)  # far finer than the resampling's own error


def resampled(study: Study, form: PathForm, phi: np.ndarray, count: int, seed: int, progress: bool) -> np.ndarray:
    """The estimates of those resamples that have one, each found from `phi`. One that lacks a column has none."""
    sample = study.sample
    job = f"A bootstrap of {count:,} resamples"
    require_memory(2 * count * (len(sample.table.values) + form.places.size * len(form.fixed)), job, "Take fewer.")
    weights = _weightings(study, count, np.random.default_rng(seed))
    observed = ~np.isnan(sample.table.values)
    groups = zip(study.members, study.is_given, strict=True)
    weights = weights[np.all([(weights[:, rows] @ observed[rows] > 0) == given for rows, given in groups], (0, 2))]
    if not len(weights):
        return np.empty((0, len(phi)))
    batch = Batch.of_weightings(sample.table, weights, sample.n_classes)
    task = Task(batch, _SOLVER, PathModel.of(form), Theta(np.tile(phi, (len(weights), 1))))
    fits = fit_task(task, Backend(), progress)
    found = np.asarray(fits.parameters.vector)
    is_good = np.array(fits.status == Status.converged)
    for number in np.flatnonzero(is_good & _loses_a_pair(study, observed, weights)):
        table = sample.table._replace(weights=weights[number])
        resample = Study(Sample(table.select(weights[number] > 0), sample.columns, None, sample.n_classes))
        is_good[number] = judged(resample.problem(form), found[number], _SOLVER.tol).status == "converged"
    return found[is_good]


def bootstrap_doubts(draws: np.ndarray, count: int, names: Sequence[Hashable]) -> list[MVNWarning]:
    """`draws` has the reported rows of each resample that has an estimate."""
    notes: list[MVNWarning] = []
    if failed := count - len(draws):
        note = (
            f"{failed:,} of the {count:,} resamples failed to reach a strict maximum and are left out, which can make "
            "the intervals too narrow. The rows are few for this model."
        )
        notes.append(ConvergenceWarning(note))
    if undefined := listed(map(str, compress(names, np.isnan(draws).any(0)))):
        notes.append(MVNWarning(f"Some resamples give no value for {undefined}, so its interval is NaN."))
    return notes


def _weightings(study: Study, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows or whole clusters are drawn within each group, unless a cluster crosses groups. Weight 3 is three rows."""
    table = study.sample.table
    weights = (1.0 if table.weights is None else table.weights) * ~np.isnan(table.values).all(1)
    by_group = weights * ((0 if table.classes is None else table.classes) == np.arange(len(study.members))[:, None])
    if study.clusters is not None:
        strata = np.array([np.bincount(study.clusters, of_group) > 0 for of_group in by_group])
        strata = strata if strata.sum() == study.n_clusters else np.ones((1, study.n_clusters))
        return _drawn(strata * 1.0, count, rng)[:, study.clusters] * weights
    if (weights != weights.round()).any():
        raise ValidationError(
            "The bootstrap takes weights for counts of rows, but some are not whole. For sampling weights, fit with "
            "each row as its own cluster: cluster=range(len(table))."
        )
    return _drawn(by_group, count, rng)


def _drawn(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """How often each unit is drawn, where each row of `strata` holds the units' counts in one stratum."""
    drawn = np.zeros((count, strata.shape[1]))
    for counts in strata:
        drawn[:, counts > 0] = rng.multinomial(int(counts.sum()), counts[counts > 0] / counts.sum(), count)
    return drawn


def _loses_a_pair(study: Study, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Whether a resample lacks every row that observes some pair of columns, so that it may identify less."""
    is_lost = np.zeros(len(weights), bool)
    for rows, seen in zip(study.members, study.seen, strict=True):
        has_no_complete_row = ~weights[:, rows[observed[rows].all(1)]].any(1)
        for number in np.flatnonzero(has_no_complete_row):
            is_lost[number] |= ((count_pairs(observed[rows], weights[number, rows]) > 0) != seen).any()
    return is_lost
