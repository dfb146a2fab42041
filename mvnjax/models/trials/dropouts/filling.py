"""A subject's distribution under each strategy (Carpenter, Roger and Kenward 2013), and filling from it."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.engines.types import Float
from mvnjax.models.trials.dropouts.events import Events
from mvnjax.models.trials.repeated.subjects import Subjects


def strategy_design(
    in_assigned_arm: Float[np.ndarray, "n p k"], in_reference: Float[np.ndarray, "n p k"], events: Events
) -> Float[np.ndarray, "n p k"]:
    """Rows whose product with the coefficients is each strategy's mean, which is linear in the two arms' means.

    With μ the mean in the subject's arm and ρ in the reference, from the event at visit t on it is μ for MAR, ρ for JR,
    ρ + μ_(t−1) − ρ_(t−1) for CIR and μ_(t−1) for LMCF. Before t it is μ. CR has ρ throughout.
    """
    n, p, _ = in_assigned_arm.shape
    strategy = events.strategy[:, None, None]
    is_after = events.is_after(p)[..., None]
    last_assigned, last_reference = (
        rows[np.arange(n), events.visit - 1, None] for rows in (in_assigned_arm, in_reference)
    )
    gain = np.where(events.visit[:, None, None] > 0, last_assigned - last_reference, 0)
    cases = [strategy == "CR", ~is_after, strategy == "JR", strategy == "CIR", strategy == "LMCF"]
    return np.select(
        cases, [in_reference, in_assigned_arm, in_reference, in_reference + gain, last_assigned], in_assigned_arm
    )


def joined(assigned_cov: Float[np.ndarray, "B p p"], reference_cov: Float[np.ndarray, "B p p"], t: int) -> np.ndarray:
    """A before visit t, and then R's regression on those visits: R + H (A₁₁ − R₁₁) Hᵀ, with H = R_·1 R₁₁⁻¹."""
    if t in (0, assigned_cov.shape[-1]):
        return assigned_cov if t else reference_cov
    whiten = NUMPY.cholesky(reference_cov[:, :t, :t])[1]
    regression = reference_cov[:, :, :t] @ whiten.mT @ whiten
    return reference_cov + regression @ (assigned_cov - reference_cov)[:, :t, :t] @ regression.mT


class _Kind(NamedTuple):
    """The incomplete subjects that share a covariance."""

    members: np.ndarray  # their places among the incomplete ones
    subjects: Subjects
    group: int
    reference_group: int
    t: int  # the visit from which the reference's covariance holds


class Filler(NamedTuple):
    y: Float[np.ndarray, "n p"]
    incomplete: np.ndarray  # the subjects with a missed visit
    design: Float[np.ndarray, "incomplete p k"]  # as `strategy_design` gives it
    kinds: list[_Kind]

    @classmethod
    def of(
        cls, y: np.ndarray, design: np.ndarray, events: Events, groups: np.ndarray, reference_groups: np.ndarray
    ) -> "Filler":
        """The groups are each subject's in its own arm, and had it been in the reference."""
        incomplete = np.flatnonzero(np.isnan(y).any(1))
        p = y.shape[1]
        keeps_assigned = np.isin(events.strategy, ["MAR", "LMCF"]) | (groups == reference_groups)
        t = np.select([keeps_assigned, events.strategy == "CR"], [p, 0], events.visit)
        keys, kind = np.unique(np.c_[groups, reference_groups, t][incomplete], axis=0, return_inverse=True)
        kinds = []
        for number, key in enumerate(keys.tolist()):
            members = np.flatnonzero(kind.ravel() == number)
            outcomes = y[incomplete[members]].T
            kinds.append(_Kind(members, Subjects.of(outcomes[None], ~np.isnan(outcomes)), *key))
        return cls(y, incomplete, design[incomplete], kinds)

    def filled(
        self,
        coefficients: Float[np.ndarray, "B k"],
        covs: Float[np.ndarray, "B G p p"],
        noise: Float[np.ndarray, "B p incomplete"] | None = None,
    ) -> Float[np.ndarray, "B p n"]:
        """Conditional means, given all of a subject's outcomes. With standard normal `noise` they are draws.

        If z is a draw for every visit, z + ΣP(y − z) is one given the observed visits.
        """
        means = np.tensordot(coefficients, self.design.T, 1)
        filled = np.repeat(self.y.T[None], len(means), 0)
        for members, subjects, group, reference_group, t in self.kinds:
            cov = joined(covs[:, group], covs[:, reference_group], t)
            centre = means[..., members]
            if noise is not None:
                centre = centre + NUMPY.cholesky(cov)[0] @ noise[..., members]
            filled[..., self.incomplete[members]] = centre + subjects.expected(cov, subjects.values[0] - centre)
        return np.where(np.isnan(self.y.T), filled, self.y.T)
