"""What to tell the user about an estimate of any model."""

from mvnjax.display.wording import counted, named
from mvnjax.errors import ConvergenceWarning, MVNWarning, SingularCovarianceError
from mvnjax.likelihood.status import SENTENCES
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate


def diagnose(sample: Sample, estimate: Estimate, regularize: bool = True) -> list[MVNWarning]:
    """The estimate's own notes, what the holes leave open, the model's doubts, and why the fit did not converge.

    Without `regularize`, a singular covariance is an error.
    """
    model = estimate.model
    parameters = estimate.parameters
    notes = list(estimate.notes)
    if open_question := model.unidentified(sample):
        notes.append(MVNWarning(open_question))
    if estimate.status == "singular":
        cause = model.why_singular(sample, parameters)
        if not regularize:
            raise SingularCovarianceError(cause)
        return [*notes, ConvergenceWarning(cause)]
    notes += map(MVNWarning, model.doubts(sample, parameters))
    if estimate.status != "converged" and not any(isinstance(note, ConvergenceWarning) for note in notes):
        notes.append(not_converged(estimate, _why(sample, estimate)))
    return notes


def not_converged(estimate: Estimate, why: str) -> ConvergenceWarning:
    return ConvergenceWarning(f"{estimate.info['method']} did not converge. {why}")


def _why(sample: Sample, estimate: Estimate) -> str:
    if estimate.status == "stalled":
        rarest = min(range(sample.p), key=lambda j: sample.counts[j] or sample.n)
        return (
            f"The likelihood is too flat for rounding to show its maximum. The least is known of "
            f"{named([sample.columns[rarest]])}, which has {sample.counts[rarest] / sample.n:.2g} of the rows' weight. "
            f"{estimate.model.remedy}"
        )
    if estimate.status == "max_iter":
        return f"It reached the iteration limit after {counted(estimate.n_iter, 'iteration')}. Raise max_iter."
    return SENTENCES[estimate.status]
