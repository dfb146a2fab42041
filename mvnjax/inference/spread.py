"""The sampling covariance of any model's estimates, on either engine and on an axis of problems.

A model gives its information H and, for a sandwich, the products B of its rows' or clusters' scores. The covariance is
H⁻¹ or H⁻¹BH⁻¹. It is kept in factors, so that the delta method is a linear map of their rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.arrays import dot, flat, inner, namespace
from mvnjax.engines.types import Array, Float, Number

_INVOLVED = 1e-5  # a parameter that a flat direction moves by more standard deviations is not identified


class Spread(NamedTuple):
    """The covariance is root · filling · rootᵀ."""

    root: Float[Array, "*B q k"]
    filling: Float[Array, "*B k k"] | None = None  # the identity, unless this is a sandwich
    flat: Float[Array, "*B q j"] | None = None  # directions along which the likelihood does not change

    @classmethod
    def of_definite(cls, information: Float[Array, "*B q q"]) -> "Spread":
        """From an information with no flat direction."""
        return cls(engine_of(information).cholesky(information)[1].mT)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, information: Float[np.ndarray, "*B q q"], least: Number) -> "Spread":
        """On the host, from any information. A direction with less curvature than `least` is flat."""
        root = np.asarray(cls.of_definite(information).root)
        # The inverse's trace bounds its largest eigenvalue, and costs a tenth as much.
        is_doubtful = ~(inner(flat(root.mT), flat(root.mT)) * least < 1) & np.isfinite(information).all((-2, -1))
        if not is_doubtful.any():
            return cls(root)
        values, vectors = np.linalg.eigh(information[is_doubtful])
        is_flat = values < np.broadcast_to(least, is_doubtful.shape)[is_doubtful][:, None]
        width = is_flat.sum(1).max()
        directions = np.zeros((*root.shape[:-1], width))
        directions[is_doubtful] = (vectors * is_flat[:, None])[..., :width]
        root[is_doubtful] = vectors / np.sqrt(np.where(is_flat, np.inf, values))[:, None]
        return cls(root, flat=directions if width else None)

    def sandwich(self, products: Float[Array, "*B q q"]) -> "Spread":
        """H⁻¹BH⁻¹, from H⁻¹."""
        return self._replace(filling=dot(self.root.mT, dot(products, self.root)))

    def mapped(self, linear: Callable[[Array], Array]) -> "Spread":
        """The spread of other parameters. `linear` turns columns of changes to these into changes to those."""
        return Spread(linear(self.root), self.filling, None if self.flat is None else linear(self.flat))

    def matrix(self) -> Float[Array, "*B q q"]:
        return dot(self._filled(), self.root.mT)

    def errors(self) -> Float[Array, "*B q"]:
        """NaN for a parameter that is not identified. An error of 0 has the derivative 0."""
        xp = namespace(self.root)
        variances = inner(self._filled(), self.root)
        errors = xp.where(variances <= 0, 0, xp.sqrt(xp.where(variances <= 0, 1, variances)))
        return errors if self.flat is None else xp.where(self._is_unknown(), np.nan, errors)

    @np.errstate(all="ignore")
    def factor(self) -> Float[np.ndarray, "*B q k"]:
        """On the host: R, with RRᵀ the covariance, and NaN in the row of a parameter that is not identified."""
        root = np.asarray(self.root)
        if self.filling is not None:
            filling = np.asarray(self.filling)
            lower = np.asarray(NUMPY.cholesky(filling)[0])
            lacks_rank = ~np.isfinite(lower).all((-2, -1)) & np.isfinite(filling).all((-2, -1))
            values, axes = np.linalg.eigh(filling[lacks_rank])
            lower[lacks_rank] = axes * np.sqrt(values.clip(0))[:, None]
            root = root @ lower
        return root if self.flat is None else np.where(self._is_unknown()[..., None], np.nan, root)

    def _filled(self) -> Array:
        return self.root if self.filling is None else dot(self.root, self.filling)

    def _is_unknown(self) -> Array:
        assert self.flat is not None
        return inner(self.flat, self.flat) > _INVOLVED**2
