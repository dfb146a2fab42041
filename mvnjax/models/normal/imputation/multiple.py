"""Multiple imputation that carries the uncertainty of the estimate."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from mvnjax.data.types import GroupsLike, TableLike
from mvnjax.display.wording import issue
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.imputations import Imputations
from mvnjax.likelihood.causes import unseen_pairs
from mvnjax.likelihood.normal import NormalModel
from mvnjax.models.normal.imputation.bootstrap import bootstrap
from mvnjax.models.normal.imputation.draws import Drawer
from mvnjax.models.normal.imputation.encoding import EncodedTable
from mvnjax.models.normal.imputation.variables import Levels
from mvnjax.models.normal.ridge import Ridge, checked_ridge, with_ridge
from mvnjax.solvers.placing import choose_backend
from mvnjax.system.memory import require_memory


def multiple_impute(
    data: TableLike,
    m: int = 20,
    *,
    seed: int = 0,
    ridge: Ridge = 0.0,
    progress: bool = False,
    engine: str = "auto",
    kinds: Mapping[Any, str] | None = None,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    groups: GroupsLike | None = None,
    new: TableLike | None = None,
) -> Imputations:
    """m tables, each with the missing cells drawn at random given the observed ones.

    Each uses the estimate from its own bootstrap resample, so the tables differ as much as the data
    leave open. Analyse each, and combine the results with `pool`.

    Args:
        data: As in `mlest`. A frame may also have Categorical, Enum, text and Boolean columns, which are
            nominal, or ordinal if ordered, and come back with their own type.
        m: The number of tables.
        seed: The same seed gives the same tables.
        ridge: As in `mlest`.
        progress: Show progress on standard error.
        engine: As in `mlest`.
        kinds: For some columns, `log` (positive and skewed), `ordinal` or `nominal`.
        bounds: For some columns, the least and the greatest value to draw. Either may be None.
        groups: One label per row, or the name of their column. Each group gets its own means.
        new: Other rows with the same columns, to fill in place of `data`. They play no part in the fits.

    Returns:
        A list of tables of the same kind as `data`, with `warnings` and `stacked()`.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> tables = mvnjax.multiple_impute(mvnjax.datasets.airquality[:, [0, 3]], m=5, seed=0, kinds={0: "log"})
        >>> len(tables), tables[0].shape, bool(np.min(tables) > 0)
        (5, (153, 2), True)
    """
    for name, value, least in ("m", m, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or int(value) < least:
            raise ValidationError(f"{name} must be a whole number from {least} up, but got {value!r}.")
    encoded = EncodedTable(data, kinds, bounds, groups, new)
    ridge = checked_ridge(ridge)
    rng = np.random.default_rng(seed)
    size = max(encoded.x.size, encoded.target.values.size)
    require_memory((m + 8) * size, f"Making {m:,} filled tables", "Lower m, and repeat with other seeds.")
    sample = encoded.sample
    tables = Imputations()
    notes = encoded.notes
    backend = choose_backend(engine, None, sample, fits=m)
    if not np.isnan(encoded.x[encoded.filled_rows]).any():
        tables.extend(encoded.decode(encoded.x, [one.codes for one in encoded.categories]) for _ in range(m))
    else:
        if pairs := unseen_pairs(sample):
            note = f"No row observes these columns together: {pairs}. How their draws go together is arbitrary."
            notes.append(MVNWarning(note))
        chosen = float(with_ridge(NormalModel(), ridge, sample).ridge)
        fits, more = bootstrap(sample, m, rng, chosen, backend, progress, encoded.has_rare_levels())
        weights = np.zeros(len(encoded.x))
        with backend.running() as running:
            drawer = Drawer(running, encoded.x, encoded.classes, encoded.bounds, encoded.categories, fits.collinear)
            for resample_weights, means, cov in zip(fits.weights, fits.means, fits.covs, strict=True):
                weights[encoded.fitted_rows] = resample_weights
                tables.append(encoded.decode(*drawer.draw(means, cov, weights, rng)))
        tables._converged = fits.has_maximum
        notes += [*more, *encoded.impossible_signs()]
    tables.warnings = issue(notes)
    tables._holes = encoded.holes
    tables._layout = {
        v.label: (encoded.target.columns.index(v.label), isinstance(v, Levels)) for v in encoded.variables
    }
    return tables
