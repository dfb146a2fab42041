import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax.engines import sparse
from mvnjax.engines.sparse import inverse_root, sparse_dot

from helpers.pupils import TABLE


def arrow(head, sizes):
    rng = np.random.default_rng(0)
    owners = np.repeat(range(len(sizes) + 1), [head, *sizes])
    rows = rng.standard_normal((4 * len(owners), len(owners)))
    rows *= (owners == 0) | (owners == np.tile(owners, 4)[:, None])
    return rows.T @ rows


@pytest.mark.parametrize(("head", "sizes"), [(0, [20] * 9), (7, [1, 30, 2, 60] * 2), (170, []), (30, [100, 5, 5, 20])])
def test_an_arrow(head, sizes):
    matrix = arrow(head, sizes)
    root = inverse_root(matrix)
    assert_allclose(root @ matrix @ root.T, np.eye(len(matrix)), atol=1e-10)
    assert_allclose(sparse_dot(matrix[None], root), matrix[None] @ root, atol=1e-10)
    for place in 0, 80, -1:
        for entry in -1, 0, np.nan:
            spoiled = matrix.copy()
            spoiled[place, place] = entry
            assert np.isnan(inverse_root(spoiled)[-1, -1])


@pytest.mark.parametrize("equal", [[], ["loadings", "intercepts"]])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_zeros_of_many_groups_change_nothing(equal, monkeypatch):
    def figures():
        fit = mvnjax.sem("A =~ a1 + a2 + a3 + a4; A ~ x1", TABLE, "site", equal)
        return [*fit.estimates(True, "sandwich").standard_error, *fit.params, *fit.fit_measures().values()]

    want = figures()
    monkeypatch.setattr(sparse, "_SMALL", 2)
    monkeypatch.setattr(sparse, "_STRIP", 5)
    assert_allclose(figures(), want, rtol=1e-6, atol=1e-8)
