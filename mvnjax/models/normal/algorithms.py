"""The algorithms of `mlest`."""

import dataclasses
from itertools import compress
from typing import ClassVar

import numpy as np

from mvnjax.display.wording import named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.diagnosis import not_converged
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import SENTENCES
from mvnjax.models.normal.request import Algorithm, Request
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.dper import pairwise_on_host
from mvnjax.solvers.driver import estimate_at, problem_of
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import Solver
from mvnjax.solvers.monotone import DegenerateRegression, Monotone, closed_form


class ByEM(Algorithm):
    name: ClassVar[str] = "em"


class Automatic(Algorithm):
    """The closed form where it holds, and else EM."""

    name: ClassVar[str] = "auto"

    def has_formula(self, sample: Sample, model: NormalModel) -> bool:
        return model.closed_form_order(sample) is not None

    def run(self, request: Request) -> Estimate:
        if not self.has_formula(request.sample, request.model):
            return request.iterate(self.solver)
        try:
            return by_closed_form(request)
        except DegenerateRegression as error:
            column = named([request.sample.columns[error.column]])
        estimate = request.iterate(self.solver)
        if estimate.status == "converged":
            note = (
                f"The maximum is not unique: the rows that observe {column} do not determine how it depends "
                "on the other columns. Pass ridge='auto' to settle it with a weak prior."
            )
            estimate.notes.append(MVNWarning(note))
        return estimate


class Direct(Algorithm):
    """Any other `Solver`. Where it stalls, EM may not."""

    name: ClassVar[str] = "direct"
    memory_remedy: ClassVar[str] = "Use fewer columns, or algorithm='em'."

    def run(self, request: Request) -> Estimate:
        estimate = self._climb(request)
        if estimate.status == "stalled":
            estimate.notes.append(not_converged(estimate, SENTENCES["stalled"]))
        return estimate

    def _climb(self, request: Request) -> Estimate:
        return request.iterate(self.solver)


class BySciPy(Direct):
    @property
    def method(self) -> str:
        return self.solver.name

    def _climb(self, request: Request) -> Estimate:
        logliks = []
        with request.backend.running() as engine:
            problem = problem_of(engine, request.sample, request.model)

            def report(n_iter: int, loglik: float) -> None:
                logliks.append(loglik)
                request.progress.iteration(n_iter, loglik - float(problem.columns.log_jacobian()))

            state = self.solver.solve(problem, request.start and problem.standardised(request.start), report)
            info = {"algorithm": self.name, "method": self.method, "engine": engine.NAME}
            estimate = estimate_at(problem, state, np.array(logliks), info)
        if estimate.status == "bound":
            estimate.notes.append(not_converged(estimate, self.solver.about_bounds))
        return estimate


class _Formula(Algorithm):
    """It has code for the host, which compiles nothing and can name a column at fault."""

    may_go_to_limit: ClassVar[bool] = False

    @property
    def needs_xla(self) -> bool:
        return False


class ClosedForm(_Formula):
    name: ClassVar[str] = "monotone"

    def has_formula(self, sample: Sample, model: NormalModel) -> bool:
        return sample.monotone_order is not None

    def run(self, request: Request) -> Estimate:
        if request.sample.monotone_order is None:
            raise ValidationError(
                "The data are not monotone: in no order of the columns is every missing cell followed only by "
                "missing cells. Use algorithm='em' or 'auto'."
            )
        try:
            return by_closed_form(request)
        except DegenerateRegression as error:
            raise ValidationError(
                f"The closed form cannot regress {named([request.sample.columns[error.column]])} on the columns "
                "before it: too few rows observe it, or the columns are collinear in those rows. "
                "Pass ridge='auto', or drop columns."
            ) from None


class Pairwise(_Formula):
    name: ClassVar[str] = "dper"

    def has_formula(self, sample: Sample, model: NormalModel) -> bool:
        return True

    def run(self, request: Request) -> Estimate:
        sample = request.sample
        if request.model.ridge:
            raise ValidationError(
                "DPER takes no ridge. Use algorithm='em', or the result's nearest_positive_definite()."
            )
        traced = _formula_on_xla(request, self.solver)
        moments = (
            traced.parameters if traced else Moments(*map(np.asarray, pairwise_on_host(sample.table, sample.n_classes)))
        )
        info = {"algorithm": self.name, "method": "DPER", "engine": "xla" if traced else "numpy"}
        estimate = Estimate(request.model, moments, info, seeks_maximum=False)
        if (fixed := np.diagonal(moments.cov) == 0).any():
            columns = named(compress(sample.columns, fixed))
            note = f"There is no variance within classes in {columns}, so each covariance there is 0."
            estimate.notes.append(MVNWarning(note))
        return estimate


class FollowingR(Algorithm):
    name: ClassVar[str] = "nlm"
    takes_classes: ClassVar[bool] = False
    needs_rows: ClassVar[bool] = True
    may_go_to_limit: ClassVar[bool] = False

    def run(self, request: Request) -> Estimate:
        from mvnjax.models.normal.r_mode import follow_r  # imports JAX

        with request.backend.running():
            return follow_r(request)


def by_closed_form(request: Request) -> Estimate:
    """The maximum of monotone data. It raises `DegenerateRegression` if there is none."""
    if traced := _formula_on_xla(request, Monotone()):
        traced.info["method"] = "closed form"
        return traced
    sample = request.sample
    ridge = float(request.model.ridge)
    assert sample.monotone_order is not None
    variances = sample.variances if ridge else None
    mean, cov, loglik = closed_form(
        sample.table, sample.runs, sample.monotone_order, sample.n_classes, ridge, variances
    )
    request.progress.update(f"closed form: log likelihood {loglik:.6f}")
    info = {"algorithm": ClosedForm.name, "method": "closed form", "engine": "numpy"}
    return Estimate(request.model, Moments(mean, cov), info, loglik, trace=np.array([loglik]))


def _formula_on_xla(request: Request, solver: Solver) -> Estimate | None:
    """None on NumPy, and where the solver fails: the host's version can then name the column."""
    if request.backend.engine != "xla":
        return None
    estimate = dataclasses.replace(request, start=None).iterate(solver)
    return estimate if estimate.status == "converged" else None
