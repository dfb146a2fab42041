"""A mean, a covariance and rows whose leading axes broadcast, as tables that each have one covariance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla, xla_engine
from mvnjax.engines.arrays import is_real, namespace, on_host
from mvnjax.engines.preferences import in_strips, preferences
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.prepare import as_array, as_floats
from mvnjax.likelihood import low_rank
from mvnjax.likelihood.given import Covariance, LowRank, Solved, as_matrix, is_semidefinite, solve_rows
from mvnjax.likelihood.narrow import solve_by_narrow_sides
from mvnjax.likelihood.rows import Conditioner
from mvnjax.patterns.layout import repays_kernels
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.placement import place


class Given(NamedTuple):
    """Checked arguments. `values` and `observed` have all the leading axes, and the others their own."""

    mean: Float[Array, "... p"]
    cov: Covariance
    values: Float[Array, "*rows p"]  # 0 where missing
    observed: Bool[Array, "*rows p"]

    @classmethod
    def of(cls, caller: str, mean: Any, cov: Any, x: Any, mask: Any = None) -> "Given":
        if isinstance(x, PatternBlocks):
            raise ValidationError(f"{caller} needs the (n, p) array itself. Blocks from prepare do not keep its rows.")
        x = as_array(x)
        mask = as_array(mask)
        if not x.ndim or not x.shape[-1] or not is_real(x.dtype):
            raise ValidationError(
                f"x must be a real (..., columns) array, but has shape {x.shape} and dtype {x.dtype}."
            )
        dtype = xla.float_dtype(x.dtype)
        mean = as_floats(mean, dtype)
        cov = as_covariance(cov, dtype)
        shape = _broadcast_shape(mean, cov, x, mask)
        observed = as_array(x == x if mask is None else mask.astype(bool))
        xp = namespace(x, observed)
        values = xp.where(observed, x, 0).astype(np.float64 if xp is np else dtype)
        return cls(mean, cov, xp.broadcast_to(values, shape), namespace(observed).broadcast_to(observed, shape))

    @property
    def dtype(self) -> np.dtype:
        return self.mean.dtype

    def counts(self) -> Float[Array, "*rows"]:
        """Of each row's observed cells."""
        return self.observed.sum(-1).astype(self.dtype)

    def residual(self) -> Float[Array, "*rows p"]:
        """0 in the missing cells."""
        return namespace(self.values, self.mean).where(self.observed, self.values - self.mean, 0).astype(self.dtype)

    def solved(self) -> Solved:
        """With the leading axes of the rows. NaN where a covariance is indefinite, or singular in a row's cells."""
        residual = self.residual()
        *rows, p = self.values.shape
        n = math.prod(rows)
        is_shared = not isinstance(self.cov, LowRank) and self.cov.shape[:-2] == (1,) * (self.cov.ndim - 2)
        if not (is_shared and on_host(self.observed) and takes_kernels(n, p)):
            return xla.compile(_solved)(self.cov, residual, self.observed)
        observed = self.observed.reshape(n, p)
        sorted_rows = Conditioner(xla_engine(), observed, place(xla_engine(), observed), self.dtype)
        terms = sorted_rows.terms(np.zeros(p, self.dtype), as_matrix(self.cov).reshape(p, p), residual.reshape(n, p))
        return Solved(*(jnp.asarray(part).reshape(*rows, *part.shape[1:]) for part in terms[:3]))

    def filled(self, solved: Solved) -> Float[Array, "*rows p"]:
        return jnp.where(self.observed, self.values.astype(self.dtype), self.mean + solved.residual)


def as_covariance(cov: Any, dtype: np.dtype) -> Covariance:
    if isinstance(cov, LowRank):
        return LowRank(as_floats(cov.loadings, dtype), as_floats(cov.noise_variances, dtype))
    return as_floats(cov, dtype)


def described(cov: Covariance) -> str:
    if isinstance(cov, LowRank):
        return f"LowRank({cov.loadings.shape}, {cov.noise_variances.shape})"
    return str(cov.shape)


def leading_axes(cov: Covariance, p: int) -> tuple[int, ...]:
    """Raises a ValueError unless it is a covariance of p columns."""
    if not isinstance(cov, LowRank):
        if cov.shape[-2:] != (p, p):
            raise ValueError
        return cov.shape[:-2]
    if cov.loadings.shape[-2:-1] != (p,) or not cov.loadings.shape[-1] or cov.noise_variances.shape[-1:] != (p,):
        raise ValueError
    return jnp.broadcast_shapes(cov.loadings.shape[:-2], cov.noise_variances.shape[:-1])


def _broadcast_shape(mean: Array, cov: Covariance, x: Array, mask: Array | None) -> tuple[int, ...]:
    p = x.shape[-1]
    try:
        shapes = [mean.shape, (*leading_axes(cov, p), p), x.shape, x.shape if mask is None else mask.shape]
        if all(shape[-1:] == (p,) for shape in shapes):
            return jnp.broadcast_shapes(*shapes)
    except ValueError:
        pass
    each = f" or {x.shape}" * (x.ndim > 1)
    raise ValidationError(
        f"Got a mean of shape {mean.shape}, a covariance of shape {described(cov)}"
        f"{'' if mask is None else f', a mask of shape {mask.shape}'} and x of shape {x.shape}. These data need "
        f"a mean of shape {(p,)}{each} and a covariance of shape {(p, p)}, or any leading axes that broadcast."
    )


def takes_kernels(n: int, p: int) -> bool:
    """Whether rows that share a covariance are inverted on a side of their patterns, and not by the dense form."""
    return repays_kernels(n, p) and not preferences().is_broad


def _solved(cov: Covariance, residual: Array, observed: Array) -> Solved:
    def solve(cov: Covariance, residual: Array, observed: Array) -> Solved:
        if isinstance(cov, LowRank):
            return low_rank.solve_rows(cov, residual, observed)
        if cov.ndim > 2:
            return solve_rows(cov, residual, observed)
        if takes_kernels(*observed.shape):
            return solve_by_narrow_sides(cov, residual, observed)
        return in_strips(lambda *rows: (solve_rows(cov, *rows), ()), residual, observed)[0]

    return per_covariance(solve, cov, residual, observed)


def per_covariance(function: Callable[..., Any], cov: Covariance, *rows: Array) -> Any:
    """`function(cov, *tables)` for each covariance and the (n, p) rows that share it; NaN if it is indefinite."""
    *shape, p = rows[0].shape
    if not isinstance(cov, LowRank):
        cov = (cov + cov.mT) / 2
    leading = leading_axes(cov, p)
    sizes = (1,) * (len(shape) - len(leading)) + leading
    own = [axis for axis, size in enumerate(sizes) if size != 1]
    order = own + [axis for axis in range(len(shape)) if axis not in own]
    count = math.prod(leading)
    n = math.prod(shape[axis] for axis in order[len(own) :])
    tables = [array.transpose(*order, len(shape)).reshape(count, n, p) for array in rows]

    def stacked(array: Array, rank: int) -> Array:
        return jnp.broadcast_to(array, leading + array.shape[-rank:]).reshape(count, *array.shape[-rank:])

    if isinstance(cov, LowRank):
        covs: Covariance = LowRank(stacked(cov.loadings, 2), stacked(cov.noise_variances, 1))
    else:
        covs = stacked(cov, 2)
    if not own:
        found = function(*jax.tree.map(lambda array: array[0], (covs, *tables)))
    elif n == 1 and not isinstance(cov, LowRank):
        found = function(covs, *(table[:, 0] for table in tables))
    else:
        found = jax.vmap(function)(covs, *tables)
        found = jax.tree.map(lambda array: array.reshape(count * n, *array.shape[2:]), found)
    is_sound = is_semidefinite(covs).reshape(sizes)

    def restored(array: Array) -> Array:
        array = array.reshape(tuple(shape[axis] for axis in order) + array.shape[1:])
        array = array.transpose(*np.argsort(order), *range(len(shape), array.ndim))
        return array + jnp.where(is_sound, 0, np.nan).astype(array.dtype)[(..., *[None] * (array.ndim - len(shape)))]

    return jax.tree.map(restored, found)
