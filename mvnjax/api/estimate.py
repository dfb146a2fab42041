"""From the name of an algorithm to its estimate."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from mvnjax.api.iterative import iterate
from mvnjax.api.job import Estimate, Job
from mvnjax.api.r_mode import follow_r
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.memory import require_memory
from mvnjax.solvers.dper import pairwise_on_host
from mvnjax.solvers.monotone import DegenerateRegression, closed_form
from mvnjax.wording import named


def estimate(job: Job) -> Estimate:
    sample, choice = job.sample, job.choice
    closed = choice.algorithm in ("auto", "monotone") and sample.monotone_order is not None
    floats = 12 * sample.p**2 if closed else choice.solver.floats_needed(sample.p, sample.n_classes)
    remedy = "Use fewer columns" + (", or algorithm='em'." if choice.algorithm == "direct" else ".")
    require_memory(floats + 2 * sample.table.values.size, f"Fitting {sample.p:,} columns by {choice.method}", remedy)
    return _ALGORITHMS.get(choice.algorithm, iterate)(job)


def _auto(job: Job) -> Estimate:
    if job.sample.monotone_order is None:
        return iterate(job)
    try:
        return _closed_form(job, job.sample.monotone_order)
    except DegenerateRegression as error:
        result = iterate(job)
        if result.status == "converged":
            column = named([job.sample.columns[error.column]])
            note = (
                f"The maximum is not unique: the rows that observe {column} do not determine how it depends "
                "on the other columns. Pass ridge=1 to settle it with a weak prior."
            )
            result.notes.append(MVNWarning(note))
        return result


def _monotone(job: Job) -> Estimate:
    if job.sample.monotone_order is None:
        raise ValidationError(
            "The data are not monotone: in no order of the columns is every missing cell followed only by "
            "missing cells. Use algorithm='em' or 'auto'."
        )
    try:
        return _closed_form(job, job.sample.monotone_order)
    except DegenerateRegression as error:
        raise ValidationError(
            f"The closed form cannot regress {named([job.sample.columns[error.column]])} on the columns "
            "before it: too few rows observe it, or the columns are collinear in those rows. "
            "Pass ridge=1, or drop columns."
        ) from None


def _closed_form(job: Job, order: np.ndarray) -> Estimate:
    sample = job.sample
    variances = sample.variances if job.ridge else None
    mean, cov, loglik = closed_form(sample.table, sample.runs, order, sample.n_classes, job.ridge, variances)
    job.progress.update(f"closed form: log likelihood {loglik:.6f}")
    return Estimate(mean, cov, {"algorithm": "monotone", "method": "closed form"}, loglik, trace=np.array([loglik]))


def _pairwise(job: Job) -> Estimate:
    if job.ridge:
        raise ValidationError("DPER takes no ridge. Use algorithm='em', or the result's nearest_positive_definite().")
    mean, cov = pairwise_on_host(job.sample.table, job.sample.n_classes)
    result = Estimate(np.asarray(mean), np.asarray(cov), {"algorithm": "dper", "method": "DPER"})
    if (fixed := np.diagonal(cov) == 0).any():
        columns = named(compress(job.sample.columns, fixed))
        result.notes.append(
            MVNWarning(f"There is no variance within classes in {columns}, so each covariance there is 0.")
        )
    return result


_ALGORITHMS: dict[str, Callable[[Job], Estimate]] = {
    "auto": _auto,
    "monotone": _monotone,
    "nlm": follow_r,
    "dper": _pairwise,
}
