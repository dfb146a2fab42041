"""The likelihood pass with its results kept row by row."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import constant, correlation, dot, namespace, on_host, standard_deviations
from mvnjax.engines.types import Array, Bool, Float, Number
from mvnjax.likelihood.conditioning import by_problem, condition
from mvnjax.likelihood.factored import Normal, factor, factor_any
from mvnjax.likelihood.given import is_semidefinite
from mvnjax.likelihood.t_density import log_densities
from mvnjax.patterns.build import FLOAT64
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.placement import place
from mvnjax.patterns.pooled import PooledStack
from mvnjax.patterns.stack import Arrays, Block, Placement, Stack


class RowTerms(NamedTuple):
    """What each row looks like given its observed cells, in the data's own units."""

    filled: Float[Array, "n p"]  # observed cells as they were, expectations elsewhere
    distance: Float[Array, " n"]  # r_Oᵀ Σ_OO⁻¹ r_O
    logdet: Float[Array, " n"]  # log|Σ_OO|; NaN if Σ is not positive definite
    variance: Float[Array, "n p"] | None = None  # conditional; 0 for observed cells


class Conditioner:
    """Conditions the rows of any table that has these cells observed. Results are NumPy arrays unless traced."""

    def __init__(
        self, engine: Engine, observed: Bool[Array, "n p"], placement: Placement, dtype: np.dtype = FLOAT64
    ) -> None:
        self._engine = engine
        self._observed = observed
        self._placement = placement
        self.dtype = dtype
        self._places = placement.places()

    @classmethod
    def of(cls, engine: Engine, x: np.ndarray, both_sides: bool = True) -> "Conditioner":
        """For a table on the host, with NaN for missing cells. Variances are quicker without `both_sides`."""
        observed = ~np.isnan(x)
        return cls(engine, observed, place(engine, observed, both_sides=both_sides))

    def terms(self, mean: Array, cov: Array, x: Array, variances: bool = False) -> RowTerms:
        """`mean` is (p,), or (n, p) with one for each row."""
        sd = constant(standard_deviations(cov))
        sd = namespace(sd).where(sd > 0, sd, 1)
        terms = self._engine.compile(_terms, ("variances",))(cov, sd, self._stack(x, mean, sd), variances=variances)
        residual, distance, logdet, *variance = map(self._by_row, terms)
        filled = namespace(self._observed, residual, x, mean).where(self._observed, x, mean + residual)
        return RowTerms(filled.astype(self.dtype, copy=False), distance, logdet, *variance)

    def counts(self) -> Float[Array, " n"]:
        """Of each row's observed cells."""
        return self._observed.sum(1).astype(self.dtype)

    def log_densities(self, mean: Array, cov: Array, x: Array, nu: Number | None = None) -> Float[Array, " n"]:
        """Of each row's observed cells. With `nu` it is the t's, and `cov` is its scatter."""
        terms = self.terms(mean, cov, x)
        return log_densities(terms.distance, terms.logdet, self.counts(), len(cov), nu)

    def drawn(self, mean: Array, cov: Array, x: Array, normals: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """`x` with its missing cells drawn, from standard normal numbers.

        This is Matheron's rule: an unconditional draw, corrected to agree with the observed cells.
        """
        lower = engine_of(cov).cholesky(correlation((cov + cov.T) / 2))[0]
        return self.terms(mean + dot(normals, lower.T) * standard_deviations(cov), cov, x).filled

    def deviances(self, means: Array, covs: Array, x: Array) -> Float[Array, "n G"]:
        """−2 log density of each row under each class, without the 2π term. `covs` is (p, p) or (G, p, p)."""
        center = constant(means.mean(0))
        sd = constant(standard_deviations(covs).reshape(-1, x.shape[1]).mean(0))
        stack = self._stack(x, center, sd)
        return self._by_row(self._engine.compile(_deviances)((means - center) / sd, covs, sd, stack))

    def _stack(self, x: Array, center: Array, sd: Array) -> Stack:
        values = namespace(self._observed, x, center).where(self._observed, x - center, 0) / sd
        n = len(x)
        dtype = self.dtype
        rows = Rows(values.astype(dtype, copy=False), self._observed, np.ones(n, dtype), np.zeros(n, np.int32))
        return self._placement.fill(rows)

    def _by_row(self, term: Array) -> Array:
        return (self._engine.to_host(term) if on_host(term) else term)[self._places]


def filled_stack(
    mean: Float[np.ndarray, "B 1 p"],
    cov: Float[np.ndarray, "B p p"],
    x: Float[np.ndarray, "B n p"],
    observed: np.ndarray,
) -> Float[np.ndarray, "B n p"]:
    """Many tables with expectations in their holes, each under its own normal."""
    sd = standard_deviations(cov)[:, None]
    has_value = observed.any(-1)
    rows = Rows(
        np.where(observed, (x - mean) / sd, 0), observed, has_value.astype(float), np.zeros(has_value.shape, int)
    )
    stack = PooledStack.of(rows)
    given = condition(factor(0 * mean, correlation(cov)), stack.block, (stack.kernel,), "nothing", distances=False)
    return np.where(observed, x, by_problem(given.residual, (len(x),)).mT * sd + mean)


def _terms(cov: Array, sd: Array, stack: Stack, variances: bool, mean: Array | None = None) -> Arrays:
    """The blocks and the mean are in units of `sd`."""
    xp = namespace(cov)
    flaw = xp.where(is_semidefinite(((cov + cov.T) / 2)[None])[0], 0, np.nan).astype(sd.dtype)
    cov = (cov + cov.T) / 2 / sd / sd[:, None]

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        given = condition(normal, block, kernels, "variances" if variances else "nothing")
        residual = given.residual.transpose(1, 2, 0) * sd + flaw
        logdet = given.logdet + 2 * (block.observed.T * xp.log(sd)).sum(1) + flaw
        variance = [] if given.cov is None else [xp.broadcast_to(given.cov.T * sd**2, residual.shape)]
        return residual, given.distance, xp.broadcast_to(logdet, given.distance.shape), *variance

    mean = xp.zeros_like(sd) if mean is None else mean
    return stack.each(term, factor_any(mean[None], cov))


def _deviances(means: Array, covs: Array, sd: Array, stack: Stack) -> Array:
    def deviance(g: Array) -> Array:
        _, distance, logdet = _terms(covs if covs.ndim == 2 else covs[g], sd, stack, False, means[g])
        return distance + logdet

    return engine_of(covs).stack(len(means), deviance).T
