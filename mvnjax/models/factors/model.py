"""The factor model's objective on the standardised scale, in the form that the accelerated EM reads.

EM regresses each column on the scores and a constant, over the rows that observe it. Then it folds the scores' own
mean and covariance into μ and W: the parameter expansion of Liu, Rubin and Wu (1998).
"""

from collections.abc import Callable
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np

from mvnjax.display.wording import counted, named
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, constant, dot, indicator, inner, magnitude, namespace, norm, outer, ratio
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import static
from mvnjax.engines.types import Array, Bool, Float, Number, Truth
from mvnjax.errors import ValidationError
from mvnjax.likelihood.causes import Account
from mvnjax.likelihood.model import Chart, Maximum, Model, Move, Problem
from mvnjax.likelihood.scores import ColumnTerms, Scores, packed_products
from mvnjax.likelihood.status import Status, first_that_holds
from mvnjax.models.factors.counting import identifies, linked_columns
from mvnjax.models.factors.rotation import signs
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.models.factors.start import principal_start, with_missed_factor
from mvnjax.patterns.build import Reading
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.sample import Sample

LEAST_NOISE = 0.005  # of a column's observed variance, as in R's factanal
_LEAST_RATIO = 1e-3  # of a noise variance to the one before it; rounding can make a mean square negative
_CLEAR_GAIN = 10  # rounding errors of the objective


class FactorParameters(NamedTuple):
    coefficients: Float[Array, "k+1 p"]  # the rows of Wᵀ, and then μ
    noise: Float[Array, " p"]  # ψ, as a multiple of the problem's `noise_unit`


class FactorPoint(NamedTuple):
    """The objective at one set of parameters, and EM's step from there.

    A whitened move (a, s, t) has unit curvature if the scores are known. With G_j = LLᵀ the expected squares of
    (z, 1) per row, column j's coefficients move by √ψ_j L⁻ᵀa_j and log ψ_j by t_j √(2 / share_j). Of s, the last row
    is the scores' mean, and the others times √2 are their covariance less I.
    """

    coefficients: Float[Array, "k+1 p"]
    noise: Float[Array, " p"]
    whiten: Float[Array, "k+1 k+1 p"]  # L⁻¹
    is_held: Bool[Array, " p"]  # the noise is on its bound, and would fall
    descent: Move
    objective: Float[Array, ""]  # minus the log likelihood, per row
    loglik: Float[Array, ""]
    inflation: Float[Array, ""]  # the largest variance of a column over that of its noise

    def gradient_norm(self) -> Float[Array, ""]:
        return norm(self.descent)


class FactorModel(Model, Account):
    """k factors. Constant and empty columns are set aside, as if they were never observed."""

    k: int = static()
    has_equal_noise: bool = static()

    name: ClassVar[str] = "factors"
    remedy: ClassVar[str] = "Take fewer factors."
    estimate_type: ClassVar[type] = FactorDistribution

    @property
    def reading(self) -> Reading:
        return Reading(needs_rows=True, by_pattern=False)

    def problem(self, blocks: PatternBlocks) -> "FactorProblem":
        rows = blocks.rows()
        columns = blocks.columns
        varies = columns.variances > 0
        present = indicator(rows.observed & varies, blocks.dtype)
        weights = namespace(rows.values, rows.weights).where(present.any(1), rows.weights, 0)
        used = indicator(weights > 0, blocks.dtype)
        sizes = used.sum(), indicator(varies, blocks.dtype).sum(), dot(used, present).sum()
        is_unidentified = ~identifies(self.k, *sizes, self.has_equal_noise)
        fault = first_that_holds(
            (~columns.valid, Status.invalid_input),
            (is_unidentified & (columns.counts == 0).any(), Status.empty_column),
            (is_unidentified & ~varies.all(), Status.constant_column),
            (is_unidentified, Status.singular),
            otherwise=Status.running,
        )
        weight = choose(varies.any(), weights.sum(), 1)
        return FactorProblem(self, blocks, weight, 1.0, np.False_, fault, present, weights)

    def unidentified(self, sample: Sample) -> str:
        linked = linked_columns(~sample.runs.missing[:, sample.varies], needed := max(self.k, 1))
        if linked.all():
            return ""
        names = list(compress(sample.columns, sample.varies))
        return (
            f"Too few of the other columns are observed together with {named(compress(names, ~linked))} to link them: "
            f"it takes {counted(needed, 'column')} in common. The signs or the rotation of their loadings may be "
            "arbitrary, and with them their covariances with the others and any cell filled from those. Fit each set "
            "alone, or add rows that observe both."
        )

    def why_singular(self, sample: Sample, parameters: FactorDistribution) -> str:
        return (
            f"The fit of {counted(self.k, 'factor')} did not converge. The noise tends to 0, so the likelihood has no "
            "maximum: the factors fit every cell, or the columns' units differ widely. Take fewer factors, or "
            "noise='diagonal'."
        )

    def doubts(self, sample: Sample, parameters: FactorDistribution) -> list[str]:
        is_low = (parameters.noise > 0) & (parameters.noise <= LEAST_NOISE * (1 + 1e-9) * sample.variances)
        if self.has_equal_noise or not is_low.any():
            return []
        return [
            f"The noise variance of {counted(is_low.sum(), 'column')} is on its lower bound, {LEAST_NOISE} of the "
            f"observed variance (a Heywood case): {named(compress(sample.columns, is_low))}. In spectra that is usual. "
            "Otherwise try fewer factors, or look for near copies among the columns."
        ]


class FactorProblem(Problem):
    model: FactorModel
    present: Float[Array, "n p"]  # 1 or 0
    weights: Float[Array, " n"]

    has_saddles: ClassVar[bool] = True

    @property
    def values(self) -> Float[Array, "n p"]:
        """0 where missing."""
        return self.rows().values

    @property
    def k(self) -> int:
        return self.model.k

    @property
    def has_equal_noise(self) -> bool:
        return self.model.has_equal_noise

    @property
    def move_size(self) -> int:
        return (self.k + 1) * (self.p + self.k) + self.p

    @property
    def varies(self) -> Bool[Array, " p"]:
        return self.columns.variances > 0

    @property
    def share(self) -> Float[Array, " p"]:
        """The part of the rows' weight that observes each column."""
        return self.columns.counts[0] * self.varies / self.weight

    @property
    def noise_unit(self) -> Float[Array, " p"]:
        """The observed variance; or for equal noise one variance in the data's own units."""
        if not self.has_equal_noise:
            return choose(self.varies, self.columns.variances, 1)
        squares = self.columns.scale**2
        return choose(self.varies, (squares * self.varies).max() / squares, 1)

    def pass_cost(self) -> float:
        return (self.k + 2) ** 2 * (self.values.size / 10 + 10 * sum(self.values.shape))

    def standardised(self, given: FactorDistribution) -> FactorParameters:
        xp = namespace(*given)
        columns = self.columns
        coefficients = xp.vstack([given.loadings.T, given.mean - columns.center]) / columns.scale
        noise = given.noise / columns.scale**2 / self.noise_unit
        return FactorParameters(xp.where(self.varies, coefficients, 0), xp.where(self.varies, noise, noise.max()))

    def start(self, given: FactorParameters | None, tol: Number) -> FactorParameters:
        return given or FactorParameters(*principal_start(self, LEAST_NOISE))

    def unevaluated(self, parameters: FactorParameters) -> FactorPoint:
        xp = namespace(*parameters)
        noise = parameters.noise
        zero = 0 * noise[0]
        whiten = xp.zeros((self.k + 1, self.k + 1, self.p), self.dtype)
        descent = xp.zeros(self.move_size, self.dtype)
        return FactorPoint(*parameters, whiten, noise < 0, descent, zero + np.inf, zero - np.inf, zero + 1)

    def objective(self, coefficients: Array, noise: Array) -> tuple[Float[Array, ""], Scores]:
        """Minus the log likelihood per row. The terms under Ψ alone need only each column's mean and variance."""
        columns = self.columns
        psi = noise * self.noise_unit
        scores = ColumnTerms.of(coefficients, psi).scores(self.values, self.present)
        squares = columns.variances + (columns.means[0] - coefficients[-1]) ** 2
        independent = inner(self.share, namespace(psi).log(psi) + squares / psi)
        return (independent + inner(self.weights, scores.deviance) / self.weight) / 2, scores

    def evaluate(self, coefficients: Array, noise: Array) -> FactorPoint:
        """One pass. With c_j the mean of y_j (z, 1), the regression has the coefficients L⁻ᵀu, where u = L⁻¹c_j."""
        engine = engine_of(coefficients, self.values)
        k = self.k
        psi = noise * self.noise_unit
        xp = engine.xp
        row, column, place = packing(k + 1)
        objective, scores = self.objective(coefficients, noise)

        shares = self.weights / self.weight
        regressors = xp.concatenate([scores.mean, xp.ones_like(shares)[None]])
        squares = packed_products(regressors, regressors)
        squares += xp.concatenate([scores.cov, xp.zeros_like(regressors)])
        squares *= shares
        gram = dot(squares, self.present)
        gram += (row == column)[:, None] & ~self.varies
        whiten = engine.inverse_factors(gram, k + 1)

        def from_sums() -> tuple[Array, Array, Array]:
            cross = dot(regressors * shares, self.values) * self.varies
            explained = _each_times(whiten, cross)
            total = self.columns.variances + self.columns.means[0] ** 2
            left = total - ratio(engine.add_products(explained, explained), self.share)
            return objective, _each_times(whiten, cross - _packed_times(gram, coefficients)), left

        def from_residuals() -> tuple[Array, Array, Array]:
            """The same, with no difference of large sums to lose the digits of a tiny noise."""
            residuals = (self.values - dot(regressors.T, coefficients)) * self.present
            doubt = _packed_times(dot(scores.cov * shares, self.present), coefficients[:k])
            gain = _each_times(whiten, dot(regressors * shares, residuals) - xp.vstack([doubt, 0 * psi]))
            errors = dot(shares, residuals**2)
            left = errors + engine.add_products(doubt, coefficients[:k]) - engine.add_products(gain, gain)
            by_row = scores.logdet + engine.add_products(scores.mean, scores.mean)
            deviance = (self.share * xp.log(psi) + errors / psi).sum() + inner(shares, by_row)
            return deviance / 2, gain, ratio(left, self.share)

        inflation = xp.maximum((self.columns.variances / psi).max(), 1)
        if self.has_equal_noise:
            is_tiny = engine.largest(inflation > np.finfo(self.dtype).eps ** -0.4)
            objective, gain, left = engine.switch(is_tiny, [from_sums, from_residuals])
        else:  # its bound keeps diagonal noise from being tiny, but float32 has no digits to spare
            objective, gain, left = from_residuals() if self.dtype == np.float32 else from_sums()
        by_noise, is_held = self._noise_step(noise, left / psi)

        moments = engine.take(squares.sum(1), place)[:, :k] - np.eye(k + 1, k, dtype=self.dtype)
        by_scores = xp.concatenate([moments[:k] / 2**0.5, moments[k:]])
        descent = _joined(gain / psi**0.5, by_scores, by_noise)
        loglik = -objective * self.weight
        return FactorPoint(coefficients, noise, whiten, is_held, descent, objective, loglik, inflation)

    def _noise_step(self, noise: Array, wanted: Array) -> tuple[Array, Array]:
        """The t that multiplies each noise variance as `wanted`, or takes it to its bound; and which stay there."""
        xp = namespace(noise, wanted)
        wanted = xp.maximum(self.pooled(wanted), _LEAST_RATIO)
        least = self._least_noise / noise
        is_held = (least >= 1) & (wanted <= 1) & self.varies
        return xp.log(xp.maximum(wanted, least)) * (self.share / 2) ** 0.5, is_held

    @property
    def _least_noise(self) -> float:
        return 0.0 if self.has_equal_noise else LEAST_NOISE

    def pooled(self, by_column: Array) -> Array:
        """For equal noise, the mean over all observed cells."""
        if not self.has_equal_noise:
            return by_column
        return ratio(inner(self.share, by_column), self.share.sum()) + 0 * self.share

    def em_step(self, point: FactorPoint) -> Move:
        return point.descent

    def preconditioner(self, point: FactorPoint) -> Callable[[Move], Move]:
        """A column with the leverage h on the scores shows only the share (1 − h)² of its noise's information."""
        if self.has_equal_noise:
            return lambda move: move
        engine = engine_of(*point)
        loadings = point.coefficients[:-1] * (self.share / (point.noise * self.noise_unit)) ** 0.5
        whiten = engine.cholesky(dot(loadings, loadings.T) + np.eye(self.k, dtype=self.dtype))[1]
        leverage = (dot(whiten, loadings) ** 2).sum(0)
        lengthening = choose(point.is_held, 1, (1 - leverage) ** -2)
        return lambda move: engine.xp.concatenate([move[: -self.p], move[-self.p :] * lengthening])

    def split(self, move: Move) -> tuple[Float[Array, "k+1 p"], Float[Array, "k+1 k"], Float[Array, " p"]]:
        """The (a, s, t) of a move."""
        size = (self.k + 1) * self.p
        return move[:size].reshape(-1, self.p), move[size : -self.p].reshape(-1, self.k), move[-self.p :]

    def after(self, point: FactorPoint, move: Move) -> FactorParameters:
        """The scores' covariance is CCᵀ, with the mean m. To make them standard, W becomes WC and μ gains Wm."""
        engine = engine_of(*point, move)
        k = self.k
        by_coefficients, by_scores, by_noise = self.split(move)
        xp = engine.xp
        sd = (point.noise * self.noise_unit) ** 0.5 * self.varies
        coefficients = point.coefficients + sd * _each_times(point.whiten.swapaxes(0, 1), by_coefficients)
        loadings = coefficients[:k]
        shift = by_scores[k]
        excess = (by_scores[:k] + by_scores[:k].T) / 2**0.5
        root = engine.cholesky(np.eye(k, dtype=self.dtype) + excess - outer(shift))[0]
        coefficients = xp.concatenate([dot(root.T, loadings), (coefficients[k] + dot(shift, loadings))[None]])

        growth = self.pooled(ratio(by_noise * self.varies, (self.share / 2) ** 0.5))
        noise = point.noise * xp.exp(growth)
        is_bound = point.is_held | (noise < self._least_noise * (1 + 4 * np.finfo(self.dtype).eps))
        return FactorParameters(coefficients, xp.where(is_bound, self._least_noise, noise))

    def largest_move(self, point: FactorPoint) -> Float[Array, ""]:
        ahead = self.after(point, point.descent)
        point = constant(point)
        by_noise = magnitude(ahead.noise - point.noise) * self.noise_unit * self.varies
        return namespace(by_noise).maximum(magnitude(ahead.coefficients - point.coefficients).max(), by_noise.max())

    def way_out(self, point: FactorPoint) -> tuple[Truth, FactorParameters]:
        """A factor has no slope where its loadings have shrunk to 0. It is a saddle if reviving them gains."""
        engine = engine_of(*point)
        psi = point.noise * self.noise_unit
        trials = with_missed_factor(self, point.coefficients, psi)
        objectives = engine.stack(2, lambda j: self.objective(engine.row_of(trials, j), point.noise)[0])
        objectives = engine.xp.where(objectives == objectives, objectives, np.inf)
        margin = _CLEAR_GAIN * np.finfo(self.dtype).eps * self.p * point.inflation
        best = FactorParameters(engine.row_of(trials, objectives.argmin()), point.noise)
        return objectives.min() < point.objective - margin, best

    def maximum(self, point: FactorPoint) -> Maximum:
        return Maximum(FactorParameters(point.coefficients, point.noise), point.loglik)

    def chart(self, top: Maximum, converged: Bool[Array, ""]) -> Chart:
        from mvnjax.models.factors.chart import FactorChart

        return FactorChart(top, self, converged)

    def in_units(self, top: Maximum) -> FactorDistribution:
        """WᵀΨ⁻¹W is diagonal and falling, and each factor's largest loading is positive: in standard deviations, unless
        the noise is equal. A column that does not vary has no loadings and no noise, and an empty one the mean NaN."""
        coefficients, noise = top.parameters
        engine = engine_of(coefficients)
        columns = self.columns
        psi = noise * self.noise_unit
        loadings = coefficients[:-1]
        mean = coefficients[-1]
        loadings = dot(loadings.T, engine.eigh(dot(loadings / psi, loadings.T))[1])
        units = self.noise_unit if self.has_equal_noise else (loadings**2).sum(1) + psi
        loadings = loadings * signs(loadings / units[:, None] ** 0.5) * columns.scale[:, None]
        mean = columns.center + columns.scale * engine.xp.where(self.varies, mean, columns.means[0])
        mean = engine.xp.where(columns.counts[0] > 0, mean, np.nan)
        return FactorDistribution(mean, loadings, psi * columns.scale**2 * self.varies)  # type: ignore[arg-type]


def _packed_times(triangles: Float[Array, "entries p"], vectors: Float[Array, "i p"]) -> Float[Array, "i p"]:
    engine = engine_of(triangles, vectors)
    lines = packing(len(vectors)).place
    return engine.xp.stack([engine.add_products(engine.take(triangles, line), vectors) for line in lines])


def has_equal_noise(noise: str) -> bool:
    if not isinstance(noise, str) or noise not in ("diagonal", "equal"):
        raise ValidationError(f"noise must be 'diagonal' (factor analysis) or 'equal' (PCA), but got {noise!r}.")
    return noise == "equal"


def _joined(*parts: Array) -> Move:
    return namespace(*parts).concatenate([part.ravel() for part in parts])


def _each_times(matrices: Float[Array, "i j p"], vectors: Float[Array, "j p"]) -> Float[Array, "i p"]:
    return engine_of(matrices, vectors).add_products(matrices.swapaxes(0, 1), vectors[:, None])
