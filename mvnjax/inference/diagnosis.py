"""What to tell the user about an estimate of any model."""

from mvnjax.display.wording import counted, named
from mvnjax.errors import ConvergenceWarning, MVNWarning, SingularCovarianceError
from mvnjax.likelihood.causes import Account
from mvnjax.likelihood.status import SENTENCES
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate


def diagnose(
    sample: Sample, estimate: Estimate, regularize: bool = True, account: Account | None = None
) -> list[MVNWarning]:
    """The estimate's own notes, what the holes leave open, the model's doubts, and why the fit did not converge.

    Without `regularize`, a singular covariance is an error. The `account` is by default the model's own.
    """
    account = account or estimate.model
    parameters = estimate.parameters
    notes = list(estimate.notes)
    if open_question := account.unidentified(sample):
        notes.append(MVNWarning(open_question))
    if estimate.status == "singular":
        cause = account.why_singular(sample, parameters)
        if not regularize:
            raise SingularCovarianceError(cause)
        return [*notes, ConvergenceWarning(cause)]
    notes += map(MVNWarning, account.doubts(sample, parameters))
    if estimate.status != "converged" and not any(isinstance(note, ConvergenceWarning) for note in notes):
        cause = account.why_unconverged(sample)
        notes.append(ConvergenceWarning(cause) if cause else not_converged(estimate, _why(sample, estimate, account)))
    return notes


def not_converged(estimate: Estimate, why: str) -> ConvergenceWarning:
    return ConvergenceWarning(f"{estimate.info['method']} did not converge. {why}")


def _why(sample: Sample, estimate: Estimate, account: Account) -> str:
    if estimate.status == "stalled":
        rarest = min(range(sample.p), key=lambda j: sample.counts[j] or sample.n)
        return (
            f"The likelihood is too flat for rounding to show its maximum. The least is known of "
            f"{named([sample.columns[rarest]])}, which has {sample.counts[rarest] / sample.n:.2g} of the rows' weight. "
            f"{account.remedy}"
        )
    if estimate.status == "max_iter":
        return f"It reached the iteration limit after {counted(estimate.n_iter, 'iteration')}. Raise max_iter."
    return SENTENCES[estimate.status]
