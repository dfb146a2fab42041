"""What the results of `mlest` and `mlest_grouped` have in common."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.design import rows_like
from mvnjax.data.frames import Labelled
from mvnjax.data.labels import given_or_named
from mvnjax.data.types import GroupsLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.engines.backend import Backend
from mvnjax.errors import ConvergenceWarning, MVNWarning
from mvnjax.inference.clusters import cluster_numbers, kind_of_error
from mvnjax.inference.definite import repaired
from mvnjax.inference.scored import Scored
from mvnjax.likelihood.normal import NormalModel
from mvnjax.models.normal.standard_errors import StandardErrors, check_request, stack, standard_errors
from mvnjax.patterns.relations import is_collinear
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.driver import measure
from mvnjax.solvers.estimate import Estimate, from_texts, texts
from mvnjax.stored.state import State, Stored, public


@public
@dataclass(frozen=True, eq=False)
class MVNParams(Stored):
    """The bare numbers of a fit. `MVNSolution` describes each."""

    muhat: np.ndarray
    sigmahat: np.ndarray
    loglik: float
    n_iter: int
    converged: bool
    gradient_norm: float | None = None


class Fitted(NamedTuple):
    sample: Sample
    estimate: Estimate[NormalModel]

    def state(self) -> State:
        return {"sample": self.sample.state(), "estimate": self.estimate.state()}

    @classmethod
    def from_state(cls, state: State) -> "Fitted":
        return cls(Sample.from_state(state["sample"]), Estimate.from_state(state["estimate"]))


class Solution(Scored, Stored, Reported):
    """An estimate with its sample. Classes with their own covariances are kept as parts that were fitted apart."""

    def __init__(
        self,
        whole: Fitted,
        backend: Backend,
        notes: list[MVNWarning],
        timing: dict[str, float],
        classes: np.ndarray | None = None,
        classes_apart: Sequence[Fitted] = (),
    ) -> None:
        self._sample, self._result = whole
        self._notes = notes
        self._timing = timing
        self._backend = Backend() if self._result.info.get("engine") == "numpy" else backend
        self._classes = classes
        self._parts = list(classes_apart) or [whole]

    def _state(self) -> State:
        return {
            "whole": Fitted(self._sample, self._result).state(),
            "classes_apart": [part.state() for part in self._parts if self.sigmahat.ndim == 3],
            "classes": self._classes,
            "backend": tuple(self._backend),
            "notes": texts(self._notes),
            "timing": self._timing,
        }

    def _restore(self, state: State) -> None:
        whole, *apart = map(Fitted.from_state, [state["whole"], *state["classes_apart"]])
        backend = Backend(*state["backend"])
        notes = from_texts(state["notes"])
        Solution.__init__(self, whole, backend, notes, state["timing"], state["classes"], apart)

    @property
    def muhat(self) -> np.ndarray:
        """The mean: (p,), or (G, p) with classes."""
        means = self._result.parameters.mean
        return means[0] if self._sample.table.classes is None else means

    @property
    def sigmahat(self) -> np.ndarray:
        """The covariance, with divisor n: (p, p), or (G, p, p) if each class has its own. It is NaN if ν ≤ 2."""
        return self._result.parameters.cov

    @property
    def scatter(self) -> np.ndarray:
        """The t's matrix: `sigmahat` times (ν − 2) / ν, which exists for any ν. For the normal it is `sigmahat`."""
        return self._result.parameters.scatter

    @property
    def nu(self) -> float:
        """The degrees of freedom of the t; infinite for the normal."""
        return float(self._result.parameters.nu)

    @property
    def ridge(self) -> float:
        """The number of prior rows, also if it was chosen."""
        return float(self._result.model.ridge)

    @property
    def standard_deviations(self) -> np.ndarray:
        """The square roots of the variances."""
        return standard_deviations(self.sigmahat)

    @property
    def correlation_matrix(self) -> np.ndarray:
        """The covariance scaled to a unit diagonal."""
        return correlation(self.scatter)

    def _observed_correlations(self) -> np.ndarray:
        """For reports and pictures: NaN for a pair that no row observes."""
        matrix = np.array(self.correlation_matrix)
        for part, correlations in zip(self._parts, matrix.reshape(-1, self.p, self.p), strict=True):
            i, j = part.sample.unseen_pairs().T
            correlations[i, j] = correlations[j, i] = np.nan
        return matrix

    @property
    def is_positive_definite(self) -> bool:
        """Whether the covariance is positive definite. DPER's often is not."""
        return self._result.info["positive_definite"]

    def nearest_positive_definite(self) -> np.ndarray:
        """The nearest positive definite covariance, in the Frobenius norm on the correlation scale."""
        return self.sigmahat if self.nu <= 2 else repaired(self.sigmahat, self._sample.variances, nearest=True)

    def _measured(self, name: str) -> list[float]:
        """Each part's `loglik` or `gradient_norm`. One that its algorithm did not need is found now."""
        for sample, result in self._parts:
            if getattr(result, name) is not None:
                continue
            if result.info["positive_definite"]:
                with self._backend.running() as engine:
                    found = measure(engine, sample, result.model, result.parameters)
                setattr(result, name, found[name == "gradient_norm"])
            else:
                setattr(result, name, np.nan)
                if name == "loglik":
                    self._warn("The log likelihood is NaN, because the covariance is not positive definite.")
        return [getattr(result, name) for _, result in self._parts]

    def _warn(self, text: str, kind: type[MVNWarning] = MVNWarning) -> None:
        self._notes += [] if text in self.warnings else [kind(text)]
        issue([kind(text)])

    @property
    def loglik(self) -> float:
        """The log likelihood without the 2π term, as in R's mvnmle. It leaves out the ridge.

        For DPER it is computed when read, and is NaN if the covariance is not positive definite.
        """
        return sum(self._measured("loglik"))

    @property
    def gradient_norm(self) -> float:
        """The length of the gradient per row, in whitened coordinates. It has no units."""
        return float(np.linalg.norm(self._measured("gradient_norm")))

    def _sizes(self) -> tuple[float, float, int]:
        n_parameters = self.muhat.size + self.scatter.size // self.p * (self.p + 1) // 2
        return self._sample.n, self._sample.counts.sum(), n_parameters + self._result.model.n_tail_parameters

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
        """How the estimate came about.

        `algorithm`, `method`, `engine`, `status`, `n_patterns`, `ridge`, the `condition_number` of the correlations,
        `positive_definite` and `joint_maximum`. For `nlm` also `stop_code`, `message`, `gradient`,
        `loglik_below_maximum`, and `hessian` if it was asked for.
        """
        joint = self.converged and self._result.seeks_maximum
        more = {"joint_maximum": joint, "n_patterns": self._sample.n_patterns, "ridge": self.ridge}
        return self._result.info | more | {"engine": self._backend.engine}

    @property
    def trace(self) -> np.ndarray:
        """The log likelihood at each iteration. It is unpenalised, so with a ridge it can fall."""
        return self._result.trace

    @property
    def timing(self) -> dict[str, float]:
        """Seconds for the `checks`, for the `solver` (with any compiling), and `total_seconds`."""
        return self._timing

    @property
    def backend_name(self) -> str:
        """Where the estimate was computed: `cpu`, `gpu` or `tpu`."""
        return self._backend.platform

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were issued for this result."""
        return tuple(map(str, self._notes))

    @property
    def params(self) -> MVNParams:
        """The bare numbers."""
        return MVNParams(self.muhat, self.sigmahat, self.loglik, self.n_iter, self.converged, self.gradient_norm)

    def standard_errors(self, kind: str = "observed", *, cluster: GroupsLike | None = None) -> StandardErrors:
        """Standard errors of the mean, covariance and correlations.

        Under a ridge they include the prior. The estimate is then shrunk, and its intervals cover too seldom.

        Args:
            kind: `observed` (valid if cells are missing at random), `expected` (only if they are
                missing completely at random), `sandwich` (also for data that are not normal) or `survey`
                (the sandwich for `weights` that are sampling weights, whatever their scale).
            cluster: A label for each row of the fitted table, if rows with one label are not independent. The errors
                are then the sandwich over whole clusters, and need some dozens of those.
        """
        return self._errors(kind, cluster)

    def _errors(self, kind: str, cluster: Any = None, at_limit: bool = False) -> StandardErrors:
        """Collinear columns give NaN, unless the errors are asked for `at_limit`."""
        kind = kind_of_error(kind, cluster is not None)
        check_request(kind, self._sample, self._result)
        at_limit = (
            at_limit
            and bool(self._result.limit)
            and not self._sample.is_too_wide
            and is_collinear(self._sample, self.scatter)
        )
        if not self.converged and not at_limit:
            self._warn("The fit did not converge, so its standard errors cannot be trusted.", ConvergenceWarning)
        with self._backend.running() as engine:
            each = zip(self._parts, self._measured("gradient_norm"), self._clusters_by_part(cluster), strict=True)
            parts = [standard_errors(engine, kind, *part, slope, at_limit, clusters) for part, slope, clusters in each]
        return parts[0] if self.sigmahat.ndim == 2 else stack(parts)

    def _clusters_by_part(self, cluster: Any) -> list[np.ndarray | None]:
        if cluster is None:
            return [None] * len(self._parts)
        sample = self._sample
        rows = sample.require_rows("cluster=")
        labels = given_or_named(rows.source if rows.has_names else rows.values, cluster, len(rows.values), "cluster")
        clusters, notes = cluster_numbers(sample, labels)
        issue(notes)
        if self.sigmahat.ndim == 2:
            return [clusters]
        has_value = ~np.isnan(sample.table.values).all(1)
        members = (sample.table.classes == number for number in range(sample.n_classes))
        return [
            np.unique(clusters[rows & has_value]).searchsorted(clusters[rows]) * has_value[rows] for rows in members
        ]

    def summary(self, se: bool | str = False) -> str:
        """The result as plain text. `se` adds standard errors: True for the observed ones, or their kind."""
        return self._report(self.standard_errors("observed" if se is True else se) if se else None).text()

    def _report(self, errors: StandardErrors | None = None) -> Report:
        raise NotImplementedError

    def _rows_like(self, data: Any, task: str) -> Labelled:
        """New rows with this fit's columns, by name if both have names; or the fitted rows for None."""
        fitted = self._sample.rows
        if data is None:
            return self._sample.require_rows(task)
        by_name = fitted.has_names if fitted else self.columns != tuple(range(self.p))
        return rows_like(data, self.columns, by_name)

    def _usable_cov(self) -> np.ndarray:
        if self.is_positive_definite:
            return self.scatter
        self._warn(
            "The covariance is not positive definite, so it was repaired for this result by raising its "
            "smallest eigenvalues. Fitting with algorithm='em' and ridge= avoids that."
        )
        return repaired(self.scatter, self._sample.variances, nearest=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values. A number that is not finite becomes None."""
        names = (
            "muhat sigmahat columns n p loglik loglik_full aic bic converged n_iter missing_rate "
            "standard_deviations correlation_matrix info warnings nu scatter ridge"
        )
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {"backend": self.backend_name, "family": self._result.model.name}
        )

    def __repr__(self) -> str:
        facts = f"n={self.n}, p={self.p}, algorithm={self.info['algorithm']!r}, converged={self.converged}"
        return f"{type(self).__name__}({facts})"
