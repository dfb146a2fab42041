"""The model fitted again under other counts of its subjects: a batch on the axis of problems."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.trees import concatenated
from mvnjax.engines.types import Bool, Float
from mvnjax.likelihood.status import Status
from mvnjax.models.trials.repeated import newton
from mvnjax.models.trials.repeated.likelihood import estimate_at, floats_needed
from mvnjax.models.trials.repeated.model import Maximum, Model
from mvnjax.models.trials.repeated.subjects import Subjects

_CHUNK_FLOATS = 2**23
_VANISHED = 1e-10  # an eigenvalue of a resample's XᵀX, where the whole trial's is the identity
_TOL = 1e-5  # of Newton's last step, which leaves an error of about its square


class Refits(NamedTuple):
    """In the outcome's units, with the coefficients on the design's orthonormal basis."""

    coefficients: Float[np.ndarray, "B k"]
    covs: Float[np.ndarray, "B G p p"]
    converged: Bool[np.ndarray, " B"]
    undetermined: Float[np.ndarray, "B k k"]  # projects on the directions in which the coefficients were held


class Resampler:
    """Each fit starts from the whole trial's, and keeps that one's coefficients where its own subjects say nothing."""

    def __init__(self, model: Model, maximum: Maximum) -> None:
        self._model = model
        self._theta = maximum.theta
        root = np.asarray(maximum.found.root)
        self.whole = Refits(
            np.asarray(model.standard.coefficients(root)[0])[None],
            np.asarray(maximum.found.covs * model.standard.scale**2)[None],
            np.array([maximum.status == "converged"]),
            np.zeros((1, len(root) - 1, len(root) - 1)),
        )
        # The outcome becomes the whole fit's residual, so that a resample's coefficients are changes from that fit.
        self._groups = [
            group._replace(values=np.concatenate([group.values[:-1], np.tensordot(root[-1:], group.values, 1)]))
            for group in model.groups
        ]

    def fit(self, counts: Float[np.ndarray, "B n"]) -> Refits:
        """The subjects that all of these resamples count once, as most in a jackknife, are replaced by their sums."""
        varying = []
        fixed = []
        columns = []
        for g, group in enumerate(self._groups):
            members = np.flatnonzero(self._model.membership == g)
            is_fixed = (counts[:, members] == 1).all(0)
            varying.append(group.select(~is_fixed))
            fixed.append(group.select(is_fixed).summarised())
            columns.append(members[~is_fixed])
        width, p, _ = self._groups[0].values.shape
        n = sum(group.values.shape[-1] for group in (*varying, *fixed))
        size = max(1, int(_CHUNK_FLOATS / floats_needed(n, p, width - 1, len(self._theta))))
        parts = []
        for chunk in np.array_split(counts, -(-len(counts) // size)):
            by_group = zip(varying, columns, fixed, strict=True)
            parts.append(self._fit_chunk([group.resampled(chunk[:, at], others) for group, at, others in by_group]))
        return concatenated(parts)

    def _fit_chunk(self, groups: list[Subjects]) -> Refits:
        designs = [
            np.reshape(group.values[:, :-1], (len(group.values), group.values.shape[1] - 1, -1)) for group in groups
        ]
        sizes, axes = np.linalg.eigh(sum(design @ design.mT for design in designs))
        is_whole = sizes[:, 0] > _VANISHED
        if is_whole.all():
            return self._fit(groups, None)
        parts = [self._fit(_problems(groups, np.flatnonzero(is_whole)), None)] if is_whole.any() else []
        for b in np.flatnonzero(~is_whole):
            parts.append(self._fit(_problems(groups, np.array([b])), axes[b][:, sizes[b] > _VANISHED]))
        return concatenated(parts, [np.flatnonzero(is_whole), np.flatnonzero(~is_whole)])

    def _fit(self, groups: list[Subjects], basis: Float[np.ndarray, "k fewer"] | None) -> Refits:
        """A resample that lacks some level has a smaller `basis` for its design."""
        form = self._model.form
        scale = np.asarray(self._model.standard.scale)
        count = len(groups[0].values)
        k = self.whole.coefficients.shape[1]
        if basis is not None:
            groups = [_in_basis(group, basis) for group in groups]
        search = newton.solve(tuple(groups), form, self._model.reml, np.tile(self._theta, (count, 1)), _TOL)
        changes, covs = map(np.asarray, estimate_at(groups, form, search.theta))
        basis = np.eye(k) if basis is None else basis
        return Refits(
            self.whole.coefficients + scale * changes @ basis.T,
            covs * scale**2,
            np.broadcast_to(search.status == Status.converged, count),
            np.broadcast_to(np.eye(k) - basis @ basis.T, (count, k, k)),
        )


def _problems(groups: list[Subjects], chosen: np.ndarray) -> list[Subjects]:
    return [group._replace(values=group.values[chosen], counts=np.asarray(group.counts)[chosen]) for group in groups]


def _in_basis(group: Subjects, basis: np.ndarray) -> Subjects:
    design = np.einsum("kj,bkpn->bjpn", basis, group.values[:, :-1])
    return group._replace(values=np.concatenate([design, group.values[:, -1:]], 1))
