"""`mlest`: the estimate for a user's table, checked and explained."""

from time import perf_counter

from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue
from mvnjax.engines.types import ArrayLike
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.models.normal.base import Fitted
from mvnjax.models.normal.estimation import diagnosed, estimate
from mvnjax.models.normal.options import as_start, resolve
from mvnjax.models.normal.request import Algorithm, Request
from mvnjax.models.normal.ridge import Ridge, checked_ridge, with_ridge
from mvnjax.models.normal.solution import MVNSolution
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import Solver


def mlest(
    data: TableLike | PatternBlocks,
    *,
    algorithm: str = "auto",
    backend: str | None = None,
    method: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    regularize: bool = True,
    verbose: bool = False,
    solver: Solver | None = None,
    weights: WeightsLike | None = None,
    ridge: Ridge = 0.0,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    engine: str = "auto",
    family: str | StudentT = "normal",
) -> MVNSolution:
    """The maximum likelihood mean and covariance of a table with missing cells, in float64.

    Args:
        data: An (n, p) array with NaN for missing cells, a data frame, an `MVNDesign`, or the blocks
            from `prepare_chunks`.
        algorithm: `auto` (the closed form if the data are monotone, else EM), `em`, `direct`,
            `monotone` (also spelled `epem`), `nlm` (the numbers of R's mvnmle), or `dper` (pairwise,
            and not the joint maximum).
        backend: `cpu` (the default), `gpu`, `tpu`, or `auto`: a GPU if there is one and the table
            repays compiling for it. A TPU only emulates float64, so it is slow and may keep fewer digits.
        method: `BFGS` (the default), `L-BFGS-B`, `Nelder-Mead` or `Powell`. It implies `direct`, and
            `em` ignores it.
        tol: The distance from the maximum at which to stop, in standard deviations. The default is
            1e-8, and 1e-5 for `L-BFGS-B`, `Nelder-Mead` and `Powell`. For `nlm` it is R's `gradtol`.
        max_iter: The most iterations. The default is 10,000, and 100,000 for those three methods. For
            `nlm` it is R's `iterlim`, with R's default of 100.
        regularize: Whether a singular covariance gives a warning (True) or an error (False).
        verbose: Show progress on standard error.
        solver: A solver object such as `EM(tol=1e-10)`, in place of `algorithm`.
        weights: (n,) frequencies: weight 2 is a repeated row. For sampling weights, use `survey` standard errors.
        ridge: The weight, in rows, of a prior with the observed variances and no correlation. Any
            positive value makes a maximum exist. `auto` takes the one that predicts held-out rows best.
        start: A mean and a positive definite covariance to start from.
        engine: `numpy` (starts at once), `xla` (compiles for seconds, and then is quicker on some tables),
            or `auto`: the one that finishes this call sooner in a new process. `direct`, `nlm`, Optax and
            accelerators need XLA.
        family: `normal`, or `t` for heavy tails and gross errors, or `StudentT(nu)` to hold its degrees of freedom.

    Raises:
        ValidationError: The data or the options cannot be used.
        SingularCovarianceError: There is no maximum and `regularize` is False.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest(mvnjax.datasets.apple)
        >>> fit.converged, fit.muhat.round(2)
        (True, array([14.72, 49.33]))
        >>> fit.standard_errors().mean.round(2)
        array([2.23, 2.73])
        >>> fit.impute()[-1].round(1)
        array([10. , 54.1])
    """
    began = perf_counter()
    chosen = resolve(algorithm, method, solver, tol, max_iter)
    ridge = checked_ridge(ridge)
    sample = Sample.of(data, weights)
    with Progress(0 if verbose else None) as progress:
        request = request_for(sample, chosen, progress, family, ridge, start, backend, engine)
        solution = solution_of(request, estimate(request), regularize, began)
    issue(solution._notes)
    return solution


def request_for(
    sample: Sample,
    algorithm: Algorithm,
    progress: Progress,
    family: str | StudentT = "normal",
    ridge: Ridge = 0.0,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    backend: str | None = None,
    engine: str = "auto",
    apart: bool = False,
) -> Request:
    """The checked options, with the engine and the ridge chosen. Classes that are fitted `apart` share one ridge."""
    model = as_model(family)
    algorithm.check(sample, model)
    where = algorithm.backend_for(engine, backend, sample, model)
    checked_start = as_start(start, sample)
    return Request(sample, with_ridge(model, ridge, sample, progress, apart), algorithm, where, progress, checked_start)


def solution_of(request: Request, found: Estimate, regularize: bool = True, began: float | None = None) -> MVNSolution:
    """The result for a request's estimate. Its warnings are kept, but left to the caller to issue."""
    sample = request.sample
    notes = [*sample.notes, *diagnosed(sample, found, regularize).notes]
    return MVNSolution(Fitted(sample, found), request.backend, notes, request.timings(began))
