"""The two ways from a fitted model to estimates with errors: the jackknife, and multiple imputation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.engines.trees import concatenated
from mvnjax.engines.types import Bool, Float
from mvnjax.models.trials.dropouts.ancova import Ancova
from mvnjax.models.trials.dropouts.deltas import Replicates
from mvnjax.models.trials.dropouts.filling import Filler
from mvnjax.models.trials.dropouts.resamples import Refits, Resampler
from mvnjax.system.threads import serial_blas, threaded_map

_NEGLIGIBLE = 1e-6  # of a design row's largest entry
_MOST_AT_ONCE, _CHUNK_FLOATS = 48, 2**23  # resamples, and the memory for filling theirs


class Outcome(NamedTuple):
    replicates: Replicates
    filled: Float[np.ndarray, "tables p n"]
    converged: Bool[np.ndarray, " B"]  # each resample
    lacks_level: Bool[np.ndarray, " B"]  # whether it fills a subject whose mean its own subjects do not determine


class Analysis(NamedTuple):
    """Fit, fill and analyse."""

    resampler: Resampler
    filler: Filler
    ancova: Ancova

    def jackknife(self, progress: Progress) -> Outcome:
        """Conditional means, for the whole trial and without each subject in turn (Wolbers et al. 2022)."""
        n = len(self.filler.y)

        def without(left_out: np.ndarray) -> tuple[np.ndarray, ...]:
            counts = (left_out[:, None] != np.arange(n)).astype(float)
            fits = self.resampler.fit(counts)
            means = self.ancova.means(self.filler.filled(fits.coefficients, fits.covs), counts)
            return means, fits.converged & np.isfinite(means).all((1, 2, 3)), self._lacks_level(fits, counts)

        resampled, converged, lacks_level = self._in_chunks(without, n, progress)
        filled = self.filler.filled(self.resampler.whole.coefficients, self.resampler.whole.covs)
        whole = self.ancova.means(filled, np.ones((1, n)))[0]
        return Outcome(Replicates(whole, resampled), filled, converged, lacks_level)

    def multiple(self, m: int, seed: int, arms: np.ndarray, progress: Progress) -> Outcome:
        """Each table is drawn from the fit to a bootstrap sample, taken within arms."""
        n, p = self.filler.y.shape
        seeds = np.random.SeedSequence(seed).spawn(m)
        everyone = np.ones((1, n))
        members = [np.flatnonzero(arms == arm) for arm in np.unique(arms)]

        def drawn(numbers: np.ndarray) -> tuple[np.ndarray, ...]:
            generators = [np.random.default_rng(seeds[number]) for number in numbers]
            samples = [np.concatenate([rng.choice(arm, len(arm)) for arm in members]) for rng in generators]
            fits = self.resampler.fit(np.array([np.bincount(sample, minlength=n) for sample in samples], float))
            noise = np.stack([rng.standard_normal((p, len(self.filler.incomplete))) for rng in generators])
            filled = self.filler.filled(fits.coefficients, fits.covs, noise)
            analyses = self.ancova.means(filled, everyone), self.ancova.mean_squares(filled)
            converged = fits.converged & np.isfinite(filled).all((1, 2))
            return filled, *analyses, converged, self._lacks_level(fits, everyone)

        filled, means, squares, converged, lacks_level = self._in_chunks(drawn, m, progress)
        replicates = Replicates(means.mean(0), means, squares.mean(0), self.ancova.unit_covs(), self.ancova.df())
        return Outcome(replicates, filled, converged, lacks_level)

    def _lacks_level(self, fits: Refits, counts: np.ndarray) -> np.ndarray:
        lacks = np.zeros(len(fits.converged), bool)
        design = self.filler.design
        is_analysed = np.broadcast_to(counts[:, self.filler.incomplete] > 0, (len(lacks), len(design)))
        for b in np.flatnonzero(fits.undetermined.any((1, 2))):
            rows = design[is_analysed[b]]
            lacks[b] = (np.abs(rows @ fits.undetermined[b]).max(-1) > _NEGLIGIBLE * np.abs(rows).max(-1)).any()
        return lacks

    def _in_chunks(
        self, work: Callable[[np.ndarray], tuple[np.ndarray, ...]], count: int, progress: Progress
    ) -> tuple[np.ndarray, ...]:
        n, p = self.filler.y.shape
        size = np.clip(_CHUNK_FLOATS // (n * p * p), 1, _MOST_AT_ONCE)
        chunks = np.array_split(np.arange(count), -(-count // size))
        parts = []
        with serial_blas():
            for chunk, part in zip(chunks, threaded_map(NUMPY.compile(work), chunks), strict=True):
                parts.append(part)
                progress.update(f"fitted {chunk[-1] + 1:,} of {count:,} resamples")
        return concatenated(parts)
