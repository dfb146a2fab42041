"""Errors for rows in clusters, and the table of correlations."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mvnjax
from mvnjax import MVNWarning, ValidationError, mlest

from helpers.oracles import table

X, LABELS = table(120), np.random.default_rng(0).integers(0, 30, 120) * 7 - 50
WEIGHTS, GROUPS = np.arange(120) % 4 / 2, np.arange(120) // 3 % 2
PLACE = [[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]]  # of each entry in a lower triangle
FITS = {
    "normal": {},
    "weights": {"weights": WEIGHTS},
    "t": {"family": "t"},
    "t, held, weights": {"family": mvnjax.StudentT(5), "weights": WEIGHTS},
    "shared": {"groups": GROUPS, "weights": WEIGHTS},
    "apart": {"groups": GROUPS, "weights": WEIGHTS, "equal_cov": False},
}


def solve(x=X, **options):
    return (mvnjax.mlest_grouped if "groups" in options else mlest)(x, **options, tol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_errors_are_those_of_the_infinitesimal_jackknife(name, engine):
    options = FITS[name]
    weights = options.get("weights", np.ones(120))
    clusters = np.unique(LABELS[weights > 0])

    def moved(cluster, step):
        fit = solve(**options | {"weights": weights * (1 + step * (cluster == LABELS)), "engine": "numpy"})
        return np.r_[fit.muhat.ravel(), fit.sigmahat.ravel()]

    influence = np.array([moved(cluster, 1e-4) - moved(cluster, -1e-4) for cluster in clusters]) / 2e-4
    counts = (abs(influence) > 1e-6).sum(0) if name == "apart" else len(clusters)
    errors = pickle.loads(pickle.dumps(solve(**options))).standard_errors(cluster=LABELS)
    want = np.sqrt((influence**2).sum(0) * counts / (counts - 1))
    assert errors.kind == "sandwich"
    assert_allclose(np.r_[errors.mean.ravel(), errors.cov.ravel()], want, rtol=1e-4)


@pytest.mark.parametrize("name", ["weights", *(pytest.param(name, marks=pytest.mark.slow) for name in ("t", "shared"))])
def test_the_pure_function_agrees(name):
    options = FITS[name]
    data = {key: options[key] for key in ("weights", "groups") if key in options}
    fit, want = mvnjax.fit(X, **options), solve(**options).standard_errors(cluster=LABELS)
    errors = jax.jit(lambda labels: mvnjax.standard_errors(fit, X, cluster=labels, **data))
    for found, expected in zip(errors(LABELS), (want.mean, want.cov, want.correlation), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-12)
    assert np.isnan(errors(0 * LABELS).mean).all()
    with pytest.raises(ValidationError, match="whole numbers"):
        mvnjax.standard_errors(fit, X, cluster=LABELS / 2, **data)


@pytest.mark.slow
def test_a_dropped_column_and_a_class_in_one_cluster():
    x = np.c_[X, np.ones(120)]
    found = mvnjax.standard_errors(mvnjax.fit(x, drop_degenerate=True), x, cluster=LABELS).mean
    assert_allclose(found, [*mlest(X).standard_errors(cluster=LABELS).mean, np.nan], rtol=1e-5)
    fit = mvnjax.fit(X, groups=GROUPS)
    assert np.isnan(mvnjax.standard_errors(fit, X, groups=GROUPS, cluster=LABELS * GROUPS).mean).all()


def test_a_cluster_without_values_does_not_count_and_a_column_may_name_them():
    frame = pd.DataFrame(np.r_[X, np.nan * X[:2]], columns=[*"abcd"]).assign(room=[*map(str, LABELS), "empty", None])
    with pytest.warns(MVNWarning, match="Dropped 2"):
        fit = mlest(mvnjax.MVNDesign.from_datasource(frame, columns=[*"abcd"]))
    assert_allclose(fit.standard_errors(cluster="room").cov, mlest(X).standard_errors(cluster=LABELS).cov)


def test_bad_clusters():
    fit = mlest(X)
    with pytest.warns(MVNWarning, match="only 2 clusters"):
        fit.regress(0, cluster=GROUPS)
    with pytest.warns(MVNWarning, match="some group are in only 3 clusters"):
        mvnjax.mlest_grouped(X, np.arange(120) < 12).standard_errors(cluster=np.arange(120) // 4)
    for options, message in [
        ({"kind": "expected", "cluster": LABELS}, "Leave out kind"),
        ({"cluster": LABELS[1:]}, "each of the 120 rows"),
        ({"cluster": np.r_[np.nan, LABELS[1:]]}, "missing in row 0"),
    ]:
        with pytest.raises(ValidationError, match=message):
            fit.standard_errors(**options)


def test_the_correlations_of_a_complete_table_are_fishers():
    frame = pd.DataFrame(table(missing=0, rho=0.3), columns=[*"abcd"])
    found = mlest(frame).correlations(level=0.9)
    z = np.arctanh([frame[a].corr(frame[b]) for a, b in found.names])
    assert found.names[:4] == (("a", "b"), ("a", "c"), ("a", "d"), ("b", "c")) and "a, b" in found.summary()
    reach = norm.ppf(0.95) / 60**0.5
    assert_allclose([found.lower, found.estimate, found.upper], np.tanh([z - reach, z, z + reach]))
    assert_allclose(found.p_value, 2 * norm.sf(abs(z) * 60**0.5))


def test_a_correlation_that_no_row_observes_is_nan():
    x = X.copy()
    x[:60, 0] = x[60:, 1] = np.nan
    with pytest.warns(MVNWarning):
        found = mlest(x).correlations(cluster=LABELS).to_frame().drop(columns="df")
    assert found.isna().sum(axis=1).tolist() == [5, 0, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("layout", "kind", "cluster"),
    [
        ("shared", "observed", LABELS),
        pytest.param("shared", "survey", None, marks=pytest.mark.slow),
        pytest.param("by row", "sandwich", LABELS, marks=pytest.mark.slow),
        pytest.param("by row", "survey", None, marks=pytest.mark.slow),
        pytest.param("groups", "survey", LABELS, marks=pytest.mark.slow),
    ],
)
def test_a_model_of_ones_own_has_the_same_errors(layout, kind, cluster):
    grouping = {"groups": GROUPS} if layout == "groups" else {}
    fit = solve(weights=WEIGHTS, **grouping)

    def moments(params, zeros):
        return params["mean"] + zeros if layout == "by row" else params["mean"], params["triangle"][np.array(PLACE)]

    start = {"mean": fit.muhat + 0.1, "triangle": 1.1 * fit.sigmahat[np.tril_indices(4)]}
    with jax.numpy_rank_promotion("allow"):
        own = mvnjax.fit_model(
            moments, start, X, np.zeros(X.shape), weights=WEIGHTS, kind=kind, cluster=cluster, **grouping
        )
    assert_allclose(own.params_cov, fit.standard_errors(kind, cluster=cluster).covariance_matrix(), 1e-4, 1e-7)
