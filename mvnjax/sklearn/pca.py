"""`MissingPCA`."""

from typing import Any, Literal, NamedTuple, Self

import numpy as np

from mvnjax.data.checks import distinct_rows
from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import correlation, ratio, standard_deviations
from mvnjax.models.factors.counting import counting_sizes, most_factors
from mvnjax.models.factors.rotation import signs
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.models.factors.search import bics_of_components
from mvnjax.models.factors.solution import FactorSolution
from mvnjax.models.normal.estimation import estimate
from mvnjax.models.normal.mlest import request_for, solution_of
from mvnjax.models.normal.options import resolve
from mvnjax.patterns.relations import THIN, is_collinear
from mvnjax.patterns.sample import Sample
from mvnjax.sklearn.base import varying_columns, weighted, with_shared_warning
from mvnjax.sklearn.components import Components
from mvnjax.solvers.interface import is_auto
from mvnjax.stored.state import public

_NULL = 1e-12  # of the first singular value, below which another is rounding
_SUPPORT = 2  # rows for each column, or cells for each parameter, from which a model is sure to be fitted soon


class _Spectrum(NamedTuple):
    axes: np.ndarray
    variances: np.ndarray  # with divisor n
    total: float


@public
class MissingPCA(Components):
    """Probabilistic PCA with missing cells. On a complete table it gives what scikit-learn's `PCA` gives.

    But `mle` is not Minka's rule: it takes the lowest BIC, which can be another number. There is one solver, so `copy`,
    `svd_solver`, `iterated_power`, `n_oversamples` and `power_iteration_normalizer` are absent.

    Args:
        n_components: A whole number; a share of the variance below 1; `auto` (or `mle`) for the lowest BIC; or None
            for all. For a share, for all, and for more than the cells support, the holes are filled under a model that
            they do support, and the expected covariance is decomposed.
        whiten: Scale the scores to unit variance. Either way, a component with no variance has scores of 0.
        tol: As in `mlest_factors`.
        max_iter: As in `mlest_factors`.
        random_state: Unused, since the fit is not random.

    Attributes:
        components_: (k, p), orthonormal.
        explained_variance_: The variance along each, with divisor n − 1.
        explained_variance_ratio_: Its share of the total.
        singular_values_: Those of the centred table.
        noise_variance_: The variance in each other direction.
        mean_: The mean.
        n_components_: k.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations; 1 for a complete table.

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import MissingPCA
        >>> MissingPCA(2).fit_transform(air).shape
        (153, 2)
    """

    # Holes are filled from one of these, or else from the components.
    _cov: np.ndarray | None = None  # of the `_used` columns
    _factors: tuple[np.ndarray, ...] = ()  # loadings and noise variances

    def __init__(
        self,
        n_components: float | Literal["auto", "mle"] | None = None,
        *,
        whiten: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: TableLike, y: None = None, sample_weight: WeightsLike | None = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = weighted(X, sample_weight, self._checked(X))
        weights = np.ones(len(X)) if weights is None else weights
        is_share = isinstance(self.n_components, float) and 0 < self.n_components < 1
        is_chosen = is_auto(self.n_components) or self.n_components == "mle"
        is_given = not (is_share or is_chosen or self.n_components is None)
        k = self._wanted(min(X.shape)) if is_given else min(len(distinct_rows(X)), X.shape[1])
        self._cov = None
        self._factors = ()
        self.converged_ = True
        self.n_iter_ = 1
        has_holes = np.isnan(X).any()
        if not has_holes:
            self.mean_ = np.average(X, 0, weights)
            axes, variances, total = _spectrum(_rooted(X - self.mean_, weights))
        elif is_chosen or (is_given and _supports(X, k)):
            axes, variances, total = self._by_likelihood(X, weights, "auto" if is_chosen else k)
        else:
            axes, variances, total = self._by_covariance(X, weights) or self._by_filling(X, weights)

        n = weights @ ~np.isnan(X).all(1)
        if is_share:
            k = int(np.searchsorted(variances.cumsum() / total, self.n_components, "right")) + 1
        elif is_chosen and not has_holes:
            sizes = counting_sizes(X)
            bics = bics_of_components(variances, n, sizes[1], most_factors(*sizes, True))
            k = max(min(bics, key=bics.__getitem__), 1)
        others = (X.shape[1] if has_holes else min(X.shape)) - len(axes[:k])  # as scikit-learn counts them
        self._keep(axes[:k], variances[:k], total, n, others)
        return self

    def _keep(self, axes: np.ndarray, variances: np.ndarray, total: float, n: float, others: int) -> None:
        unbiased = n / (n - 1) if n > 1 else 1
        self.components_ = axes * signs(axes.T)[:, None]
        self.n_components_ = len(axes)
        self.explained_variance_ = variances * unbiased
        self.explained_variance_ratio_ = variances / total
        self.singular_values_ = np.sqrt(variances * n)
        self.noise_variance_ = max(total - variances.sum(), 0) / others * unbiased if others else 0.0

    def _with_factors(self, X: np.ndarray, weights: np.ndarray, k: int | str) -> FactorSolution:
        solution = self._fit_factors(X, weights, k, "equal")
        self.mean_ = self._means_or_zeros(solution.muhat)
        return solution

    def _by_likelihood(self, X: np.ndarray, weights: np.ndarray, k: int | str) -> _Spectrum:
        """The components of probabilistic PCA, and at least one."""
        solution = self._with_factors(X, weights, k)
        solution = solution if solution.k else self._with_factors(X, weights, 1)
        axes, variances, _ = _spectrum(solution.loadings.T)
        return _Spectrum(axes, variances + solution.noise_variances.max(), (solution.standard_deviations**2).sum())

    def _by_covariance(self, X: np.ndarray, weights: np.ndarray) -> _Spectrum | None:
        """The components of the free covariance; None if the rows are too few to determine it."""
        n, p, cells = counting_sizes(X)
        if not p or n * (cells / n / p) ** 2 < _SUPPORT * p:
            return None
        used = varying_columns(X)
        labels = self._labels()
        sample = Sample.of({labels[j]: X[:, j] for j in np.flatnonzero(used)}, weights)
        request = request_for(sample, resolve("auto", tol=self.tol, max_iter=self.max_iter), Progress(None))
        solution = solution_of(request, estimate(request))
        is_limit = solution.info["status"] == "singular"
        if is_limit and not is_collinear(sample, solution.sigmahat):
            return None
        with with_shared_warning():
            issue([] if is_limit else solution._result.notes)  # PCA is at home with collinear columns
        self.converged_ = solution.converged or is_limit
        self.n_iter_ = max(solution.n_iter, 1)
        means = np.fmax.reduce(X)
        means[used] = solution.muhat
        self.mean_ = self._means_or_zeros(means)

        values, vectors = np.linalg.eigh(correlation(solution.sigmahat))
        root = np.zeros((X.shape[1],) * 2)
        root[:p, used] = (vectors * np.sqrt(np.where(values > THIN * is_limit, values, 0))).T * standard_deviations(
            solution.sigmahat
        )
        self._used = used
        self._mean = solution.muhat
        self._cov = solution.sigmahat
        return _spectrum(root)

    def _by_filling(self, X: np.ndarray, weights: np.ndarray) -> _Spectrum:
        """The components of the table as the lowest BIC's model fills it, with the variance that filling leaves out."""
        solution = self._with_factors(X, weights, "auto")
        model = solution._model._replace(mean=self.mean_)
        self._factors = model.loadings, model.noise
        weights = weights * ~np.isnan(X).all(1)
        root = _rooted(model.filled(X) - self.mean_, weights)
        left_out = np.average(model.conditional_sds(X) ** 2, 0, weights)
        if len(distinct_rows(X)) > X.shape[1]:
            return _spectrum(np.vstack([root, np.diag(np.sqrt(left_out))]))
        axes, variances, total = _spectrum(root)
        is_real = variances > THIN * left_out.sum() / len(variances)
        # In a wide table each row's missing noise points a way of its own, so every component gets an equal part.
        return _Spectrum(axes, is_real * (variances + left_out.sum() / is_real.sum()), total + left_out.sum())

    @property
    def _model(self) -> FactorDistribution:
        """Where no variance is left for the noise it is the least component's, or a trace of that if some have none."""
        variances = self.explained_variance_
        least = variances[variances > 0].min(initial=np.inf)
        is_whole = len(variances) == len(self.mean_) and variances.all()
        noise = least if is_whole else max(self.noise_variance_, 1e-6 * least, _NULL**2 * variances[0])
        loadings = self.components_.T * np.sqrt(np.maximum(variances - noise, 0))
        return FactorDistribution(self.mean_, loadings, np.full(len(self.mean_), noise))

    def _filled(self, X: np.ndarray) -> np.ndarray:
        if self._cov is not None:
            return self._expected(X, self.mean_)
        return (FactorDistribution(self.mean_, *self._factors) if self._factors else self._model).filled(X)

    def _units(self) -> np.ndarray:
        return np.sqrt(self.explained_variance_) if self.whiten else np.ones(self.n_components_)

    def _scores(self, X: np.ndarray) -> np.ndarray:
        filled = self._filled(X) if np.isnan(X).any() else X
        return np.asarray(
            ratio((filled - self.mean_) @ self.components_.T * (self.explained_variance_ > 0), self._units())
        )

    def _axes(self) -> np.ndarray:
        return self.components_ * self._units()[:, None]


def _supports(X: np.ndarray, k: int) -> bool:
    """Whether probabilistic PCA with k components has cells to spare."""
    n, p, cells = counting_sizes(X)
    return k <= most_factors(n, p, cells, True) and (n > _SUPPORT * p or cells > _SUPPORT * k * (n + p - k))


def _rooted(centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A matrix whose columns have the covariance as their products."""
    return centred * np.sqrt(weights / weights.sum())[:, None]


def _spectrum(root: np.ndarray) -> _Spectrum:
    _, lengths, axes = np.linalg.svd(root, full_matrices=False)
    if (is_null := lengths < _NULL * lengths[0]).any():  # rounding chose these axes, so take fixed ones
        axes[is_null] = np.random.default_rng(0).standard_normal(axes[is_null].shape)
        axes = np.linalg.qr(axes.T)[0].T
    variances = np.where(is_null, 0, lengths**2)
    return _Spectrum(axes, variances, variances.sum())
