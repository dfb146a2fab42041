"""Which combinations of the coefficients can be estimated, and those that type III tests take."""

from typing import NamedTuple

import numpy as np

from mvnjax.models.trials.repeated.formula import Design

_ALIASED = 1e-9  # a column with less than this share of its length outside the earlier ones
_ESTIMABLE = 1e-6


class Span(NamedTuple):
    """The columns of a design that add to those before them."""

    kept: np.ndarray
    basis: np.ndarray  # triangular; the kept columns times it are orthonormal
    null: np.ndarray  # (columns, aliased): combinations that are 0 in every row
    lengths: np.ndarray  # of the columns

    @classmethod
    def of(cls, design: np.ndarray) -> "Span":
        """Gram-Schmidt on the design's triangular factor, which skips a column that adds nothing."""
        upper = np.asarray(np.linalg.qr(design, "r"))
        lengths = np.linalg.norm(upper, axis=0)
        kept = list[int]()
        axes = np.zeros((len(upper), 0))
        for j, column in enumerate(upper.T):
            for _ in range(2):  # once leaves the rounding of a nearly aliased column
                column = column - axes @ (axes.T @ column)
            if (length := np.linalg.norm(column)) > _ALIASED * lengths[j]:
                kept.append(j)
                axes = np.column_stack([axes, column / length])
        basis = np.triu(np.linalg.inv(np.triu(axes.T @ upper[:, kept])))
        null = np.delete(np.eye(len(lengths)), kept, 1)
        null[kept] = -basis @ axes.T @ np.delete(upper, kept, 1)
        return cls(np.array(kept, int), basis, null, np.where(lengths > 0, lengths, 1))

    def in_basis(self, rows: np.ndarray) -> np.ndarray:
        """Rows on all the columns as rows on the basis; NaN for one that the data do not determine."""
        row_sizes = np.abs(rows / self.lengths).max(1, keepdims=True)
        null_sizes = np.abs(self.null.T * self.lengths).max(1, initial=0)
        unknown = (np.abs(rows @ self.null) > _ESTIMABLE * (row_sizes * null_sizes)).any(1, keepdims=True)
        return np.where(unknown, np.nan, rows[:, self.kept] @ self.basis)


def term_rows(design: Design, span: Span, roots: np.ndarray) -> dict[str, np.ndarray]:
    """For each term, rows on the basis that test its columns under sum-to-zero coding, as far as the data allow.

    `roots` are those of the weights, under which the basis is orthonormal.
    """
    terms = design.terms()
    columns = design.fitted[:, span.kept] @ span.basis
    weighted = columns.T * roots**2
    duals = np.linalg.solve(weighted @ columns, weighted)  # rounding leaves the basis a little short of orthonormal

    # The sum-coded columns on the basis. Their pseudo-inverse takes our coefficients to the sum-coded ones.
    coded = {name: duals @ block for name, block in design.sum_coded().items() if np.isin(terms[name], span.kept).any()}
    whole = np.hstack(list(coded.values()))
    owners = np.repeat(list(coded), [block.shape[1] for block in coded.values()])
    lengths = np.maximum(np.linalg.norm(whole, axis=0), np.finfo(float).tiny)
    left, values, right = np.linalg.svd(whole / lengths)
    inverse = (right[: len(values)].T / values) @ left.T
    null = right[len(values) :]

    rows = {}
    for name in (name for name in terms if name != "1"):
        in_term = owners == name
        rows[name] = inverse[in_term] / lengths[in_term, None]
        if null[:, in_term].size and np.abs(null[:, in_term]).max() > _ESTIMABLE:
            _, sizes, axes = np.linalg.svd(null[:, in_term])
            rows[name] = axes[np.count_nonzero(sizes > _ESTIMABLE) :] @ inverse[in_term]
    return rows
