"""A NumPyro distribution whose missing cells are integrated out. It needs the `numpyro` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import dot
from mvnjax.engines.modes import numpy_rules
from mvnjax.engines.types import Array, ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import Given
from mvnjax.functional.density import conditional_sample, log_prob
from mvnjax.functional.prepare import as_floats
from mvnjax.likelihood.given import LowRank, variances_of
from mvnjax.system.extras import require

require("numpyro", "numpyro", "mvnjax.numpyro")

from numpyro.distributions import Distribution, constraints  # noqa: E402

__all__ = ["MaskedNormal"]


class MaskedNormal(Distribution):
    """The multivariate normal, in which a NaN of `obs` is a missing cell. Draws have no holes.

    Args:
        loc: (..., p).
        covariance_matrix: (..., p, p), or a `LowRank`.
        scale_tril: In its place, its lower Cholesky factor.
        validate_args: As for any distribution. It does not refuse NaN.

    Examples:
        >>> import numpy as np
        >>> from mvnjax.numpyro import MaskedNormal
        >>> print(MaskedNormal(np.zeros(2), np.eye(2)).log_prob(np.array([2.0, np.nan])).round(1))
        -2.9
    """

    arg_constraints = {"loc": constraints.real_vector}
    support = constraints.real_vector
    reparametrized_params = ["loc"]
    pytree_data_fields = ("loc", "covariance_matrix")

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
        self.loc = jnp.asarray(given.mean)
        self.covariance_matrix = jax.tree.map(jnp.asarray, given.cov)
        super().__init__(given.values.shape[:-1], row.shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        nothing = jnp.zeros(shape, self.loc.dtype)
        return conditional_sample(key, self.loc, self.covariance_matrix, nothing, mask=jnp.zeros(shape, bool))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return log_prob(self.loc, self.covariance_matrix, value)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    @numpy_rules()
    def variance(self) -> Array:
        return jnp.broadcast_to(variances_of(self.covariance_matrix), self.shape())
