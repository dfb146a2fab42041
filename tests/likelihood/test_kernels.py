"""Each way in which NumPy inverts a pattern's part, beside one solve for each row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvnjax.engines import NUMPY
from mvnjax.engines.packing import packing
from mvnjax.likelihood.conditioning import condition
from mvnjax.likelihood.factored import factor
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.lanes import Lanes
from mvnjax.patterns.pooled import PooledStack
from mvnjax.patterns.sweep import Sweep


def covariance(rng, p, smallest):
    axes = np.linalg.qr(rng.standard_normal((p, p)))[0]
    return axes * np.geomspace(1, smallest, p) @ axes.T


@pytest.mark.parametrize("smallest", [0.1, 1e-6])
@pytest.mark.parametrize(
    ("n", "p", "missing", "kinds"),
    [
        (30, 2, 0.3, {Sweep}),
        (200, 9, 0.3, {Sweep}),
        (25, 13, 0.7, {Sweep}),
        (2500, 16, 0.2, {Sweep, Lanes}),
        (120, 24, 0.5, {Lanes}),
    ],
)
def test_a_pooled_block(n, p, missing, kinds, smallest):
    rng = np.random.default_rng(0)
    cov, observed, weights = covariance(rng, p, smallest), rng.random((n, p)) > missing, rng.uniform(0.5, 2, n)
    observed[~observed.any(1), 0] = True
    x = rng.multivariate_normal(np.ones(p), cov, n) * observed
    stack = PooledStack.of(Rows(x, observed, weights, np.zeros(n, np.int32)))
    assert set(map(type, stack.kernel.groups)) == kinds
    normal = factor(np.ones((1, p)), cov)
    assert not normal.is_nearly_singular()
    parts = [cov[seen][:, seen] for seen in observed]
    slopes = [np.linalg.solve(part, cov[seen]) for part, seen in zip(parts, observed, strict=True)]
    left = np.array([cov - cov[:, seen] @ slope for seen, slope in zip(observed, slopes, strict=True)])
    kept = {
        "sum": np.tril(np.tensordot(weights, left, 1)) / n,
        "variances": left.diagonal(0, 1, 2).T,
        "projectors": (np.eye(p) - normal.whiten @ left @ normal.whiten.T)[:, *packing(p)[:2]].T,
    }
    for keep, want in kept.items():
        found = condition(normal, stack.block, (stack.kernel,), keep)
        assert_allclose(found.cov / (n if keep == "sum" else 1), want, atol=1e-14 / smallest)
    filled = [(row - 1)[seen] @ slope for row, seen, slope in zip(x, observed, slopes, strict=True)]
    assert_allclose(found.residual[:, 0].T, filled, atol=1e-14 / smallest)
    assert_allclose(found.logdet, [np.linalg.slogdet(part)[1] for part in parts], atol=1e-14 / smallest)


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(
    "sizes", [[5] * 60, [14, 9, 9, *[3] * 50, 1, 0, 0], [4, 2, 0], [1] * 50, [0] * 50, [30] * 1100]
)
def test_lanes_of_any_sizes_ignore_their_padding(sizes, depth):
    rng, size = np.random.default_rng(0), sizes[0]
    matrices = np.array([covariance(rng, size, 0.01) for _ in sizes])
    rows = rng.standard_normal((depth, size, len(sizes)))
    row, column, place = packing(size)
    found = NUMPY.invert(matrices[:, row, column].T, rows, np.array(sizes))
    for lane, m in enumerate(sizes):
        inverse = np.pad(np.linalg.inv(matrices[lane, :m, :m]), (0, size - m))
        assert_allclose(found.triangle[place, lane], inverse, atol=1e-11)
        assert_allclose(found.rows[..., lane], rows[..., lane] @ inverse, atol=1e-11)
        assert found.logdet[lane] == pytest.approx(np.linalg.slogdet(matrices[lane, :m, :m])[1])
