"""`fit_rolling`: the mean and covariance through time."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.batches.rolling.host import fit_windows
from mvnjax.batches.rolling.windows import Rule, Windows
from mvnjax.data.design import table_of
from mvnjax.data.frames import is_pandas
from mvnjax.data.types import TableLike
from mvnjax.engines.arrays import namespace, on_host, unmasked
from mvnjax.engines.types import Array, ArrayLike, Int
from mvnjax.errors import ValidationError
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.solvers.interface import as_ridge
from mvnjax.stored.state import public
from mvnjax.system.memory import require_memory

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class _Axes:
    """A frame's labels. They are no arrays, so a pytree holds them by identity."""

    index: Any
    columns: tuple[Hashable, ...]


@public
class RollingFit(Fit):
    """The result of `fit_rolling`: a `Fit` with an entry for each window."""

    _ends: Int[Array, "*B"] | None = field(default=None, repr=False)  # each window's last row
    _axes: _Axes | None = field(default=None, repr=False, metadata={"static": True})

    def _state(self) -> dict:
        return super()._state() | {"_axes": self._axes and vars(self._axes)}

    def _restore(self, state: dict) -> None:
        super()._restore(state | {"_axes": state["_axes"] and _Axes(**state["_axes"])})

    def to_frame(self) -> "DataFrame":
        """The covariances, laid out as pandas' `rolling().cov()`: a row for each window's last row and each column.

        A dropped column has NaN, and so has a window that did not converge.
        """
        import pandas as pd

        p = self.cov.shape[-1]
        if self.cov.ndim > 3:
            raise ValidationError(
                "These are the windows of several tables. Take one table's, as in fits[0].to_frame()."
            )
        is_known = np.reshape(~self.dropped & self.converged[..., None], (-1, p))
        cov = np.where(is_known[:, None] & is_known[..., None], np.reshape(self.cov, (-1, p, p)), np.nan)
        axes = self._axes or _Axes(None, tuple(range(p)))
        ends = np.ravel(np.asarray(self._ends))
        times = (pd.Index(ends) if axes.index is None else axes.index[ends]).repeat(p)
        columns = pd.Index(axes.columns, tupleize_cols=False)
        levels = [times.get_level_values(level) for level in range(times.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, columns[np.tile(np.arange(p), len(ends))]])
        return pd.DataFrame(cov.reshape(-1, p), index, columns)


def fit_rolling(
    x: TableLike,
    window: int | None = None,
    *,
    halflife: ArrayLike | None = None,
    step: int = 1,
    min_periods: int = 20,
    ridge: ArrayLike = 0.0,
    family: str | StudentT = "normal",
    mask: ArrayLike | None = None,
    progress: bool = False,
) -> RollingFit:
    """A mean and covariance for each moving, expanding or exponentially weighted window. None sees a later row.

    Concrete input runs at once on NumPy, in float64. Under `jit`, `vmap` or `grad` it runs on XLA in the dtype of `x`,
    with derivatives in the cells, `halflife` and `ridge`. A window that cannot be fitted gets its own `status`.

    Args:
        x: An (n, p) array or frame with the rows in order of time, and NaN for missing cells.
        window: How many rows each window has, up to and including its last. With no `halflife` either, it has all.
        halflife: In place of `window`: a row's weight halves every so many rows, from 1 for the last.
        step: Entry t of the result is the window that ends on row t · step.
        min_periods: A column with fewer cells in a window is `dropped` there, as by `drop_degenerate`. So is a constant
            one, and with a `halflife` one whose cells hold under 1% of the weight.
        ridge: As in `fit`.
        family: As in `fit`.
        mask: (n, p), True where a cell is observed.
        progress: Show progress on standard error, for concrete input.

    Examples:
        >>> import mvnjax
        >>> fits = mvnjax.fit_rolling(mvnjax.datasets.airquality[:, :4], 60)
        >>> fits.cov.shape, int(fits.converged.sum()), fits.dropped[19].tolist()
        ((153, 4, 4), 134, [True, True, False, False])
    """
    rule = Rule.of(window, halflife, step, min_periods)
    model = as_model(family)
    axes = None
    if on_host(x, mask, halflife, ridge, *vars(model).values()):
        table = table_of(unmasked(x) if hasattr(x, "aval") else x)
        values = _masked(table.values, mask)
        n, p = values.shape
        require_memory(
            -(-n // step) * (p + 1) ** 2, f"Fitting {-(-n // step):,} windows of {p:,} columns", "Raise step."
        )
        model = replace(model, ridge=as_ridge(ridge))
        found = fit_windows(values, Windows.of(values, rule), model, progress)
        model = replace(model, drops_degenerate=True).repeated(len(found.loglik))
        axes = (
            _Axes(table.source.index if is_pandas(table.source) else None, table.columns) if table.has_names else None
        )
    else:
        from mvnjax.batches.rolling.traced import fit_traced

        model, found = fit_traced(x if hasattr(x, "aval") else table_of(x).values, mask, rule, model, ridge)
    ends = namespace(found.loglik).arange(len(found.loglik), dtype=np.int32) * rule.step
    return RollingFit(**vars(as_fit(model, found, is_grouped=False)), _ends=ends, _axes=axes)


def _masked(values: np.ndarray, mask: Any) -> np.ndarray:
    if not values.size:
        raise ValidationError(f"x must have rows and columns, but has shape {values.shape}.")
    if mask is None:
        return values
    observed = unmasked(mask).astype(bool)
    if observed.shape != values.shape:
        raise ValidationError(f"mask must have shape {values.shape} to match x, but has shape {observed.shape}.")
    return np.where(observed, np.where(np.isnan(values), np.inf, values), np.nan)  # an observed NaN is invalid, too
