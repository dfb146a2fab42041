"""What `mlest` was asked for, and what each of its algorithms can do."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines.backend import Backend
from mvnjax.errors import ValidationError
from mvnjax.likelihood.normal import NormalModel
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.driver import climb, problem_of
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import Solver
from mvnjax.solvers.placing import choose_backend


@dataclass(frozen=True)
class Request:
    sample: Sample
    model: NormalModel
    algorithm: "Algorithm"
    backend: Backend
    progress: Progress
    start: tuple[np.ndarray, np.ndarray] | None = None
    checked: float = field(default_factory=perf_counter)  # when the checks ended

    def timings(self, began: float | None = None) -> dict[str, float]:
        """In seconds, up to now. `began` is when the checks did."""
        now, began = perf_counter(), began or self.checked
        return {"checks": self.checked - began, "solver": now - self.checked, "total_seconds": now - began}

    def iterate(self, solver: Solver) -> Estimate:
        """A solver's estimate."""
        with self.backend.running() as engine:
            problem = problem_of(engine, self.sample, self.model)
            return climb(engine, problem, solver, self.progress, self.start and problem.standardised(self.start))


@dataclass(frozen=True)
class Algorithm:
    """One value of `mlest`'s argument `algorithm`, with the solver that it runs."""

    solver: Any  # a `Solver`, or one of SciPy's methods

    name: ClassVar[str]
    takes_classes: ClassVar[bool] = True
    needs_rows: ClassVar[bool] = False  # and not only their sums
    may_go_to_limit: ClassVar[bool] = True  # if there is no maximum, the result is the limit of a vanishing ridge
    memory_remedy: ClassVar[str] = "Use fewer columns."

    def run(self, request: Request) -> Estimate:
        """The estimate, wherever the solver ends."""
        return request.iterate(self.solver)

    @property
    def method(self) -> str:
        return type(self.solver).__name__

    @property
    def seeks_maximum(self) -> bool:
        return self.solver.finds_maximum

    @property
    def needs_xla(self) -> bool:
        return not self.solver.runs_on_numpy

    def has_formula(self, sample: Sample, model: NormalModel) -> bool:
        """Whether the estimate takes no iteration."""
        return False

    def check(self, sample: Sample, model: NormalModel) -> None:
        """Refuse a model that the algorithm or the sample cannot serve."""
        if self.solver.needs_normal:
            model.require_normal(f"algorithm={self.name!r}", "Use algorithm='em'.")
        if sample.table.classes is not None and not self.takes_classes:
            raise ValidationError(
                f"R's mvnmle has no classes, so neither has algorithm={self.name!r}. Use 'auto' or 'em'."
            )
        if sample.is_streamed and model.reading.needs_rows:
            sample.require_rows(f"The {model.name} family")

    def backend_for(self, engine: str, backend: str | None, sample: Sample, model: NormalModel) -> Backend:
        needs_xla = self.method if self.needs_xla else None
        return choose_backend(engine, backend, sample, needs_xla, fits=0 if self.has_formula(sample, model) else 1)
