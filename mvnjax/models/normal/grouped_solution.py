"""What `mlest_grouped` returns."""

from typing import Any

import numpy as np

from mvnjax.data.refill import refill
from mvnjax.data.types import SameKind, TableLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Report
from mvnjax.inference.classes import log_probabilities
from mvnjax.likelihood.rows import Conditioner
from mvnjax.models.normal.base import Solution
from mvnjax.models.normal.standard_errors import StandardErrors
from mvnjax.models.normal.summaries import grouped_report
from mvnjax.stored.state import public


@public
class GroupedSolution(Solution):
    """The result of `mlest_grouped`, and a classifier for rows with missing cells."""

    @property
    def classes(self) -> np.ndarray:
        """The labels in sorted order, which is the order of every axis of length G."""
        assert self._classes is not None
        return self._classes

    @property
    def priors(self) -> np.ndarray:
        """Each class's share of the rows."""
        return self._sample.class_weights / self._sample.n

    @property
    def equal_cov(self) -> bool:
        """Whether the classes share one covariance."""
        return self.sigmahat.ndim == 2

    def predict_log_proba(self, x: TableLike) -> np.ndarray:
        """(n, G): the log probability of each class, given each row's observed cells."""
        return self._log_probabilities(self._rows_like(x, "Predicting").values, self._usable_cov())

    def predict_proba(self, x: TableLike) -> np.ndarray:
        """(n, G): the probability of each class. A row with no value gets the priors.

        Named columns are matched by name. A covariance that is not positive definite is repaired,
        with a warning.
        """
        return np.exp(self.predict_log_proba(x))

    def predict(self, x: TableLike) -> np.ndarray:
        """(n,): the most probable class of each row."""
        return self.classes[self.predict_log_proba(x).argmax(1)]

    def impute(self, data: TableLike | None = None) -> SameKind:
        """A table with expectations in its missing cells, of the same kind as it came.

        The fitted rows (`data=None`) use their own class. New rows average over the classes by their
        probabilities.
        """
        table = self._rows_like(data, "Imputing the fitted rows")
        cov = self._usable_cov()
        x = table.values
        filled = np.zeros_like(table.values)
        fitted_classes = self._sample.row_classes
        shares = np.eye(len(self.classes))[fitted_classes] if data is None else np.exp(self._log_probabilities(x, cov))
        with self._backend.running() as engine:
            for g, mean in enumerate(self.muhat):
                if (used := shares[:, g] > 0).any():
                    terms = Conditioner.of(engine, x[used]).terms(mean, cov if self.equal_cov else cov[g], x[used])
                    filled[used] += shares[used, g, None] * terms.filled
        return refill(table, np.where(np.isnan(x), filled, x))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values. A number that is not finite becomes None."""
        return super().to_dict() | plain({"classes": self.classes, "priors": self.priors, "equal_cov": self.equal_cov})

    def _log_probabilities(self, x: np.ndarray, cov: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.empty((0, len(self.classes)))
        with self._backend.running() as engine:
            return np.array(log_probabilities(Conditioner.of(engine, x), self.muhat, cov, self.priors, x))

    def _report(self, errors: StandardErrors | None = None) -> Report:
        return grouped_report(self, self.classes.tolist(), self.priors, errors)
