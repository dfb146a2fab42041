import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import NAN, distance, table

from mvnjax import Status, ValidationError, fit_batch, mlest

STACK = np.stack([table(seed=seed) for seed in range(200)])


def assert_each(fits, solutions):
    for i, want in solutions.items():
        assert fits.converged[i] and distance((fits.mean[i], fits.cov[i]), want) < 1e-7
        assert_allclose(fits.loglik[i], want.loglik, atol=1e-6)


def test_a_stack_in_float64_whatever_the_setting(capsys):
    with jax.enable_x64(False):
        fits = fit_batch(STACK, progress=True)
    assert isinstance(fits.cov, np.ndarray) and fits.cov.shape == (200, 4, 4)
    assert_each(fits, dict(enumerate(map(mlest, STACK))))
    assert "200 of 200 tables" in capsys.readouterr().err


def test_a_list_with_unequal_lengths_and_named_columns():
    tables = [pd.DataFrame(table(n, seed=n), columns=list("abcd")) for n in (40, 64, 55, 50_000)]
    given = [tables[0], tables[1][list("dcba")], *tables[2:], np.empty((0, 4))]
    fits = fit_batch(given, ridge=1)
    assert_each(fits, {i: mlest(x, ridge=1) for i, x in enumerate(tables)})
    assert (fits.status == Status.empty_column)[4]


def test_one_table_under_many_weights():
    weights = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 5)
    assert_each(fit_batch(table(), weights=weights), {i: mlest(table(), weights=w) for i, w in enumerate(weights)})


def test_strongly_collinear_tables_are_as_accurate_as_the_rest():
    stack, holes = np.stack([table(missing=0)] * 8), np.isnan(table(missing=0.15, seed=1))
    stack[:, :, 3] = stack[:, :, 0] + stack[:, :, 1] + np.geomspace(0.5, 1e-3, 8)[:, None] * stack[:, :, 3]
    stack[:, holes] = NAN
    assert_each(fit_batch(stack), dict(enumerate(map(mlest, stack))))


def test_bad_tables_change_nothing_for_the_others():
    stack = STACK.copy()
    stack[3, :, 0], stack[70, :, 1], stack[71, 4:], stack[199, 0, 0] = NAN, stack[70, :, 2], NAN, np.inf
    fits, clean = fit_batch(stack), fit_batch(STACK)
    assert list(np.flatnonzero(~fits.converged)) == [3, 70, 71, 199]
    for i, status in (3, Status.empty_column), (70, Status.singular), (199, Status.invalid_input):
        assert (fits.status == status)[i]
    assert_array_equal(fits.cov[fits.converged], clean.cov[fits.converged])
    assert_array_equal(fits.n_iter[fits.converged], clean.n_iter[fits.converged])
    assert fits.n_iter.max() < 500


@pytest.mark.parametrize(
    ("datasets", "weights", "message"),
    [
        (table(), None, "One table needs"),
        ([], None, "no tables"),
        (np.zeros(4), None, "B, n, p"),
        ([table(), table(p=3)], None, "Table 1 does not have"),
        (STACK, np.ones((200, 3)), "one number per row"),
    ],
)
def test_malformed_calls(datasets, weights, message):
    with pytest.raises(ValidationError, match=message):
        fit_batch(datasets, weights=weights)


def test_a_batch_with_singular_tables_compiles_nothing_more(caplog):
    stack = STACK.copy()
    stack[:5, :, 1] = stack[:5, :, 2]
    fit_batch(STACK)
    with jax.log_compiles():
        assert (fit_batch(stack).status == Status.singular).sum() == 5
    assert "Compiling" not in caplog.text
