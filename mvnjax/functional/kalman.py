"""`kalman_update`: a normal state, given a linear reading of it with holes. docs/methods.md has the formulas."""

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import constant, diagonal, dot, is_real, is_symmetric
from mvnjax.engines.inversion import inverse_by_lapack
from mvnjax.engines.modes import in_any_mode, numpy_rules, varying
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, ArrayLike, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.prepare import as_array, as_floats
from mvnjax.likelihood.factored import is_faint, is_thin
from mvnjax.likelihood.given import LowRank, unless_singular
from mvnjax.stored.state import Stored, public

_Update = tuple[Array, Array, Array]  # the state's shift, its new covariance, and the reading's deviance
_MOST_UNROLLED = 8  # states


@public
class KalmanUpdate(Stored, Tree):
    """The result of `kalman_update`: the state given the reading. A pytree.

    Attributes:
        mean: (..., k).
        cov: (..., k, k).
        log_prob: (...): the log density of the reading's observed cells before the update, with the 2π term. Its sum
            over the steps of a filter is the log likelihood.
    """

    mean: Float[Array, "... k"]
    cov: Float[Array, "... k k"]
    log_prob: Float[Array, "..."]


@in_any_mode("rows")
def kalman_update(
    mean: ArrayLike, cov: ArrayLike, design: ArrayLike, noise: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None
) -> KalmanUpdate:
    """A normal state given the observed cells of `y = design @ state + error`, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `y`, and the leading axes of the arguments broadcast. A reading with no value leaves the
    state as it was.

    Args:
        mean: (..., k), of the state.
        cov: (..., k, k), of the state. It may be singular.
        design: (..., p, k).
        noise: The error's variances, (..., p), with which no p × p matrix is formed; or its covariance, (..., p, p).
            An array that ends in (p, p) is a covariance, so give p sets of variances through `vmap`.
        y: (..., p), with NaN for missing cells.
        mask: (..., p), True where a cell is observed. It may be traced, and the other cells may hold anything.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> found = mvnjax.kalman_update(np.zeros(1), np.eye(1), np.ones((2, 1)), np.ones(2), np.array([3.0, np.nan]))
        >>> print(found.mean, found.cov, found.log_prob.round(2))
        [1.5] [[0.5]] -3.52
    """
    if isinstance(noise, LowRank) or isinstance(cov, LowRank):
        raise ValidationError("kalman_update takes no LowRank. Write the matrix out, or add its factors to the state.")
    y, mask = as_array(y), as_array(mask)
    if not y.ndim or not is_real(y.dtype):
        raise ValidationError(f"y must be a real (..., p) array, but has shape {y.shape} and dtype {y.dtype}.")
    dtype = xla.float_dtype(y.dtype)
    arrays = [as_floats(part, dtype) for part in (mean, cov, design, noise, y)]
    arrays.append(y == y if mask is None else mask.astype(bool))
    p, k = y.shape[-1], arrays[0].shape[-1] if arrays[0].ndim else 0
    is_matrix = arrays[3].shape[-2:] == (p, p)
    cores = [(k,), (k, k), (p, k), (p, p) if is_matrix else (p,), (p,), (p,)]
    try:
        if not k or not p or any(part.shape[-len(core) :] != core for part, core in zip(arrays, cores, strict=True)):
            raise ValueError
        jnp.broadcast_shapes(*(part.shape[: -len(core)] for part, core in zip(arrays, cores, strict=True)))
    except ValueError:
        raise ValidationError(
            "Need a (k,) mean, a (k, k) cov, a (p, k) design, (p,) or (p, p) noise, and y and any mask of shape (p,), "
            f"with leading axes that broadcast, but got {', '.join(str(part.shape) for part in arrays)}."
        ) from None
    return KalmanUpdate(*xla.compile(_broadcast, ("is_matrix",))(*arrays, is_matrix=is_matrix))


def _broadcast(*arrays: Array, is_matrix: bool) -> tuple[Array, ...]:
    def one(mean: Array, cov: Array, design: Array, noise: Array, y: Array, observed: Array) -> tuple[Array, ...]:
        design = jnp.where(observed[:, None], design, 0)
        residual = jnp.where(observed, y, 0) - _times(design, mean)
        update = _with_matrix if is_matrix else _with_variances
        shift, after, deviance = update((cov + cov.T) / 2, design, noise, residual, observed)
        constants = observed.sum().astype(y.dtype) * float(np.log(2 * np.pi))
        return mean + shift, (after + after.T) / 2, -(deviance + constants) / 2

    signature = f"(k),(k,k),(p,k),({'p,p' if is_matrix else 'p'}),(p),(p)->(k),(k,k),()"
    return jnp.vectorize(one, signature=signature)(*arrays)


def _times(matrix: Array, vector: Array) -> Array:
    """As a sum, which XLA fuses with the work around it. A filter's step is too small for a call to repay."""
    return (matrix * vector).sum(1)


def _with_matrix(cov: Array, design: Array, noise: Array, residual: Array, observed: Array) -> _Update:
    """By the dense form. Joseph's form of the new covariance feels the gain's rounding only to second order."""
    noise = jnp.where(observed[:, None] & observed, noise, 0)
    noise = jnp.where(is_symmetric(noise), (noise + noise.T) / 2, np.nan)
    across = dot(cov, design.T)
    spread = dot(design, across) + noise
    found = xla.solve_observed(spread[None], jnp.vstack([residual, across])[None], observed[None])
    gain = found.solved[0, 1:] + unless_singular(spread, found)
    left = jnp.eye(len(cov), dtype=cov.dtype) - dot(gain, design)
    after = dot(dot(left, cov), left.T) + dot(dot(gain, noise), gain.T)
    return _times(gain, residual), after, found.distance[0, 0] + found.logdet[0] + 0 * constant(gain[0, 0])


def _with_variances(cov: Array, design: Array, noise: Array, residual: Array, observed: Array) -> _Update:
    """By one inverse of k × k. Where that would lose digits, or a cell has hardly any noise,
    the cells are taken one by one."""
    is_usual = observed & ~is_faint(noise, _times(design**2, diagonal(cov)))
    variances = jnp.where(is_usual, noise, 1)
    weighted = design.T / variances
    system = jnp.eye(len(cov), dtype=cov.dtype) + dot(cov, dot(weighted, design))
    inverse, logdet = _inverse(system)
    pull = _times(inverse.T, _times(weighted, residual))
    shift = _times(cov, pull)
    left = residual - _times(design, shift)  # the distance is at its least in `pull`, so it hardly feels its rounding
    deviance = (left * left / variances + jnp.log(variances)).sum() + (pull * shift).sum() + logdet
    quick = shift, dot(inverse, cov), deviance

    needs_care = (
        is_thin(jnp.abs(diagonal(system)).max() * jnp.abs(diagonal(inverse)).max()) | (is_usual != observed).any()
    )
    careful = jax.checkpoint(_cell_by_cell)
    return xla.switch(xla.largest(needs_care), [lambda: quick, lambda: careful(cov, design, noise, residual, observed)])


def _cell_by_cell(cov: Array, design: Array, noise: Array, residual: Array, observed: Array) -> _Update:
    eps = np.finfo(cov.dtype).eps
    rounding = eps**0.75 * constant(_times(design**2, diagonal(cov)))

    def take_in(old: _Update, cell: tuple[Array, ...]) -> tuple[_Update, None]:
        shift, cov, deviance = old
        row, variance, value, least, is_seen = cell
        across = _times(cov, row)
        spread = (across * row).sum() + jnp.where(is_seen, variance, 1)
        spread += jnp.where(is_seen & (((spread <= least) & (variance <= eps * least)) | (variance < 0)), np.nan, 0)
        surprise = value - (row * shift).sum()
        gain = across / spread
        half = cov - gain[:, None] * across  # Joseph's form, which keeps a variance that falls by many digits
        after = half - (_times(half, row) - jnp.where(is_seen, variance, 0) * gain)[:, None] * gain
        return (
            shift + gain * surprise,
            after,
            deviance + surprise**2 / spread + jnp.log(spread),
        ), None

    cells = design, noise, residual, rounding, observed
    return jax.lax.scan(take_in, varying((0 * cov[0], cov, 0 * cov[0, 0]), *cells), cells)[0]


@jax.custom_jvp
@numpy_rules()
def _inverse(matrix: Float[Array, "k k"]) -> tuple[Array, Array]:
    """And the logarithm of the determinant, by Gauss and Jordan with pivots, or for a large one by LAPACK."""
    k = len(matrix)
    if k > _MOST_UNROLLED:
        return inverse_by_lapack(matrix)
    index = np.arange(k, dtype=np.int32)

    def eliminate(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        both, logdet = old
        best = jnp.argmax(jnp.where(index >= j, jnp.abs(xla.row_of(both.T, j)), -1))
        line = xla.row_of(both, best)
        pivot = xla.row_of(line, j)
        swapped = jnp.where((index == best)[:, None], xla.row_of(both, j), both)
        both = jnp.where(
            (index == j)[:, None], line / pivot, swapped - xla.row_of(swapped.T, j)[:, None] * (line / pivot)
        )
        return both, logdet + jnp.log(jnp.abs(pivot))

    start = varying((jnp.hstack([matrix, jnp.eye(k, dtype=matrix.dtype)]), 0 * matrix[0, 0]))
    both, logdet = jax.lax.fori_loop(np.int32(0), np.int32(k), eliminate, start, unroll=True)
    return both[:, k:], logdet


@_inverse.defjvp
@numpy_rules()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = _inverse(*primals)
    return (inverse, logdet), (-dot(dot(inverse, tangents[0]), inverse), (inverse.T * tangents[0]).sum())
