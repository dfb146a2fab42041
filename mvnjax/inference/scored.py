"""The measures of fit that follow from a log likelihood."""

import numpy as np


class Scored:
    """The measures of fit that follow from a log likelihood."""

    @property
    def loglik(self) -> float:
        raise NotImplementedError

    def _sizes(self) -> tuple[float, float, int]:
        """The weight of the rows, that of the observed cells, and the number of parameters."""
        raise NotImplementedError

    @property
    def n(self) -> float:
        """The number of rows with a value, or the sum of their weights."""
        n = self._sizes()[0]
        return round(n) if abs(n - round(n)) <= 1e-12 * n else n

    @property
    def loglik_full(self) -> float:
        """The log likelihood with the 2π term, as in lavaan and SciPy."""
        return self.loglik - float(self._sizes()[1] * np.log(2 * np.pi) / 2)

    @property
    def aic(self) -> float:
        """−2 `loglik` + 2 · parameters."""
        return -2 * self.loglik + 2 * self._sizes()[2]

    @property
    def bic(self) -> float:
        """−2 `loglik` + log(n) · parameters."""
        return -2 * self.loglik + float(np.log(self.n)) * self._sizes()[2]

    def _fit_facts(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.loglik:.6f} ({self.loglik_full:.6f} with the normalising constant)",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }


def rows_and_weight(n_rows: int | None, weight: float) -> str:
    """The rows, and the sum of their weights if that is another number."""
    if n_rows is None or abs(n_rows - weight) < 1e-9 * weight:
        return amount(weight)
    return f"{n_rows:,}, with weights that sum to {amount(weight)}"


def amount(weight: float) -> str:
    """A count of rows, or a sum of weights without its last digits."""
    return f"{weight:,.0f}" if weight >= 1000 else f"{weight:.4g}"
