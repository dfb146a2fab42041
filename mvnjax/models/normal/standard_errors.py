"""Standard errors and confidence intervals of the mean, covariance and correlations."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mvnjax.display.wording import issue
from mvnjax.engines import Engine
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.engines.packing import packing
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.coordinates import in_units, with_correlations
from mvnjax.inference.estimates import normal_quantile
from mvnjax.inference.sampling import floats_needed, sampling_spread
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.likelihood.normal import NormalModel
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate
from mvnjax.stored.state import Stored, public
from mvnjax.system.memory import require_memory

_INVOLVED = 1e-5  # a parameter that a flat direction moves by more standard deviations is not identified
_SLIGHT_RIDGE = 0.02  # per root of the rows; it moves a correlation of 0.9 by a tenth of its standard error
SHRUNK = (
    "The ridge has shrunk the covariances and correlations towards 0. Their intervals lie around the shrunk values, "
    "and so hold the true ones less often than their level says. For tests, fit without a ridge."
)


@public
class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


@public
class Intervals(NamedTuple):
    """Confidence limits, each shaped like its estimate."""

    mean: Interval
    cov: Interval
    correlation: Interval


@public
@dataclass(frozen=True, eq=False)
class StandardErrors(Stored):
    """Standard errors, each shaped like its estimate. A parameter that the data do not identify has NaN.

    Attributes:
        kind: `observed`, `expected`, `sandwich` or `survey`.
        mean: Of the mean.
        cov: Of each entry of the covariance; symmetric.
        correlation: Of each correlation, by the delta method; 0 on the diagonal.
        columns: The column names.
        nu: Of a t family's degrees of freedom: 0 if they were held, and NaN at 1, at infinity and for the normal.
    """

    kind: str
    mean: np.ndarray
    cov: np.ndarray
    correlation: np.ndarray
    columns: tuple[Hashable, ...]
    _muhat: np.ndarray = field(repr=False)
    _sigmahat: np.ndarray = field(repr=False)
    _root: np.ndarray = field(repr=False)
    nu: float = np.nan
    _scatter: np.ndarray | None = field(default=None, repr=False)
    _is_shrunk: bool = field(default=False, repr=False)

    @property
    def scatter(self) -> np.ndarray:
        """Of each entry of a t family's scatter. For the normal it is `cov`."""
        return self.cov if self._scatter is None else self._scatter

    def covariance_matrix(self) -> np.ndarray:
        """The covariance of all the estimates: the means, then Σ's lower triangle by rows.

        With a covariance for each class, it is one such matrix per class. For a t with ν ≤ 2, Σ is the scatter.
        """
        return self._root @ self._root.mT

    def confidence_intervals(self, level: float = 0.95) -> Intervals:
        """Wald intervals. Variances use the log scale and correlations Fisher's z, to stay in range."""
        issue([MVNWarning(SHRUNK)] * self._is_shrunk)
        return self._intervals(level)

    def _intervals(self, level: float) -> Intervals:
        diagonal = np.eye(len(self.columns), dtype=bool)
        rho = correlation(self._sigmahat)
        variances = np.where(diagonal, self._sigmahat, 1)
        rho = np.where(diagonal, 0, rho)

        def limits(z: float) -> tuple[np.ndarray, ...]:
            stretched = variances * np.exp(z * np.where(diagonal, self.cov, 0) / variances)
            return (
                self._muhat + z * self.mean,
                np.where(diagonal, stretched, self._sigmahat + z * self.cov),
                np.where(diagonal, 1, np.tanh(np.arctanh(rho) + z * self.correlation / (1 - rho**2))),
            )

        z = normal_quantile(level)
        return Intervals(*map(Interval, limits(-z), limits(z)))


def standard_errors(
    engine: Engine,
    kind: str,
    sample: Sample,
    result: Estimate[NormalModel],
    slope: float,
    at_limit: bool,
    clusters: np.ndarray | None,
) -> StandardErrors:
    """All NaN if there is no maximum. `slope` is the gradient norm."""
    estimate = result.parameters
    model = result.model
    mean = estimate.mean[0] if sample.table.classes is None else estimate.mean
    if result.status == "singular" and not at_limit:
        size = mean.size + sample.p * (sample.p + 1) // 2
        return collect(kind, sample.columns, mean, estimate.scatter, np.full((size, 1), np.nan), np.zeros((size, 0)))
    with_limit = replace(model, ridge=max(float(model.ridge), result.limit))
    root, flat, tails, by_tails = sampling_spread(engine, kind, sample, with_limit, estimate, slope, clusters)
    is_shrunk = bool(model.ridge > _SLIGHT_RIDGE * sample.n**0.5)
    of_scatter = replace(collect(kind, sample.columns, mean, estimate.scatter, root, flat), _is_shrunk=is_shrunk)
    if not tails.size:
        return of_scatter
    errors = replace(of_scatter, cov=of_scatter.cov * np.nan)
    if tails.has_covariance:
        root = np.asarray(tails.for_covariance(root, by_tails, correlation(estimate.scatter)))
        errors = collect(kind, sample.columns, mean, estimate.cov, root, flat)
    return replace(errors, nu=tails.error_of_nu(by_tails), _scatter=of_scatter.cov, _is_shrunk=is_shrunk)


def check_request(kind: str, sample: Sample, result: Estimate) -> None:
    if not result.seeks_maximum:
        raise ValidationError("Standard errors need the joint maximum, which DPER is not. Fit with algorithm='em'.")
    if kind in WEIGHT_POWERS:
        sample.require_rows(f"A {kind} standard error")
    require_memory(floats_needed(sample.p, sample.n_classes), f"The information matrix of {sample.p:,} columns")


def collect(
    kind: str, columns: tuple[Hashable, ...], mean: np.ndarray, cov: np.ndarray, root: np.ndarray, flat: np.ndarray
) -> StandardErrors:
    """The standard errors that a `Spread` implies."""
    row, column, _ = packing(len(cov))
    sd = standard_deviations(cov)
    rho = correlation(cov)
    unknown = np.linalg.norm(with_correlations(flat, rho), axis=1) > _INVOLVED
    errors = np.where(unknown, np.nan, np.linalg.norm(with_correlations(root, rho), axis=1))
    units = np.concatenate([np.resize(sd, mean.size), sd[row] * sd[column]])
    root = np.pad(root, [(0, 0), (0, max(0, len(root) - root.shape[1]))])
    root *= np.where(unknown[: len(units)], np.nan, units)[:, None]
    of_mean, of_cov, of_rho = map(np.asarray, in_units(errors, mean, cov))
    return StandardErrors(kind, of_mean, of_cov, of_rho, columns, mean, cov, root)


def stack(parts: list[StandardErrors]) -> StandardErrors:
    """The standard errors of classes that were fitted apart."""
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    stacked: dict[str, Any] = {name: np.stack([vars(part)[name] for part in parts]) for name in names}
    return replace(parts[0], **stacked)
