"""The test of one path model within another."""

from dataclasses import dataclass
from typing import Any

from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported, p_is
from mvnjax.stored.state import Stored, public


@public
@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest(Stored, Reported):
    """The result of `SEMSolution.compare`. A small p-value speaks against the simpler model.

    Attributes:
        statistic: Twice the difference of the log likelihoods, which is that of the two χ².
        df: The difference of the numbers of free parameters.
        p_value: From the χ² distribution, for normal and independent rows.
        scaled_statistic: That of Satorra and Bentler (2001), for data that are not normal, or are in clusters. It is
            NaN if its scaling factor is not positive, as can happen with few rows.
        scaled_p_value: Its p-value.
    """

    statistic: float
    df: int
    p_value: float
    scaled_statistic: float
    scaled_p_value: float

    def to_dict(self) -> dict[str, Any]:
        """The test as plain JSON values. A number that is not finite becomes None."""
        return plain(vars(self))

    def _report(self) -> Report:
        facts = {
            "Chi-square": f"{self.statistic:.3f} on {self.df} df, {p_is(self.p_value)}",
            "Scaled chi-square": f"{self.scaled_statistic:.3f}, {p_is(self.scaled_p_value)}",
        }
        return Report(
            "Likelihood ratio test", facts, notes=["With clusters, or data that are not normal, take the scaled test."]
        )
