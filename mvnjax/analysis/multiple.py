"""Multiple imputation that carries the uncertainty of the estimate."""

from numbers import Integral
from typing import Any

import numpy as np

from mvnjax.analysis.bootstrap import bootstrap
from mvnjax.analysis.options import resolve
from mvnjax.analysis.placing import choose_backend
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import refill
from mvnjax.errors import ValidationError
from mvnjax.likelihood.rows import Conditioner
from mvnjax.memory import require_memory
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table
from mvnjax.results.imputations import Imputations
from mvnjax.solvers.interface import as_ridge
from mvnjax.wording import issue


def multiple_impute(
    data: Any, m: int = 20, *, seed: int = 0, ridge: float = 0.0, progress: bool = False, engine: str = "auto"
) -> Imputations:
    """m tables, each with the missing cells drawn at random given the observed ones.

    Each uses the estimate from its own bootstrap resample, so the tables differ as much as the data
    leave open. Analyse each, and combine the results with `pool`.

    Args:
        data: As in `mlest`.
        m: The number of tables.
        seed: The same seed gives the same tables.
        ridge: As in `mlest`.
        progress: Show progress on standard error.
        engine: As in `mlest`.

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
    sample = Sample(Table(x[~missing.all(1)]), table.columns, None)
    backend = choose_backend(engine, None, sample, resolve("em"), m)
    if not missing.any():
        tables.extend(refill(table, x.copy()) for _ in range(m))
        return tables
    fits, notes = bootstrap(sample, m, rng, ridge, backend, progress)
    with backend.running() as running:
        rows = Conditioner.of(running, x)
        for mean, cov in zip(fits.means, fits.covs, strict=True):
            tables.append(refill(table, np.asarray(rows.drawn(mean[0], cov, x, rng.standard_normal(x.shape)))))
    tables.warnings = issue(notes)
    return tables
