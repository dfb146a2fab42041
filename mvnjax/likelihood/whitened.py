"""A block's rows in whitened coordinates, from which information matrices are built.

With Σ = LLᵀ, each pattern has a projector Π = I − L⁻¹ Cov[y | observed] L⁻ᵀ, and each row a residual
z = L⁻¹ E[y − μ | observed].
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, flat, one_hot
from mvnjax.engines.packed import picked
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.conditioning import by_problem, condition
from mvnjax.likelihood.factored import Normal
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.stack import Block


def basis_scale(p: int) -> Float[np.ndarray, " entries"]:
    """The parameter of the entry (i, j) moves the whitened Σ by this times e_i e_jᵀ + e_j e_iᵀ."""
    row, column, _ = packing(p)
    return np.where(row == column, 0.5**0.5, 1.0)


class WhitenedRows(NamedTuple):
    residual: Float[Array, "*B p depth lanes"]  # z
    projector: Float[Array, "*B entries lanes"]  # Π, packed
    membership: Bool[Array, "*B G depth lanes"]
    weights: Float[Array, "*B depth lanes"]
    distance: Float[Array, "*B depth lanes"]  # d = zᵀz
    n_cells: Float[Array, "*B depth lanes"]  # k, of the observed cells

    @classmethod
    def of(cls, normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> "WhitenedRows":
        *problems, n_classes, p = normal.mean.shape
        rows = (len(block.weights), -1)
        given = condition(normal, block, kernels, "projectors", distances=False)
        assert given.cov is not None
        residual = dot(normal.whiten, by_problem(given.residual, tuple(problems))).reshape(*problems, p, *rows)
        distance = (residual * residual).sum(-3)
        return cls(
            residual=residual,
            projector=given.cov,
            membership=one_hot(block.classes.reshape(*problems, -1), n_classes).reshape(*problems, n_classes, *rows),
            weights=block.weights.reshape(distance.shape),
            distance=distance,
            n_cells=block.observed.sum(0, distance.dtype).reshape(*problems, 1, -1) + 0 * distance,
        )

    def squares(self) -> Float[Array, "*B entries depth lanes"]:
        """zzᵀ, packed."""
        row, column, _ = packing(self.residual.shape[-3])
        return picked(self.residual, row, -3) * picked(self.residual, column, -3)

    def projectors(self) -> Float[Array, "*B entries 1 lanes"]:
        """Π, shaped to meet each row of its pattern."""
        return self.projector[..., None, :]

    def by_class(self, vectors: Float[Array, "*B p depth lanes"]) -> Float[Array, "*B G*p depth lanes"]:
        """Each row's vector in the place of its class's mean, and 0 in the others'."""
        *problems, _, depth, lanes = vectors.shape
        if self.membership.shape[-3] == 1:
            return vectors
        spread = self.membership[..., None, :, :] * vectors[..., None, :, :, :]
        return spread.reshape(*problems, -1, depth, lanes)

    def as_parameters(self, by_mean: Array, by_cov: Array) -> Float[Array, "*B q rows"]:
        """Each row's vector for its class's mean and packed matrix for Σ, in the order of the parameters."""
        covs = by_cov * basis_scale(by_mean.shape[-3]).astype(by_mean.dtype)[:, None, None]
        return flat(engine_of(by_mean).xp.concatenate([self.by_class(by_mean), covs], -3))
