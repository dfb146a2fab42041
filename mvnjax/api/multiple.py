"""Multiple imputation that carries the uncertainty of the estimate."""

from numbers import Integral
from typing import Any

import numpy as np

from mvnjax.api.batch import fit_batch
from mvnjax.api.options import as_ridge
from mvnjax.core.arrays import correlation, standard_deviations
from mvnjax.core.devices import float64_on
from mvnjax.core.rows import row_terms
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import refill
from mvnjax.errors import MVNWarning, SingularCovarianceError, ValidationError
from mvnjax.memory import require_memory
from mvnjax.wording import issue


class Imputations(list[Any]):
    """A list of filled tables, with the `warnings` that were issued for it."""

    warnings: tuple[str, ...] = ()


def multiple_impute(data: Any, m: int = 20, *, seed: int = 0, ridge: float = 0.0, progress: bool = False) -> list[Any]:
    """m tables, each with the missing cells drawn at random given the observed ones.

    Each uses the estimate from its own bootstrap resample, so the tables differ as much as the data
    leave open. Analyse each, and combine the results with `pool`.

    Args:
        data: As in `mlest`.
        m: The number of tables.
        seed: The same seed gives the same tables.
        ridge: As in `mlest`.
        progress: Show progress on standard error.

    Returns:
        A list of tables of the same kind as `data`. Its `warnings` say if a resample had no maximum.
    """
    for name, value, least in ("m", m, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or int(value) < least:
            raise ValidationError(f"{name} must be a whole number from {least} up, but got {value!r}.")
    table, ridge = table_of(MVNDesign.from_array(data)), as_ridge(ridge)
    x, rng = table.values, np.random.default_rng(seed)
    require_memory((m + 8) * x.size, f"Making {m:,} filled tables", "Lower m, and repeat with other seeds.")
    missing, tables = np.isnan(x), Imputations()
    if not missing.any():
        tables.extend(refill(table, x.copy()) for _ in range(m))
        return tables
    means, covs, notes = _bootstrap(x[~missing.all(1)], m, rng, ridge, progress)
    with float64_on():
        for mean, cov in zip(means, covs, strict=True):
            # Matheron's rule: an unconditional draw, corrected to agree with the observed cells.
            noise = rng.standard_normal(x.shape) @ np.linalg.cholesky(correlation(cov)).T * standard_deviations(cov)
            tables.append(refill(table, np.where(missing, noise + row_terms(mean, cov, x - noise).filled, x)))
    tables.warnings = issue(notes)
    return tables


def _bootstrap(
    x: np.ndarray, m: int, rng: np.random.Generator, ridge: float, progress: bool
) -> tuple[np.ndarray, np.ndarray, list[MVNWarning]]:
    """m estimates. A resample with no maximum is replaced by weights that keep every row."""
    n = len(x)
    notes: list[MVNWarning] = []
    fits = fit_batch(x, weights=rng.multinomial(n, np.full(n, 1 / n), m), ridge=ridge, progress=progress)
    failed = np.flatnonzero(~fits.converged)
    means, covs = np.array(fits.mean), np.array(fits.cov)
    remedies = (
        (ridge, "Bayesian bootstrap weights, which keep every row"),
        (ridge + 1, f"those and ridge={ridge + 1:g}"),
    )
    for prior, remedy in remedies:
        if len(failed):
            note = (
                f"{len(failed)} of the {m} bootstrap resamples {'still ' * bool(notes)}had no maximum, and were "
                f"replaced using {remedy}. The table has few rows for its columns: consider a larger ridge=."
            )
            notes.append(MVNWarning(note))
            fits = fit_batch(x, weights=n * rng.dirichlet(np.ones(n), len(failed)), ridge=prior)
            means[failed], covs[failed] = fits.mean, fits.cov
            failed = failed[~fits.converged]
    if len(failed):
        raise SingularCovarianceError(f"{len(failed)} resamples cannot be fitted. Drop columns, or raise ridge=.")
    return means, covs, notes
