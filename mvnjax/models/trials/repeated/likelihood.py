"""The likelihood of a regression on visits, with the coefficients profiled out. docs/methods.md has the symbols.

The outcome is the last column beside the design, V = [X, y], so that one Cholesky factor of Σ VᵀPV holds the
coefficients, their covariance and both terms of the deviance. Square brackets mark terms of REML alone.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant, diagonal, dot, flat, matvec, namespace
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float
from mvnjax.models.trials.repeated.structures import Form
from mvnjax.models.trials.repeated.subjects import Subjects, entries, times


class Pass(NamedTuple):
    """Everything at one value of the parameters, which are those of each group in turn."""

    deviance: Float[Array, "*B"]  # NaN if they are out of range
    gradient: Float[Array, "*B q"]
    hessian: Float[Array, "*B q q"]
    fisher: Float[Array, "*B q q"]
    inflation: Float[Array, "*B"]
    covs: Float[Array, "*B G p p"]
    root: Float[Array, "*B k+1 k+1"]  # [[F, 0], [−β, 1]], with FᵀF = Φ
    moves: Float[Array, "*B q k+1 k+1"]  # [[A_a, b_a], [b_aᵀ, ·]], with F on each side
    solved: list[Float[Array, "*B k+1 p n"]]  # of each group: Z Fᵀ, and then u


class _Group(NamedTuple):
    """One group's subjects under its covariance."""

    subjects: Subjects
    theta: Float[Array, "*B q"]
    cov: Float[Array, "*B p p"]
    slopes: Float[Array, "*#B q p*p"]  # S_a
    precisions: Float[Array, "*B entries n"]  # P, packed
    logdet: Float[Array, "*B"]  # Σ log|Σ_OO|
    solved: Float[Array, "*B k+1 p n"]  # PV

    @classmethod
    def of(cls, subjects: Subjects, form: Form, theta: Array) -> "_Group":
        cov, slopes = form.expand(theta)
        precisions, logdets = map(subjects.by_subject, subjects.precisions(cov))
        logdet = subjects.counted(logdets).sum((-2, -1))
        solved = times(entries(precisions, packing(cov.shape[-1]).place), subjects.values)
        return cls(subjects, theta, cov, slopes, precisions, logdet, solved)

    def products(self) -> Float[Array, "*B k+1 k+1"]:
        """Σ VᵀPV."""
        return engine_of(self.solved).products(flat(self.subjects.values), flat(self.solved))

    def _precision_diagonals(self) -> Float[Array, "*B p n"]:
        return entries(self.precisions, np.diagonal(packing(self.cov.shape[-1]).place))

    def inflation(self) -> Float[Array, "*B"]:
        """The largest P_jj Σ_jj, with each variance taken as at least that of the visit's residuals."""
        variances = namespace(self.cov).maximum(diagonal(self.cov), self.subjects.variances())
        return (self._precision_diagonals().max(-1) * variances).max(-1)

    def unless_definite(self) -> Float[Array, "*B"]:
        """0, or NaN. If no subject has some pair of visits, that entry is arbitrary and only Σ_OO must be definite."""
        engine = engine_of(self.cov)
        diagonals = constant(self._precision_diagonals())
        has_every_pair = (engine.products(diagonals, diagonals) != 0).all((-2, -1))
        last_pivot = constant(engine.cholesky(self.cov)[0][..., -1, -1])
        return engine.xp.where(has_every_pair, 0 * last_pivot, 0)


class _Regression(NamedTuple):
    """Generalised least squares, with each group's covariance held."""

    groups: list[_Group]
    deviance: Float[Array, "*B"]
    root: Float[Array, "*B k+1 k+1"]  # as in `Pass`

    @classmethod
    def of(cls, subjects: Sequence[Subjects], form: Form, reml: bool, theta: Array) -> "_Regression":
        """With Σ VᵀPV = LLᵀ, the deviance is Σ log|Σ_OO| + L_yy² + [2 Σ_j log L_jj], over the design's columns j."""
        engine = engine_of(theta, subjects[0].values)
        xp = engine.xp
        thetas = xp.split(theta, len(subjects), -1)
        groups = [_Group.of(members, form, part) for members, part in zip(subjects, thetas, strict=True)]
        lower, inverse = engine.cholesky(reduce(add, (group.products() for group in groups)))
        pivots = diagonal(lower)
        logdet = sum(group.logdet + group.unless_definite() for group in groups)
        deviance = logdet + pivots[..., -1] ** 2 + 2 * reml * xp.log(pivots[..., :-1]).sum(-1)
        is_outcome = np.arange(pivots.shape[-1]) == pivots.shape[-1] - 1
        return cls(groups, deviance, inverse * xp.where(is_outcome, pivots, 1)[..., None])

    def covs(self) -> Float[Array, "*B G p p"]:
        return namespace(self.root).stack([group.cov for group in self.groups], -3)


def estimate_at(
    subjects: Sequence[Subjects], form: Form, theta: Float[Array, "*B q"]
) -> tuple[Float[Array, "*B k"], Float[Array, "*B G p p"]]:
    """The coefficients and the covariances alone, which cost less than half of a pass."""
    regression = _Regression.of(subjects, form, False, theta)
    return -regression.root[..., -1, :-1], regression.covs()


def evaluate(subjects: Sequence[Subjects], form: Form, reml: bool, theta: Float[Array, "*B q"]) -> Pass:
    """Profiling out β takes 2 b_aᵀΦb_b + [tr(ΦA_aΦA_b)] from the Hessian that holds β fixed."""
    regression = _Regression.of(subjects, form, reml, theta)
    xp = namespace(regression.root)
    groups = regression.groups
    root = regression.root
    solved = [dot(root, flat(group.solved)).reshape(group.solved.shape) for group in groups]
    parts = [_derivatives(form, reml, group, part) for group, part in zip(groups, solved, strict=True)]

    moves = xp.concatenate([_moves(group.slopes, part) for group, part in zip(groups, solved, strict=True)], -3)
    b = moves[..., :-1, -1]
    hessian = _block_diagonal([part.hessian for part in parts]) - 2 * dot(b, b.mT)
    if reml:
        a = flat(moves[..., :-1, :-1])
        hessian = hessian - dot(a, a.mT)
    return Pass(
        deviance=regression.deviance,
        gradient=xp.concatenate([part.gradient for part in parts], -1),
        hessian=hessian,
        fisher=_block_diagonal([part.fisher for part in parts]),
        inflation=xp.stack([group.inflation() for group in groups]).max(0),
        covs=regression.covs(),
        root=root,
        moves=moves,
        solved=solved,
    )


class _Derivatives(NamedTuple):
    gradient: Float[Array, "*B q"]
    hessian: Float[Array, "*B q q"]
    fisher: Float[Array, "*B q q"]


def _derivatives(form: Form, reml: bool, group: _Group, solved: Float[Array, "*B k+1 p n"]) -> _Derivatives:
    """One group's, with β held. With Q = uuᵀ + [ZΦZᵀ] and sums over subjects:

    gradient   Σ ⟨P − Q, S_a⟩
    Fisher     Σ tr(S_a P S_b P)
    Hessian    2 Σ tr(S_a P S_b Q) − Fisher + Σ ⟨P − Q, S_ab⟩
    """
    engine = engine_of(solved)
    p = solved.shape[-2]
    row, column, place = packing(p)
    vectors = engine.xp.moveaxis(solved if reml else solved[..., -1:, :, :], -3, 0)
    whole_q = engine.add_products(vectors[..., :, None, :], vectors[..., None, :, :])
    packed_q = entries(whole_q.reshape(*whole_q.shape[:-3], p * p, -1), row * p + column)
    packed_p = group.subjects.counted(group.precisions)

    in_cov = entries((packed_p - packed_q).sum(-1)[..., None], place)[..., 0]  # the gradient in Σ
    fisher = _traces(group.slopes, group.precisions, packed_p, place)
    with_q = _traces(group.slopes, group.precisions, packed_q, place)
    hessian = 2 * with_q - fisher + form.curvature(group.theta, in_cov)
    return _Derivatives(matvec(group.slopes, flat(in_cov)), hessian, fisher)


def _traces(slopes: Array, packed_p: Array, packed_m: Array, place: np.ndarray) -> Float[Array, "*B q q"]:
    """Σ tr(S_a P S_b M) = vec(S_a)ᵀ (Σ M ⊗ P) vec(S_b), and that sum needs only products of their packed entries."""
    products = flat(engine_of(packed_p).products(packed_m, packed_p))
    index = place[:, None, None, :] * packed_p.shape[-2] + place[None, :, :, None]
    kronecker = entries(products[..., None], index.reshape(place.size, place.size))[..., 0]
    return dot(dot(slopes, kronecker), slopes.mT)


def _moves(slopes: Array, solved: Float[Array, "*B k+1 p n"]) -> Float[Array, "*B q k+1 k+1"]:
    """Σ WᵀS_aW for W = [Z Fᵀ, u]. The sum over subjects comes first, since it is the same for every a."""
    *problems, width, p, n = solved.shape
    engine = engine_of(solved)
    rows = solved.reshape(*problems, width * p, n)
    products = engine.products(rows, rows).reshape(*problems, width, p, width, p)
    by_visits = engine.xp.moveaxis(products, (-3, -1), (-4, -3)).reshape(*problems, p * p, width * width)
    return dot(slopes, by_visits).reshape(*problems, -1, width, width)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    rows = [[block if i == j else 0 * block for j in range(len(blocks))] for i, block in enumerate(blocks)]
    return namespace(*blocks).block(rows)


def floats_needed(n: int, p: int, k: int, q: int) -> float:
    by_subject = 6.0 * n * p * (k + 1) + 4.0 * n * p * p
    sums = 3.0 * (p * (k + 1)) ** 2 + 6.0 * p**4
    return by_subject + sums + 4.0 * q * (k + 1) ** 2 + 12.0 * q * q
