"""What `mlest` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.api.iterative import evaluate
from mvnjax.api.job import Estimate
from mvnjax.api.sample import Sample
from mvnjax.api.summaries import estimate_report
from mvnjax.core.arrays import correlation, standard_deviations
from mvnjax.core.devices import float64_on
from mvnjax.errors import MVNWarning
from mvnjax.plain import plain
from mvnjax.report import Report, Reported


@dataclass(frozen=True, eq=False)
class MVNParams:
    """The bare numbers of a fit. `MVNSolution` describes each."""

    muhat: np.ndarray
    sigmahat: np.ndarray
    loglik: float
    n_iter: int
    converged: bool
    gradient_norm: float | None = None


class Solution(Reported):
    """What the results for one class and for several have in common."""

    def __init__(
        self,
        sample: Sample,
        result: Estimate,
        ridge: float,
        platform: str,
        notes: list[MVNWarning],
        timing: dict[str, float],
    ) -> None:
        self._sample, self._result, self._ridge = sample, result, ridge
        self._platform, self._notes, self._timing = platform, notes, timing

    @property
    def muhat(self) -> np.ndarray:
        """The mean: (p,), or (G, p) with classes."""
        return self._result.mean[0] if self._sample.table.classes is None else self._result.mean

    @property
    def sigmahat(self) -> np.ndarray:
        """The covariance, with divisor n: (p, p), or (G, p, p) if each class has its own."""
        return self._result.cov

    @property
    def standard_deviations(self) -> np.ndarray:
        """The square roots of the variances."""
        return standard_deviations(self.sigmahat)

    @property
    def correlation_matrix(self) -> np.ndarray:
        """The covariance scaled to a unit diagonal."""
        return correlation(self.sigmahat)

    @cached_property
    def _evaluated(self) -> tuple[float, float]:
        with float64_on(self._platform):
            return evaluate(self._sample, self._ridge, self._result.mean, self._result.cov)

    @property
    def loglik(self) -> float:
        """The log likelihood without the 2π term, as in R's mvnmle. It leaves out the ridge."""
        return self._evaluated[0] if self._result.loglik is None else self._result.loglik

    @property
    def loglik_full(self) -> float:
        """The log likelihood with the 2π term, as in lavaan and SciPy."""
        return self.loglik - float(self._sample.counts.sum() * np.log(2 * np.pi) / 2)

    @property
    def gradient_norm(self) -> float:
        """The length of the gradient per row, in whitened coordinates. It has no units."""
        return self._evaluated[1] if self._result.gradient_norm is None else self._result.gradient_norm

    @property
    def _n_parameters(self) -> int:
        return self.muhat.size + self.sigmahat.size // self.p * (self.p + 1) // 2

    @property
    def aic(self) -> float:
        """−2 `loglik` + 2 · parameters."""
        return -2 * self.loglik + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """−2 `loglik` + log(n) · parameters."""
        return -2 * self.loglik + float(np.log(self.n)) * self._n_parameters

    @property
    def n_iter(self) -> int:
        """The solver's iterations; 0 for a closed form."""
        return self._result.n_iter

    @property
    def converged(self) -> bool:
        """Whether the estimate is a maximum, to the tolerance. If not, `warnings` says why."""
        return self._result.status == "converged"

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The column names; 0, 1, 2, … for an array."""
        return self._sample.columns

    @property
    def n(self) -> float:
        """The number of rows with a value, or the sum of their weights."""
        n = self._sample.n
        return round(n) if abs(n - round(n)) <= 1e-12 * n else n

    @property
    def p(self) -> int:
        """The number of columns."""
        return self._sample.p

    @property
    def missing_rate(self) -> float:
        """The share of cells that are missing, in the rows used."""
        return max(0.0, float(1 - self._sample.counts.mean() / self._sample.n))

    @property
    def coverage(self) -> np.ndarray:
        """(p, p): the share of rows that observe each pair of columns."""
        return self._sample.pair_counts / self._sample.n

    @property
    def info(self) -> dict[str, Any]:
        """`algorithm`, `method`, `status`, `n_patterns`, `ridge`, and `condition_number`."""
        return {**self._result.info, "n_patterns": self._sample.n_patterns, "ridge": self._ridge}

    @property
    def trace(self) -> np.ndarray:
        """The log likelihood at each iteration."""
        return self._result.trace

    @property
    def timing(self) -> dict[str, float]:
        """Seconds for the `checks`, for the `solver` (with any compiling), and `total_seconds`."""
        return self._timing

    @property
    def backend_name(self) -> str:
        """`cpu`, `gpu` or `tpu`."""
        return self._platform

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were issued for this result."""
        return tuple(map(str, self._notes))

    @property
    def params(self) -> MVNParams:
        """The bare numbers."""
        return MVNParams(self.muhat, self.sigmahat, self.loglik, self.n_iter, self.converged, self.gradient_norm)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values. A number that is not finite becomes None."""
        names = (
            "muhat sigmahat columns n p loglik loglik_full aic bic converged n_iter missing_rate "
            "standard_deviations correlation_matrix info warnings"
        )
        return plain({name: getattr(self, name) for name in names.split()} | {"backend": self.backend_name})

    def __repr__(self) -> str:
        facts = f"n={self.n}, p={self.p}, algorithm={self.info['algorithm']!r}, converged={self.converged}"
        return f"{type(self).__name__}({facts})"


class MVNSolution(Solution):
    """The result of `mlest`. Arrays are NumPy float64, in the order of `columns`."""

    def _report(self) -> Report:
        return estimate_report(self)
