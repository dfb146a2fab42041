"""`algorithm="nlm"`: R's numbers, checked against the maximum."""

import dataclasses

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import xla_engine
from mvnjax.errors import ConvergenceWarning
from mvnjax.inference.definite import is_definite
from mvnjax.inference.diagnosis import not_converged
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.status import SENTENCES
from mvnjax.models.normal.request import Request
from mvnjax.r.minimise import NOT_FINITE, minimise
from mvnjax.solvers import secant
from mvnjax.solvers.certify import PRECISE_EM
from mvnjax.solvers.driver import measure
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.nlm import LOGLIK_TOLERANCE, NLM


def follow_r(request: Request) -> Estimate:
    sample = request.sample
    model = request.model
    solver = request.algorithm.solver
    trace = []
    assert isinstance(solver, NLM)

    def report(iteration: int, value: float) -> None:
        trace.append(-value / 2)
        request.progress.iteration(iteration, trace[-1])

    found = minimise(sample.table, sample.runs, solver, float(model.ridge), request.start, report)
    info = {
        "algorithm": "nlm",
        "method": "NLM",
        "stop_code": found.stop_code,
        "message": secant.STOP_CODES.get(found.stop_code, NOT_FINITE),
        "gradient": found.gradient,
    } | ({} if found.hessian is None else {"hessian": found.hessian})
    result = Estimate(
        model, Moments(found.muhat[None], found.sigmahat), info, n_iter=found.iterations, trace=np.array(trace)
    )
    if found.stop_code == secant.NOT_FINITE:
        return dataclasses.replace(result, status="stalled", notes=[ConvergenceWarning(NOT_FINITE)])
    result.loglik = measure(xla_engine(), sample, model, result.parameters)[0] if model.ridge else -found.value / 2
    return _checked(request, result, -found.value / 2)


def _checked(request: Request, result: Estimate, penalised: float) -> Estimate:
    """Climb on from R's point by EM, and say how far that goes."""
    if not is_definite(result.parameters.cov):
        return dataclasses.replace(result, status="singular")
    top = dataclasses.replace(request, start=result.parameters, progress=Progress(None)).iterate(PRECISE_EM)
    if top.status == "singular":
        return dataclasses.replace(result, status="singular")
    if top.status != "converged":
        return dataclasses.replace(result, status="stalled", notes=[not_converged(result, SENTENCES["stalled"])])
    gap = top.penalised - penalised
    result.info["loglik_below_maximum"] = gap
    if gap > LOGLIK_TOLERANCE:
        code = result.info["stop_code"]
        note = (
            f"nlm stopped, as R does, with a log likelihood {gap:.3g} below the maximum (stop code {code}). "
            f"Use the default algorithm='auto' to get the maximum{', or raise max_iter' if code == 4 else ''}."
        )
        result.status = "max_iter" if code == 4 else "stalled"
        result.notes = [ConvergenceWarning(note)]
    return result
