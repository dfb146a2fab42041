"""Rubin's rules, and the pooled Wald test."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from mvnjax.display.report import Grid
from mvnjax.display.wording import listed, named
from mvnjax.errors import ValidationError
from mvnjax.inference.definite import is_definite
from mvnjax.inference.estimates import Estimates, FTest, f_test, t_figures
from mvnjax.inference.rubin import missing_share_and_df
from mvnjax.models.normal.imputation.alignment import align
from mvnjax.stored.state import State, public


@public
@dataclass(frozen=True, eq=False)
class PooledEstimate(Estimates):
    """The result of `pool`: `Estimates` whose members are numbers, or arrays shaped like one estimate.

    `df` is that of Barnard and Rubin (1999).

    Attributes:
        fraction_missing_information: The share of the information that the missing cells cost.
    """

    fraction_missing_information: Any
    _estimates: np.ndarray | None = field(default=None, repr=False, kw_only=True)  # (m, k)
    _within: np.ndarray | None = field(default=None, repr=False, kw_only=True)  # (k, k), or (k,) variances
    _title: str = field(default="Pooled estimate", repr=False, kw_only=True)

    _figures = (*Estimates._figures, "fraction_missing_information")

    def __post_init__(self) -> None:
        vars(self)["names"] = self.names or tuple(range(np.size(self.estimate)))

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self.__post_init__()

    def wald(self, which: Hashable | Sequence[Hashable] | None = None) -> FTest:
        """Test whether several estimates are all 0 (D1 of Li, Raghunathan and Rubin 1991).

        Args:
            which: Their names or positions; all by default. More than one need `pool` to have had whole
                covariance matrices.
        """
        chosen = self._positions(which)
        within = self._within
        if within is None or self._estimates is None or (within.ndim == 1 and len(chosen) > 1):
            raise ValidationError("A joint test needs covariances. Give pool each analysis's whole covariance matrix.")
        within = (np.diag(within) if within.ndim == 1 else within)[np.ix_(chosen, chosen)]
        values = self._estimates[:, chosen]
        m = len(self._estimates)
        k = len(chosen)
        if not is_definite(within):
            raise ValidationError("These estimates have a singular covariance. Leave out one that the others imply.")
        mean = values.mean(0)
        t = k * (m - 1)
        r = (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(values.T)))) / k
        with np.errstate(divide="ignore"):
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + r))
        return f_test("Pooled Wald test", [listed(str(self.names[j]) for j in chosen)], float(statistic), k, float(df))

    def _positions(self, which: Any) -> list[int]:
        """A name goes before a position."""
        keys: Sequence[Any] = (
            self.names if which is None else [which] if isinstance(which, str | Integral) else list(which)
        )
        position: dict[Any, int] = {j: j % len(self.names) for j in range(-len(self.names), len(self.names))}
        position |= {name: j for j, name in enumerate(self.names)}
        if not keys or (unknown := [key for key in keys if key not in position]):
            problem = f"There is no {named(unknown, 'estimate')}." if keys else "Nothing was chosen."
            raise ValidationError(f"{problem} Choose among {named(self.names, 'estimate')}.")
        return list(dict.fromkeys(position[key] for key in keys))

    def _grid(self, caption: str = "") -> Grid:
        _, header, rows = super()._grid()
        rows = [[*row, f"{figures[-1]:.3f}"] for row, figures in zip(rows, self._rows(), strict=True)]
        return Grid(caption, [*header, "Missing information"], rows)


def pool(
    estimates: Any, variances: Any = None, df_complete: float | None = None, level: float = 0.95
) -> PooledEstimate:
    """Combine the analyses of m imputed tables by Rubin's rules.

    Args:
        estimates: (m,) or (m, k), or a list of `Estimates`, which need no other argument. Series, mappings and
            frames are matched by name.
        variances: Their squared standard errors in the same shape, or (m, k, k) covariance matrices.
        df_complete: The analysis's degrees of freedom had no cell been missing, such as n − k for a
            regression. None means a large sample.
        level: Of the intervals.

    Examples:
        >>> import mvnjax
        >>> pooled = mvnjax.pool([1.9, 2.3, 2.1], variances=[0.25, 0.22, 0.28])
        >>> print(f"{pooled.estimate:.2f} ± {pooled.standard_error:.2f}")
        2.10 ± 0.55
    """
    if df_complete is not None and not df_complete > 0:
        raise ValidationError(f"df_complete must be positive, or None for a large sample, but got {df_complete!r}.")
    names, values, spreads, reported_df = align(estimates, variances)
    m = len(values)
    within = spreads.mean(0)
    complete = reported_df if df_complete is None else df_complete
    between = (1 + 1 / m) * values.var(0, ddof=1)
    total = (np.diagonal(within) if spreads.ndim > values.ndim else within) + between
    share, df = missing_share_and_df(between, total, m, complete)
    figures = *t_figures(values.mean(0), np.sqrt(total), df, level), share + (1 - share) * 2 / (df + 3)
    return PooledEstimate(
        *(float(figure) if values.ndim == 1 else figure for figure in figures),
        names=names,
        level=level,
        _estimates=values.reshape(m, -1),
        _within=within if spreads.ndim > values.ndim else within.ravel(),
    )
