"""What to tell the user about an estimate."""

from itertools import compress

import numpy as np

from mvnjax.engines.arrays import correlation
from mvnjax.errors import ConvergenceWarning, MVNWarning, SingularCovarianceError
from mvnjax.inference.definite import is_definite
from mvnjax.likelihood.status import SENTENCES
from mvnjax.patterns.sample import Sample
from mvnjax.results.estimate import Estimate
from mvnjax.wording import counted, listed, named, quoted

ILL_CONDITIONED = 1e12


def diagnose(sample: Sample, result: Estimate, regularize: bool) -> list[MVNWarning]:
    """The warnings for a result. Adds its condition number to its `info`."""
    values = np.linalg.eigvalsh(correlation(result.cov))
    condition = float(np.abs(values).max() / max(np.abs(values).min(), np.finfo(float).eps))
    definite, pairwise = is_definite(result.cov, values), result.info["algorithm"] == "dper"
    result.info |= {"status": result.status, "condition_number": condition, "positive_definite": definite}
    notes = list(result.notes)
    if len(pairs := sample.unseen_pairs()):
        shown = listed(f"({quoted(sample.columns[i])}, {quoted(sample.columns[j])})" for i, j in pairs)
        note = (
            f"No row observes these columns together: {shown}. The data say nothing about such a "
            f"covariance, so its value is {'set to 0' if pairwise else 'arbitrary'}. "
            "The other estimates are not affected."
        )
        notes.append(MVNWarning(note))
    if pairwise and not definite:
        note = (
            f"DPER's covariance is not positive definite (smallest eigenvalue of its correlations: {values[0]:.2g}). "
            "Use nearest_positive_definite(), or algorithm='em' with ridge=."
        )
        if not regularize:
            raise SingularCovarianceError(note)
        return [*notes, MVNWarning(note)]
    if result.status == "singular":
        note = (
            f"The likelihood has no maximum: the covariance of {_collapsing(sample, result.cov)} tends to a "
            "singular matrix. They are collinear, or too few rows observe them together. "
            "Drop a column, or pass ridge=1 for a weak prior that makes a maximum exist."
        )
        if not regularize:
            raise SingularCovarianceError(note)
        notes.append(ConvergenceWarning(note))
    elif result.status != "converged" and not any(isinstance(note, ConvergenceWarning) for note in notes):
        notes.append(ConvergenceWarning(f"{result.info['method']} did not converge. {_why(result)}"))
    if condition > ILL_CONDITIONED:
        note = (
            f"The correlation matrix is ill-conditioned (condition number {condition:.1e}) in "
            f"{_collapsing(sample, result.cov)}, so its inverse has few correct digits. "
            "Drop a column, or pass ridge=1."
        )
        notes.append(MVNWarning(note))
    return notes


def _why(result: Estimate) -> str:
    if result.status == "max_iter":
        return f"It reached the iteration limit after {counted(result.n_iter, 'iteration')}. Raise max_iter."
    if result.status == "bound":
        from mvnjax.solvers.scipy_methods import LOG_DIAGONAL_BOUND, OFF_DIAGONAL_BOUND

        return (
            f"It hit a bound on the standardised inverse Cholesky factor (±{LOG_DIAGONAL_BOUND:g} on the log "
            f"diagonal, ±{OFF_DIAGONAL_BOUND:g} off it). BFGS and EM have no bounds: use one of them."
        )
    return SENTENCES[result.status]


def _collapsing(sample: Sample, cov: np.ndarray) -> str:
    """The columns that take part in the thinnest directions of a covariance."""
    sd = np.sqrt(np.diagonal(cov) if sample.n_classes == 1 else sample.variances)
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    thin = np.abs(values) <= max(100 * np.abs(values).min(), 1e-9)
    share = (vectors[:, thin] ** 2).sum(1)
    return named(compress(sample.columns, share > 1e-6 * share.max()))
