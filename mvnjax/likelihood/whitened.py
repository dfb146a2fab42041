"""A block's rows in whitened coordinates, from which information matrices are built.

With Σ = LLᵀ, each pattern has a projector Π = I − L⁻¹ Cov[y | observed] L⁻ᵀ, and each row a residual
z = L⁻¹ E[y − μ | observed].
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, one_hot
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.conditioning import condition
from mvnjax.likelihood.factored import Normal
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.stack import Block


def basis_scale(p: int) -> Float[np.ndarray, " entries"]:
    """The parameter of the entry (i, j) moves the whitened Σ by this times e_i e_jᵀ + e_j e_iᵀ."""
    row, column, _ = packing(p)
    return np.where(row == column, 0.5**0.5, 1.0)


class WhitenedRows(NamedTuple):
    residual: Float[Array, "p depth lanes"]  # z
    projector: Float[Array, "entries lanes"]  # Π, packed
    membership: Bool[Array, "G depth lanes"]
    distance: Float[Array, "depth lanes"]  # d = zᵀz
    n_cells: Float[Array, "depth lanes"]  # k, of the observed cells

    @classmethod
    def of(cls, normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> "WhitenedRows":
        given = condition(normal, block, kernels, "projectors", distances=False)
        assert given.cov is not None
        residual = dot(normal.whiten, given.residual.reshape(len(normal.cov), -1)).reshape(given.residual.shape)
        distance = (residual * residual).sum(0)
        return cls(
            residual=residual,
            projector=given.cov,
            membership=one_hot(block.classes.ravel(), len(normal.mean)).reshape(-1, *block.classes.shape),
            distance=distance,
            n_cells=block.observed.sum(0, distance.dtype) + 0 * distance,
        )

    def squares(self) -> Float[Array, "entries depth lanes"]:
        """zzᵀ, packed."""
        take = engine_of(self.residual).take
        row, column, _ = packing(len(self.residual))
        return take(self.residual, row) * take(self.residual, column)

    def as_parameters(self, by_mean: Array, by_cov: Array) -> Float[Array, "q rows"]:
        """Each row's vector for its class's mean and packed matrix for Σ, in the order of the parameters."""
        means = (self.membership[:, None] * by_mean).reshape(-1, *by_mean.shape[1:])
        covs = by_cov * basis_scale(len(by_mean)).astype(by_mean.dtype)[:, None, None]
        return engine_of(by_mean).xp.concatenate([means, covs]).reshape(-1, self.distance.size)
