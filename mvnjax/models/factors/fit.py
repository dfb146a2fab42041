"""`fit_factors`: the factor model as a pure function."""

from mvnjax.data.checks import is_count
from mvnjax.engines import xla, xla_engine
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.types import Array, ArrayLike, Bool, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.functional.implicit import maximise
from mvnjax.functional.prepare import as_table
from mvnjax.functional.result import Fits
from mvnjax.likelihood.status import Status
from mvnjax.models.factors.counting import most_factors
from mvnjax.models.factors.model import FactorModel, has_equal_noise
from mvnjax.patterns.build import build_blocks
from mvnjax.solvers.em import EM
from mvnjax.stored.state import public


@public
class FactorFit(Fits):
    """The result of `fit_factors`. Under `vmap` each field gains a first axis, and `fits[i]` is one fit.

    Attributes:
        mean: (p,); NaN for an empty column.
        loadings: (p, k), unrotated, as in `mlest_factors`.
        noise_variances: (p,). These and the loadings are 0 for a constant or empty column.
        loglik: The log likelihood, without the 2π term.
        n_iter: The solver's iterations.
        converged: Whether the estimate is within the tolerance of a maximum.
        status: Why the solver stopped.
    """

    mean: Float[Array, "*B p"]
    loadings: Float[Array, "*B p k"]
    noise_variances: Float[Array, "*B p"]
    loglik: Float[Array, "*B"]
    n_iter: Int[Array, "*B"]
    converged: Bool[Array, "*B"]
    status: Status


@in_any_mode()
def fit_factors(
    x: ArrayLike,
    k: int,
    noise: str = "diagonal",
    *,
    weights: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
) -> FactorFit:
    """The maximum likelihood factor model, Σ = WWᵀ + Ψ, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `x`, forms no p × p matrix, and raises only for a malformed call. The derivatives in
    `x` and `weights` are implicit, and 0 for a fit that did not converge.

    Args:
        x: An (n, p) array with NaN for missing cells.
        k: The number of factors. Under `jit` it is static.
        noise: `diagonal`, or `equal` for probabilistic PCA; static too.
        weights: (n,) frequencies.
        tol: As in `EM`.
        max_iter: As in `EM`.

    Examples:
        >>> import mvnjax
        >>> found = mvnjax.fit_factors(mvnjax.datasets.airquality[:, :4], 1)
        >>> bool(found.converged), found.loadings.shape
        (True, (4, 1))
    """
    table, observed, dtype = as_table(x, weights)
    n, p = observed.shape
    is_equal = has_equal_noise(noise)
    most = most_factors(n, p, n * p, is_equal)
    if not is_count(k) or k > most:
        raise ValidationError(
            f"k must be a static whole number from 1 up, and a table of shape {n, p} identifies at most {most} "
            f"with {noise} noise, but got {k!r}. Only mlest_factors can choose it."
        )
    model = FactorModel(int(k), is_equal)
    blocks = build_blocks(xla_engine(), table, model.reading, observed=observed, dtype=dtype)
    (mean, loadings, variances), loglik, n_iter, status, *_ = xla.compile(maximise)(EM(tol, max_iter), model, blocks)
    return FactorFit(mean, loadings, variances, loglik, n_iter, status == Status.converged, status)
