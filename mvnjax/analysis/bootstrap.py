"""The estimates behind multiple imputation: one for each bootstrap resample."""

from typing import NamedTuple

import numpy as np

from mvnjax.analysis.iterative import iterate
from mvnjax.analysis.job import Job
from mvnjax.analysis.options import resolve
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, SingularCovarianceError
from mvnjax.patterns.sample import Sample
from mvnjax.progress import Progress


class Resamples(NamedTuple):
    weights: np.ndarray  # (m, n)
    means: np.ndarray  # (m, G, p)
    covs: np.ndarray  # (m, p, p)
    converged: np.ndarray


def bootstrap(
    sample: Sample, m: int, rng: np.random.Generator, ridge: float, backend: Backend, progress: bool
) -> tuple[Resamples, list[MVNWarning]]:
    """m estimates. A resample with no maximum is replaced by weights that keep every row."""
    n = len(sample.table.values)
    notes: list[MVNWarning] = []
    found = _fit_each(sample, rng.multinomial(n, np.full(n, 1 / n), m).astype(float), ridge, backend, progress)
    remedies = (
        (ridge, "Bayesian bootstrap weights, which keep every row"),
        (ridge + 1, f"those and ridge={ridge + 1:g}"),
    )
    for prior, remedy in remedies:
        if len(failed := np.flatnonzero(~found.converged)):
            note = (
                f"{len(failed)} of the {m} bootstrap resamples {'still ' * bool(notes)}had no maximum, and were "
                f"replaced using {remedy}. The table has few rows for its columns: consider a larger ridge=."
            )
            notes.append(MVNWarning(note))
            again = _fit_each(sample, n * rng.dirichlet(np.ones(n), len(failed)), prior, backend, False)
            for field, replacement in zip(found, again, strict=True):
                field[failed] = replacement
    if count := np.count_nonzero(~found.converged):
        raise SingularCovarianceError(f"{count} resamples cannot be fitted. Drop columns, or raise ridge=.")
    return found, notes


def _fit_each(sample: Sample, weights: np.ndarray, ridge: float, backend: Backend, progress: bool) -> Resamples:
    if backend.engine == "xla" and sample.n_classes == 1:
        from mvnjax.functional.batch import fit_batch

        fits = fit_batch(sample.table.values, weights=weights, ridge=ridge, progress=progress)
        return Resamples(weights, np.array(fits.mean[:, None]), np.array(fits.cov), np.array(fits.converged))
    estimates = []
    with Progress(0 if progress else None) as shown:
        for own in weights:
            table = sample.table._replace(weights=own).select(np.flatnonzero(own))
            resample = Sample(table, sample.columns, None, sample.n_classes)
            found = iterate(Job(resample, resolve("em"), ridge, None, backend, Progress(None)))
            estimates.append((found.mean, found.cov, found.status == "converged"))
            shown.update(f"fitted {len(estimates):,} of {len(weights):,} tables")
    return Resamples(weights, *map(np.array, zip(*estimates, strict=True)))
