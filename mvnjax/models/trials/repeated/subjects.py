"""Subjects side by side on the last axis, and what one covariance says of each."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant, dot, namespace, ratio
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.likelihood.conditioning import by_problem
from mvnjax.likelihood.start import safe_start
from mvnjax.patterns.columns import count_pairs
from mvnjax.patterns.runs import find_runs

_NO_VARIANCE = 1e3  # roundings; smaller residuals show an exact fit
_NO_LENGTH = 1e-12  # of the largest singular value


class Subjects(NamedTuple):
    """Those that share one covariance. On an axis of problems, each problem counts them in its own way."""

    values: Float[Array, "*B k+1 p n"]  # the design and then the outcome; 0 at a missed visit
    observed: Bool[Array, "p patterns"]
    pattern: Int[Array, " n"] | None  # None if each subject has its own
    counts: Float[Array, "*B n"] | None = None  # None for once each; the products of `values` already hold them

    @classmethod
    def of(cls, values: np.ndarray, observed: Bool[np.ndarray, "p n"]) -> "Subjects":
        runs = find_runs(~observed.T)
        pattern = np.empty(observed.shape[1], int)
        pattern[runs.order] = np.arange(len(runs.sizes)).repeat(runs.sizes)
        return cls(np.where(observed, values, 0), ~runs.missing.T, pattern)

    def select(self, chosen: np.ndarray) -> "Subjects":
        return self._replace(values=self.values[..., chosen], pattern=np.asarray(self.pattern)[chosen])

    def summarised(self) -> "Subjects":
        """Fewer subjects with the same likelihood, which reads only each pattern's count and its Σ vec(V) vec(V)ᵀ.

        That sum's rank is at most the visits and the covariates together, so its singular vectors can stand in.
        """
        width, p, _ = self.values.shape
        values = [np.zeros((width * p, 0))]
        pattern = list[int]()
        counts = list[float]()
        for number in np.unique(np.asarray(self.pattern)):
            members = np.asarray(self.values)[..., self.pattern == number].reshape(width * p, -1)
            size = members.shape[1]
            if size > p:
                is_used = np.abs(members).max(1) > 0  # so that a missed visit stays exactly 0
                axes, lengths, _ = np.linalg.svd(members, full_matrices=False)
                rank = max(1, np.count_nonzero(lengths > _NO_LENGTH * lengths[0]))
                members = axes[:, :rank] * lengths[:rank] * is_used[:, None]
            values.append(members)
            pattern += [number] * members.shape[1]
            counts += [size / members.shape[1]] * members.shape[1]
        return Subjects(
            np.hstack(values).reshape(width, p, -1), self.observed, np.array(pattern, int), np.array(counts)
        )

    def resampled(self, counts: Float[np.ndarray, "B n"], others: "Subjects") -> "Subjects":
        """These with each row of `counts`, beside `others`, which have counts of their own for all problems."""
        fixed = others.values, others.counts
        fixed_values, fixed_counts = (np.repeat(np.asarray(part)[None], len(counts), 0) for part in fixed)
        values = np.concatenate([self.values * np.sqrt(counts)[:, None, None], fixed_values], -1)
        return Subjects(values, self.observed, np.r_[self.pattern, others.pattern], np.hstack([counts, fixed_counts]))

    def by_subject(self, by_pattern: Array) -> Array:
        return by_pattern if self.pattern is None else by_pattern.take(self.pattern, -1)

    def counted(self, by_subject: Float[Array, "*#B i n"]) -> Float[Array, "*B i n"]:
        return by_subject if self.counts is None else by_subject * self.counts[..., None, :]

    def size(self) -> Array | int:
        return self.values.shape[-1] if self.counts is None else self.counts.sum(-1)

    def precisions(
        self, cov: Float[Array, "*B p p"]
    ) -> tuple[Float[Array, "*B entries patterns"], Float[Array, "*B 1 patterns"]]:
        """Each pattern's packed P = Σ_OO⁻¹, padded with zeros, and its log|Σ_OO|."""
        engine = engine_of(cov, self.observed)
        *problems, p, _ = cov.shape
        row, column, _ = packing(p)
        observed = np.tile(self.observed, problems) if problems else self.observed
        no_rows = engine.xp.zeros((observed.shape[1], 0, p), cov.dtype)
        found = engine.solve_observed(cov.reshape(-1, p, p), no_rows, observed.T)
        packed = engine.take(found.precision.transpose(1, 2, 0), (row, column))
        return by_problem(packed, tuple(problems)), by_problem(found.logdet[None], tuple(problems))

    def expected(self, cov: Float[Array, "*B p p"], residuals: Float[Array, "*B p n"]) -> Float[Array, "*B p n"]:
        """ΣPr: the residuals at every visit, given the observed ones. The others may be any finite number."""
        precisions = self.by_subject(entries(self.precisions(cov)[0], packing(cov.shape[-1]).place))
        return dot(cov, times(precisions, residuals[..., None, :, :])[..., 0, :, :])

    def first_guess(self) -> Float[Array, "p p"]:
        """The covariance of the least-squares residuals, or its diagonal if that is near singular."""
        xp = namespace(self.values)
        residuals = self.values[-1]
        pair_counts = count_pairs(self.by_subject(self.observed).T, xp.ones_like(residuals[0]))
        pairwise = ratio(dot(residuals, residuals.T), pair_counts)
        return safe_start(xp.where(np.eye(len(pairwise), dtype=bool), self.variances(), pairwise), 0)

    def variances(self) -> Float[Array, "*B p"]:
        """Of each visit's least-squares residuals; 1 where there are none to speak of."""
        dtype = self.values.dtype
        squares = (constant(self.values[..., -1, :, :]) ** 2).sum(-1)
        variances = ratio(squares, self.counted(self.by_subject(self.observed)).sum(-1, dtype=dtype))
        return namespace(variances).where(variances > (_NO_VARIANCE * np.finfo(dtype).eps) ** 2, variances, 1)


def entries(packed: Float[Array, "*B entries n"], index: np.ndarray) -> Array:
    """`packed[..., index, :]`."""
    return engine_of(packed).take(packed, index) if packed.ndim == 2 else packed.take(index, -2)


def times(matrices: Float[Array, "*B p p n"], vectors: Float[Array, "*B k p n"]) -> Float[Array, "*B k p n"]:
    """Each subject's symmetric matrix times each of its vectors."""
    engine = engine_of(matrices, vectors)
    matrix_rows = engine.xp.moveaxis(matrices, -3, 0)[..., None, :, :]
    vector_entries = engine.xp.moveaxis(vectors, -2, 0)[..., None, :]
    return engine.add_products(vector_entries, matrix_rows)
