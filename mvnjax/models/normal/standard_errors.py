"""Standard errors and confidence intervals of the mean, covariance and correlations."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvnjax.display.wording import issue
from mvnjax.engines import Engine
from mvnjax.engines.arrays import correlation
from mvnjax.engines.types import Number
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.clusters import cluster_scores
from mvnjax.inference.estimates import normal_quantile
from mvnjax.inference.sampling import Sampling, floats_needed, reading_for, sampling_on_host
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.build import build_blocks
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate
from mvnjax.stored.state import Stored, public
from mvnjax.system.memory import require_memory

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


class Roots(Protocol):
    """A batch. The covariance of its estimates can outweigh its data, and so is found only if it is asked for."""

    def _roots(self, kind: str) -> np.ndarray: ...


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
    _root: "np.ndarray | Roots" = field(repr=False)
    nu: float | np.ndarray = np.nan
    _scatter: np.ndarray | None = field(default=None, repr=False)
    _is_shrunk: bool = field(default=False, repr=False)

    @property
    def scatter(self) -> np.ndarray:
        """Of each entry of a t family's scatter. For the normal it is `cov`."""
        return self.cov if self._scatter is None else self._scatter

    def covariance_matrix(self) -> np.ndarray:
        """The covariance of all the estimates: the means, then Σ's lower triangle by rows.

        It is one such matrix for each table of a batch, or for each class with a covariance of its own. For a t with
        ν ≤ 2, Σ is the scatter.
        """
        root = self._factor()
        return root @ root.mT

    def _factor(self) -> np.ndarray:
        return self._root if isinstance(self._root, np.ndarray) else self._root._roots(self.kind)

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
    is_grouped = sample.table.classes is not None
    if result.status == "singular" and not at_limit:
        size = estimate.mean.size + sample.p * (sample.p + 1) // 2
        found = Sampling(estimate.mean, estimate.scatter, Tails(), Spread(np.full((size, 1), np.nan)))
        return as_errors(kind, sample.columns, found, found.root(), is_grouped)
    model = replace(result.model, ridge=max(float(result.model.ridge), result.limit))
    reading = reading_for(model, reads_scores=kind in WEIGHT_POWERS and clusters is None)
    blocks = build_blocks(engine, sample.table, reading, sample.n_classes, sample.runs)
    products = None
    if clusters is not None:
        at = engine.to_host((estimate.mean, estimate.scatter, model.tails(estimate, blocks.columns)))
        scores = cluster_scores(sample.table, *at, clusters, clusters.max() + 1)
        products = scores @ scores.T
    found = sampling_on_host(engine, kind, blocks, model, estimate, slope, products)
    errors = as_errors(kind, sample.columns, found, found.root(), is_grouped)
    return replace(errors, _is_shrunk=is_shrunk(result.model.ridge, sample.n))


def is_shrunk(ridge: Number, n: Number) -> bool:
    """Whether the ridge moves some estimate enough to matter beside its error."""
    return bool(np.any(ridge > _SLIGHT_RIDGE * n**0.5))


def check_request(kind: str, sample: Sample, result: Estimate) -> None:
    if not result.seeks_maximum:
        raise ValidationError("Standard errors need the joint maximum, which DPER is not. Fit with algorithm='em'.")
    if kind in WEIGHT_POWERS:
        sample.require_rows(f"A {kind} standard error")
    require_memory(floats_needed(sample.p, sample.n_classes), f"The information matrix of {sample.p:,} columns")


def as_errors(
    kind: str, columns: tuple[Hashable, ...], found: Sampling, root: "np.ndarray | Roots", is_grouped: bool = False
) -> StandardErrors:
    of_mean, of_cov, of_rho = map(np.asarray, found.errors())
    mean = np.asarray(found.mean)
    if not is_grouped:
        mean, of_mean = mean[..., 0, :], of_mean[..., 0, :]
    errors = StandardErrors(kind, of_mean, of_cov, of_rho, columns, mean, np.asarray(found.cov), root)
    if not found.tails.size:
        return errors
    nu = found.error_of_nu()
    return replace(errors, nu=nu if nu.ndim else float(nu), _scatter=np.asarray(found.errors_of_scatter()))


def stack(parts: list[StandardErrors]) -> StandardErrors:
    """The standard errors of classes that were fitted apart."""
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    width = max(part._factor().shape[1] for part in parts)
    parts = [
        replace(part, _root=np.pad(part._factor(), [(0, 0), (0, width - part._factor().shape[1])])) for part in parts
    ]
    stacked: dict[str, Any] = {name: np.stack([vars(part)[name] for part in parts]) for name in names}
    return replace(parts[0], **stacked)
