"""A NumPyro distribution whose missing cells are integrated out. It needs the `numpyro` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import diagonal, dot, is_symmetric, on_host
from mvnjax.engines.modes import numpy_rules
from mvnjax.engines.types import Array, ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import Given
from mvnjax.functional.density import conditional_sample, log_prob
from mvnjax.functional.prepare import as_floats
from mvnjax.likelihood.given import LowRank, variances_of
from mvnjax.system.extras import require

require("numpyro", "numpyro", "mvnjax.numpyro")

from numpyro.distributions import Distribution, biject_to, constraints  # noqa: E402
from numpyro.distributions.transforms import IdentityTransform  # noqa: E402

__all__ = ["MaskedNormal"]


_THIN = 100  # a variance over its part that earlier columns leave, from which forming LLᵀ costs digits that count


class _RealOrMissing(constraints.ParameterFreeConstraint):
    """A mixture asks the support of its components about each row, and would give one with NaN no density."""

    def __call__(self, x: Any) -> Array:
        return ~jnp.isinf(x)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RealOrMissing)

    def __hash__(self) -> int:
        return hash(_RealOrMissing)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


biject_to.register(_RealOrMissing, lambda _: IdentityTransform())


class MaskedNormal(Distribution):
    """The multivariate normal, in which a NaN of `obs` is a missing cell. Draws have no holes.

    Args:
        loc: (..., p).
        covariance_matrix: (..., p, p), or a `LowRank`.
        scale_tril: In its place, its lower Cholesky factor.
        validate_args: As for any distribution. It refuses a covariance that is not symmetric, and does not refuse NaN.

    Examples:
        >>> import numpy as np
        >>> from mvnjax.numpyro import MaskedNormal
        >>> print(MaskedNormal(np.zeros(2), np.eye(2)).log_prob(np.array([2.0, np.nan])).round(1))
        -2.9
    """

    arg_constraints = {"loc": constraints.real_vector}
    support = constraints.independent(_RealOrMissing(), 1)
    reparametrized_params = ["loc"]
    pytree_data_fields = ("loc", "covariance_matrix", "scale_tril")
    scale_tril: Array | None = None

    @numpy_rules()
    def __init__(
        self,
        loc: ArrayLike = 0.0,
        covariance_matrix: ArrayLike | LowRank | None = None,
        *,
        scale_tril: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (covariance_matrix is None) == (scale_tril is None):
            raise ValidationError("Give either covariance_matrix or scale_tril.")
        cov: Any = covariance_matrix
        if scale_tril is not None:
            lower = jnp.tril(as_floats(scale_tril))
            cov = dot(lower, lower.mT)
        first = as_floats(cov.noise_variances if isinstance(cov, LowRank) else cov)
        loc = as_floats(loc)
        row = np.zeros(first.shape[-1:], np.result_type(first.dtype, loc.dtype))
        given = Given.of("MaskedNormal", loc + row if not loc.ndim else loc, cov, row)
        batch_shape = given.values.shape[:-1]

        # Every leaf gets all the batch's axes, so that one which `scan` or `vmap` adds in front lines up in all.
        def aligned(array: Array, event_axes: int) -> Array:
            return jnp.asarray(array)[(None,) * (len(batch_shape) + event_axes - array.ndim)]

        cov = given.cov
        is_checked = getattr(self, "_validate_args", True) if validate_args is None else validate_args
        if isinstance(cov, LowRank):
            self.covariance_matrix: Any = LowRank(aligned(cov.loadings, 2), aligned(cov.noise_variances, 1))
        else:
            self.covariance_matrix = aligned(_if_symmetric(cov) if is_checked else cov, 2)
        self.scale_tril = None if scale_tril is None else aligned(lower.astype(given.dtype), 2)
        self.loc = aligned(given.mean, 1)
        super().__init__(batch_shape, row.shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        if self.scale_tril is not None:
            normals = jax.random.normal(key, shape, self.loc.dtype)
            return jnp.add(
                *jnp.broadcast_arrays(self.loc, jnp.einsum("...ij,...j", self.scale_tril, normals, precision="highest"))
            )
        nothing = jnp.zeros(shape, self.loc.dtype)
        return conditional_sample(key, self.loc, self.covariance_matrix, nothing, mask=jnp.zeros(shape, bool))

    @numpy_rules()
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        def by_matrix() -> Array:
            return log_prob(self.loc, self.covariance_matrix, value)

        if (lower := self.scale_tril) is None:
            return by_matrix()

        def by_factor() -> Array:
            return log_prob(self.loc, LowRank(lower, jnp.zeros(lower.shape[-1], lower.dtype)), value)

        is_thin = (diagonal(self.covariance_matrix) > _THIN * diagonal(lower) ** 2).any()
        branches = [by_matrix, by_factor]
        return branches[int(is_thin)]() if on_host(is_thin) else xla.switch(xla.largest(is_thin), branches)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    @numpy_rules()
    def variance(self) -> Array:
        return jnp.broadcast_to(variances_of(self.covariance_matrix), self.shape())


def _if_symmetric(cov: Array) -> Array:
    """An error for a matrix that is not, or inside a trace NaN."""
    is_sound = is_symmetric(cov)
    if on_host(is_sound) and not is_sound.all():
        raise ValidationError("covariance_matrix is not symmetric. If it is a Cholesky factor, pass it as scale_tril.")
    return jnp.where(is_sound[..., None, None], cov, np.nan)
