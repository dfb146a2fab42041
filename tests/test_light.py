"""Light tables run in NumPy. That must compile nothing, and agree with the compiled route."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import MURRAY, NAN, distance, moments, table

from mvnjax import little_mcar_test, mlest, mlest_grouped
from mvnjax.core.rows import row_terms

X = table()


@pytest.fixture
def both(request):
    def both(call):
        light = call()
        request.getfixturevalue("compiled")
        return light, call()

    return both


def test_a_first_analysis_compiles_nothing(caplog, both):
    def compilations():
        caplog.clear()
        with jax.log_compiles():
            mlest(x).impute(), little_mcar_test(x)
        return sum("Compiling" in message for message in caplog.messages)

    x = table(90, 7, 0.2)
    light, compiled = both(compilations)
    assert light == 0 < compiled


@pytest.mark.parametrize(
    "call",
    [
        lambda: mlest(X),
        lambda: mlest(X, weights=np.arange(60) % 3, ridge=2),
        lambda: mlest(X, start=moments(4)),
        lambda: mlest(table(missing=0), algorithm="em"),
        lambda: mlest(MURRAY),
        lambda: mlest_grouped(X, np.arange(60) % 2, ridge=1),
    ],
    ids=["plain", "weights and ridge", "start", "complete", "saddle", "classes"],
)
def test_both_routes_take_the_same_path(call, both):
    light, compiled = both(call)
    assert light.converged and compiled.converged and distance(light, compiled) < 1e-10
    assert_allclose(light.trace, compiled.trace, rtol=1e-11)


def test_both_routes_condition_rows_alike(both):
    x, (mean, cov) = np.vstack([X, np.full(4, NAN)]), moments(4)
    units = np.array([1e-8, 1, 1e11, 3])
    for light, compiled in zip(
        *both(lambda: row_terms(mean * units, cov * np.outer(units, units), x * units)), strict=True
    ):
        assert_allclose(light, compiled, rtol=1e-10, atol=1e-12 * (light.ndim == 1))
