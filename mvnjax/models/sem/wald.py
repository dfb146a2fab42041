"""Wald's test of constraints on a path model's labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported, p_is
from mvnjax.errors import ValidationError
from mvnjax.inference.measures import chi_square_tail
from mvnjax.models.sem.expressions import Expression, evaluate, with_definitions
from mvnjax.models.sem.reported import STEP
from mvnjax.models.sem.syntax import check_labels, read_constraint
from mvnjax.models.sem.table import ParameterTable, with_named_terms
from mvnjax.models.sem.tokens import mistake, statements
from mvnjax.stored.state import Stored, public

_ROUNDING = 1e-8  # of a standard error
_MOST_CONSTRAINTS = 2000


@public
@dataclass(frozen=True, eq=False)
class WaldTest(Stored, Reported):
    """The result of `SEMSolution.wald`. A small p-value speaks against the constraints.

    Attributes:
        statistic: The squared distance of the estimate from the constraints, in standard errors.
        df: The number of constraints, less those that follow from the others.
        p_value: From the χ² distribution.
    """

    statistic: float
    df: int
    p_value: float

    def to_dict(self) -> dict[str, Any]:
        """The test as plain JSON values. A number that is not finite becomes None."""
        return plain(vars(self))

    def _report(self) -> Report:
        return Report("Wald test", {"Chi-square": f"{self.statistic:.3f} on {self.df} df, {p_is(self.p_value)}"})


def wald_test(text: str, table: ParameterTable, theta: np.ndarray, root: np.ndarray) -> WaldTest:
    """`root` times its transpose is the covariance of θ."""
    if not isinstance(text, str):
        raise ValidationError(f"A test is text, such as 'a == b; c == 0', but got a {type(text).__name__}.")
    try:
        gaps, moves = _linearised(text, table, theta, root)
    except ValidationError as error:
        raise ValidationError(str(error).replace(" of the model:", " of the test:")) from None
    axes, lengths, _ = np.linalg.svd(moves, full_matrices=False)
    df = int((lengths > _ROUNDING * lengths[0]).sum())
    along = gaps @ axes[:, :df]
    if abs(gaps - axes[:, :df] @ along).max() > 1e-6 * (1 + abs(gaps).max()):
        raise ValidationError(
            "The test's constraints contradict each other, or outnumber the clusters that give the errors. Remove some."
        )
    statistic = float(((along / lengths[:df]) ** 2).sum())
    return WaldTest(statistic, df, chi_square_tail(statistic, df))


def _linearised(text: str, table: ParameterTable, theta: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each constraint's value and its row of the root, both over its standard error."""
    constraints = _constraints(text)
    check_labels(constraints, {*table.labels, *table.definitions})
    labels = with_named_terms(table.labels, [steps for steps, _ in constraints], table.terms, len(table.fixed))
    rows = [rows[0] for rows in labels.values()]
    weights = table.weights.reshape(-1, len(theta))[rows]
    values = table.fixed.flat[rows] + weights @ theta
    spread = weights @ root
    errors = np.hypot.reduce(spread, 1, initial=0.0)
    units = np.where(errors > 0, errors, 1)
    stepped = values[:, None] + 1j * STEP * np.eye(len(rows), len(rows) + 1) * errors[:, None]
    known = with_definitions(dict(zip(labels, stepped, strict=True)), table.definitions)
    found = np.array([np.broadcast_to(evaluate(steps, known), len(rows) + 1) for steps, _ in constraints])
    gaps, slopes = found[:, -1], found.imag[:, :-1] / STEP
    moves = slopes @ (spread / units[:, None])
    lengths = np.hypot.reduce(moves, 1)
    for (_, line), gap, length, most in zip(constraints, gaps, lengths, abs(slopes).sum(1), strict=True):
        if gap.imag or not np.isfinite([gap, length]).all():
            raise mistake(line, "The constraint has no value at the estimate, as with the root of a negative number.")
        if length <= _ROUNDING * most:
            raise mistake(line, "The model leaves this no freedom, so there is nothing to test. Fit it without that.")
    return gaps.real / lengths, moves / lengths[:, None]


def _constraints(text: str) -> list[tuple[Expression, int]]:
    found = []
    for statement in statements(text):
        found.append((read_constraint(statement), statement.line))
        statement.check_end("an operator")
    if not 0 < len(found) <= _MOST_CONSTRAINTS:
        raise ValidationError(f"A test takes 1 to {_MOST_CONSTRAINTS:,} constraints, such as 'a == b; c == 0'.")
    return found
