"""A regression in units that do not matter: an orthonormal design, and the scaled least-squares residual."""

import math
from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import constant, dot, namespace
from mvnjax.engines.types import Array, Float


class Standard(NamedTuple):
    """The design is X · basis, which is orthonormal, and the outcome is its residual over `scale`."""

    basis: Float[Array, "k k"]
    fitted: Float[Array, " k"]  # by least squares, in that basis
    scale: Float[Array, ""]
    n_values: Float[Array, ""]

    def coefficients(self, root: Float[Array, "k+1 k+1"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """In the basis and the outcome's units: the estimate, and a root F with FᵀF its covariance."""
        return self.fitted - self.scale * root[-1, :-1], self.scale * root[:-1, :-1]

    def deviance(self, standardised: Array, reml: bool) -> Array:
        """With the 2π term, and the Jacobians of the scale and, under REML, of the basis."""
        xp = namespace(standardised)
        df = self.n_values - reml * len(self.basis)
        of_scale = 2 * df * xp.log(self.scale)
        of_basis = -2 * reml * xp.log(abs(xp.diagonal(self.basis))).sum()
        return standardised + (of_scale + of_basis) + df * math.log(2 * math.pi)


def standardise(
    y: Float[Array, " N"], design: Float[Array, "k N"], basis: Float[Array, "k k"], n_values: Array
) -> tuple[Float[Array, "k+1 N"], Standard]:
    """`basis` is triangular. The estimate depends on none of these choices, so they carry no derivative."""
    xp = namespace(y, design)
    columns = dot(basis.T, design)
    fitted = constant(dot(columns, y))
    fitted = constant(fitted + dot(columns, y - dot(fitted, columns)))  # a large mean leaves the first one rough
    residual = y - dot(fitted, columns)
    squares = constant((residual**2).sum())
    rounding = (10 * np.finfo(y.dtype).eps) ** 2 * constant((y**2).sum())
    scale = xp.sqrt(xp.where(squares > rounding, squares, np.nan) / n_values)
    return xp.concatenate([columns, residual[None] / scale]), Standard(basis, fitted, scale, n_values)
