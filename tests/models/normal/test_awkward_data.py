"""What awkward data get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvnjax import (
    ConvergenceWarning,
    MVNWarning,
    SingularCovarianceError,
    TooLargeError,
    ValidationError,
    mlest,
)

from helpers.oracles import NAN, distance, em_step, staircase, table

pytestmark = pytest.mark.usefixtures("engine")


def frame(x):
    return pd.DataFrame(x, columns=list("abcd"))


def collinear(noise, missing=0.15):
    x = table(missing=0)
    x[:, 3] = x[:, 0] + x[:, 1] + noise * x[:, 3]
    return np.where(np.isnan(table(missing=missing, seed=1)), NAN, x)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.arange(5.0), "2-D.*reshape"),
        (np.zeros((3, 3, 3)), "2-D"),
        ([[1, 2], [3]], "equally long"),
        ([[1.0, 2.0]], "at least 2 rows"),
        (np.empty((0, 3)), "at least 2 rows"),
        ([[1, "a"], [2, "b"]], "non-numeric values in column 1"),
        (table().astype(complex), "non-numeric"),
        (frame(table()).assign(b="word"), "non-numeric values in column 'b'"),
        (frame(table()).assign(c=np.inf, d=-np.inf), "infinite values in columns 'c' and 'd'"),
        (frame(table()).assign(c=NAN), "No value is observed in column 'c'. Drop"),
        (frame(table()).assign(a=0.1), "column 'a': a constant"),
        (table() * [1, 1e200, 1, 1], "column 1 are too large"),
        (table() * [1, 1e-200, 1, 1], "column 1 are too small"),
        ("table.csv", "from_datasource"),
    ],
)
def test_refused(data, message):
    with pytest.raises(ValidationError, match=message):
        mlest(data)


def test_weights_can_leave_a_column_unobserved():
    x = table()
    with pytest.raises(ValidationError, match="column 2 among the rows with a positive weight"):
        mlest(x, weights=np.isnan(x[:, 2]))


def test_the_closed_form_refuses_what_it_cannot_do():
    with pytest.raises(ValidationError, match="not monotone"):
        mlest(table(), algorithm="monotone")
    x = table(missing=0)
    x[3:, 3] = NAN
    with pytest.raises(ValidationError, match="regress column 'd'.*too few rows"):
        mlest(frame(x), algorithm="monotone")
    with pytest.warns(MVNWarning) as caught:
        assert not mlest(x).converged
    assert "no maximum" in str(caught[0].message)


def test_a_maximum_that_is_not_unique_is_reported():
    x = table(missing=0)
    x[:30, 0], x[30:, 3] = 1.0, NAN
    with pytest.warns(MVNWarning, match="not unique.*column 3"):
        assert mlest(x).converged


@pytest.mark.parametrize("make", [table, staircase])
def test_rows_with_no_value_are_dropped_and_counted(make):
    with pytest.warns(MVNWarning, match="Dropped 3 rows") as caught:
        fit = mlest(np.insert(make(), [0, 7, 7], NAN, axis=0))
    assert caught[0].filename == __file__ and fit.warnings == (str(caught[0].message),)
    assert fit.n == 60 and distance(fit, mlest(make())) < 1e-12


@pytest.mark.parametrize("algorithm", ["auto", "em", "direct"])
def test_one_column(algorithm):
    fit = mlest([[1.0], [2.0], [6.0]], algorithm=algorithm)
    assert fit.converged and distance(fit, ([3.0], [[14 / 3]])) < 1e-7


def test_many_columns():
    x = table(1500, 104, 0.02)
    fit = mlest(x)
    assert fit.converged and distance(em_step(fit.muhat, fit.sigmahat, x), fit) < 1e-8


@pytest.mark.parametrize("x", [table(), table(3000), staircase()], ids=["rows", "sums", "monotone"])
def test_extreme_units_and_means(x):
    x = np.round(x * 2**16) / 2**16  # so that adding 1e9 is exact
    scale, shift = np.array([1e-8, 1e11, 1, 1]), np.array([0, 0, 1e9, 0])
    fit, plain = mlest(x * scale + shift), mlest(x)
    assert_allclose(fit.sigmahat / np.outer(scale, scale), plain.sigmahat, atol=1e-8)
    assert_allclose((fit.muhat - shift) / scale, plain.muhat, atol=2e-7)


@pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B"])
def test_two_columns_never_observed_together(method):
    x = table(missing=0)
    x[:30, 0] = x[30:, 2] = NAN
    with pytest.warns(MVNWarning, match=r"together: \('a', 'c'\)"):
        fit = mlest(frame(x), method=method)
    assert fit.converged and fit.coverage[0, 2] == 0 and fit.coverage[0, 1] == 0.5
    for kept in [0, 1, 3], [1, 2, 3]:
        assert distance((fit.muhat[kept], fit.sigmahat[np.ix_(kept, kept)]), mlest(x[:, kept])) < 1e-5


@pytest.mark.filterwarnings("ignore:The correlation matrix is ill-conditioned")
@pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B"])
@pytest.mark.parametrize(
    ("x", "columns"),
    [
        (collinear(0), "columns 'a', 'b' and 'd' tends"),
        (collinear(0, 0), "columns 'a', 'b' and 'd' tends"),
        (table(4, missing=0), "4 rows cannot determine the covariance of 4 columns"),
    ],
    ids=["collinear", "collinear and complete", "too few rows"],
)
def test_no_maximum(x, columns, method):
    with pytest.warns(ConvergenceWarning, match=f"no maximum.*{columns}.*ridge="):
        fit = mlest(frame(x), method=method)
    assert not fit.converged
    assert np.isfinite([*fit.muhat, *fit.sigmahat.ravel(), fit.loglik]).all()
    with pytest.raises(SingularCovarianceError, match=columns):
        mlest(frame(x), method=method, regularize=False)
    assert mlest(x, method=method, ridge=1).converged


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_nearly_collinear_columns_converge(noise):
    x = collinear(noise)
    fit = mlest(x)
    assert fit.converged and fit.info["condition_number"] > 0.1 / noise**2
    assert distance(fit, mlest(x, algorithm="direct")) < 1e-6
    assert distance(em_step(fit.muhat, fit.sigmahat, x), fit) < 1e-7


def test_a_huge_condition_number_is_reported():
    with pytest.warns(MVNWarning, match="condition number.*columns 0, 1 and 3"):
        assert mlest(collinear(1e-6, 0)).info["condition_number"] > 1e12


@pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B", "Nelder-Mead", "Powell"])
def test_the_iteration_limit(method):
    with pytest.warns(ConvergenceWarning, match="iteration limit.*max_iter"):
        fit = mlest(table(), method=method, max_iter=2)
    assert not fit.converged and fit.n_iter == 2


@pytest.mark.parametrize(("p", "algorithm"), [(300_000, "auto"), (3000, "direct")])
def test_a_job_too_large_is_refused(p, algorithm):
    x = np.random.default_rng(0).standard_normal((3, p))
    with pytest.raises(TooLargeError, match="needs about .* GB"):
        mlest(x, algorithm=algorithm)


def test_the_same_call_gives_the_same_bits():
    x = table(600, 20, 0.15)
    first, second = mlest(x), mlest(x)
    assert_array_equal(first.sigmahat, second.sigmahat)
    assert first.loglik == second.loglik
