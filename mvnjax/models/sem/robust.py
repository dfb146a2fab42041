"""What the robust CFI, TLI and RMSEA rest on (Zhang and Savalei 2023). docs/methods.md has the formulas.

They judge a model by the χ² that complete rows would give, less the value k that it is expected to have if the model
holds. All matrices are in the whitened parameters of the free estimate, where complete rows have the information n·I.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.engines.sparse import inverse_root, sparse_dot
from mvnjax.models.sem.form import Cells, Changes, PathForm, Solved
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.sandwich import FreeSpread
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.model import in_free_coordinates


def complete_chisq(sizes: np.ndarray, free: FreeFit, implied: Implied) -> float:
    """That of complete rows whose moments are the free estimate."""
    whiten = np.asarray(NUMPY.cholesky(np.asarray(implied.cov))[1])
    root = whiten @ np.asarray(NUMPY.cholesky(free.cov)[0])
    shift = whiten @ (free.mean - implied.mean)[..., None]
    logdet = 2 * np.log(np.diagonal(root, 0, 1, 2)).sum(1)
    return float(sizes @ ((root**2).sum((1, 2)) + (shift**2).sum((1, 2)) - logdet - root.shape[-1]))


class Complete(NamedTuple):
    """The information nMᵀM that k weighs by. As in lavaan, M = I − UᵀV puts the predictors' own moments at 0."""

    size: float  # n
    moves: np.ndarray  # U: a change of each such moment
    readings: np.ndarray  # V: how far a change moves each

    @classmethod
    def of(cls, size: float, cov: np.ndarray, is_predictor: np.ndarray) -> "Complete":
        if not is_predictor.any():
            return cls(size, np.empty(0), np.empty(0))
        root, whiten = NUMPY.cholesky(cov)[:2]
        changes = changes_of(np.outer(is_predictor, is_predictor)).written_out()
        moves, duals = (np.asarray(in_free_coordinates(changes, side)) for side in (whiten, root.T))
        return cls(size, moves, duals / (moves * duals).sum(1, keepdims=True))

    def times(self, columns: np.ndarray) -> np.ndarray:
        if len(self.moves):
            columns = columns - self.moves.T @ (self.readings @ columns)
            columns -= self.readings.T @ (self.moves @ columns)
        return self.size * columns

    def trace(self, spread: FreeSpread) -> float:
        """k of a model without parameters: tr(CW⁻¹BW⁻¹)."""
        return float(np.vdot(self.times(spread.solved), spread.solved if spread.is_by_cluster else spread.inverse))


class Shares(NamedTuple):
    """One group's part in k, for the Jacobian Δ of its terms, the informations W and C, and the scores' products B.

    With clusters B = SSᵀ has blocks between the groups, so the last two hold ΔᵀCW⁻¹S and ΔᵀS.
    """

    information: np.ndarray  # ΔᵀWΔ
    complete: np.ndarray  # ΔᵀCΔ
    mixed: np.ndarray  # ΔᵀCW⁻¹BΔ
    products: np.ndarray  # ΔᵀBΔ

    @classmethod
    def of(cls, changes: Changes, spread: FreeSpread, complete: Complete) -> "Shares":
        moves = np.asarray(in_free_coordinates(changes.written_out(), spread.whiten))
        weighed = complete.times(moves.T).T
        mixed, products = weighed @ spread.solved, moves @ spread.products
        if not spread.is_by_cluster:
            mixed, products = mixed @ moves.T, products @ moves.T
        return cls(moves @ spread.information @ moves.T, weighed @ moves.T, mixed, products)

    def reduction(self, is_by_cluster: bool) -> float:
        """How far the parameters bring k below that of a model without any."""
        root = inverse_root(self.information)
        inverse = sparse_dot(root.T, root)
        mixed, products = (part @ self.products.T if is_by_cluster else part for part in self[2:])
        twice = np.vdot(sparse_dot(self.complete, inverse), sparse_dot(products, inverse).T)
        return float(2 * np.vdot(inverse, mixed) - twice)


def in_parameters(form: PathForm, groups: list[Shares], is_by_cluster: bool) -> Shares:
    """The sum of the groups' shares."""

    def total(parts: tuple[np.ndarray, ...], is_square: bool) -> np.ndarray:
        if is_square:
            return np.asarray(form.in_parameters(np.array(parts)))
        return np.asarray(sum(weights.T @ part for weights, part in zip(form.weights, parts, strict=True)))

    return Shares(*map(total, zip(*groups, strict=True), [True, True, not is_by_cluster, not is_by_cluster]))


def changes_of(is_free: np.ndarray) -> Changes:
    """Of these covariances, and of the means of the columns whose variance is among them."""
    p, means = len(is_free), np.flatnonzero(is_free.diagonal())
    target, source = np.hstack([[means, means], np.nonzero(np.tril(is_free))])
    cells = Cells(np.zeros(len(target), bool), np.arange(len(target)) < len(means), target, source)
    return Solved(np.eye(p), np.zeros(p), np.eye(p)).changes(cells)
