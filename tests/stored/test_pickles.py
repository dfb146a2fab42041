"""Pickles keep opening. The files hold `results()` as stored by 7163d99, 7e1ff9e and bf82ff5: formats 1 to 3."""

import gzip
import pickle
import pickletools
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
import mvnjax.sklearn

X, CLASSES = np.array(mvnjax.datasets.airquality)[:40, :4], np.arange(40) % 2
OLD = {path.name[:8]: pickle.loads(gzip.decompress(path.read_bytes())) for path in Path(__file__).parent.glob("*.gz")}
pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def results():
    with warnings.catch_warnings(action="ignore"), jax.enable_x64(False):
        fit, patterns = mvnjax.mlest(X), mvnjax.analyze_patterns(X)
        return {
            "solution": fit,
            "short": mvnjax.mlest(X, max_iter=2),
            "shared": mvnjax.mlest_grouped(X, CLASSES),
            "apart": mvnjax.mlest_grouped(X, CLASSES, equal_cov=False),
            "test": mvnjax.little_mcar_test(X),
            "errors": fit.standard_errors(),
            "intervals": fit.standard_errors().confidence_intervals(),
            "params": fit.params,
            "patterns": patterns,
            "summary": mvnjax.pattern_summary(patterns),
            "design": mvnjax.MVNDesign.from_array(X),
            "draws": mvnjax.multiple_impute(X, 2, seed=1),
            "pooled": mvnjax.pool([1, 1.2, 0.9], [0.1, 0.1, 0.2]),
            "fit": mvnjax.fit(X),
            "batch": mvnjax.fit_batch(np.stack([X, X * np.nan])),
            "status": mvnjax.Status.singular,
            "blocks": mvnjax.prepare(X),
            "solver": mvnjax.EM(tol=1e-5),
            "gaussian": mvnjax.Gaussian.from_moments(fit.muhat, fit.sigmahat),
            "r": mvnjax.r.mlest(mvnjax.datasets.apple),
            "mmrm": mvnjax.mmrm("change ~ baseline + arm * visit", mvnjax.datasets.trial, subject="id", visit="visit"),
            "t": mvnjax.mlest(X, family="t"),
            "t fit": mvnjax.fit(X, family=mvnjax.StudentT(4)),
            "factors": mvnjax.mlest_factors(X, 1),
            "factor fit": mvnjax.fit_factors(X, 1),
            "pca": mvnjax.sklearn.MissingPCA(2).fit(X),
            "factor analysis": mvnjax.sklearn.MissingFactorAnalysis(1).fit(X),
            "imputer": mvnjax.sklearn.GaussianImputer().fit(X),
            "classifier": mvnjax.sklearn.QuadraticDiscriminant(ridge=1).fit(X, CLASSES),
        }


def of_solution(fit):
    errors = fit.standard_errors("sandwich")  # first, since it may add a warning
    return fit.summary(), fit.warnings, fit.sigmahat, errors.cov, fit.impute(), fit.trace


READINGS = dict.fromkeys(["solution", "short", "shared", "apart"], of_solution) | {
    "test": lambda test: (test.summary(), test.ml_cov, test.patterns[0].data),
    "errors": lambda errors: (errors.covariance_matrix(), errors.confidence_intervals().cov.lower),
    "intervals": lambda intervals: intervals.correlation,
    "params": lambda params: (params.sigmahat, params.loglik),
    "patterns": lambda patterns: (str(patterns), patterns[1].data),
    "summary": lambda summary: (str(summary.to_dict()),),
    "design": lambda design: (mvnjax.mlest(design).sigmahat,),
    "draws": lambda tables: (*tables, tables.warnings[:0]),
    "pooled": lambda pooled: (pooled.summary(), pooled.df),
    "fit": lambda fit: (fit.cov, mvnjax.Status[fit.status]),
    "batch": lambda fits: (fits.cov[0], fits.status == mvnjax.Status.empty_column),
    "status": lambda status: (mvnjax.Status[status], status == mvnjax.Status.singular),
    "blocks": lambda blocks: (mvnjax.fit(blocks).cov,),
    "solver": lambda solver: (solver.tol, mvnjax.mlest(X, solver=solver).sigmahat),
    "gaussian": lambda gaussian: (gaussian.cov,),
    "r": lambda result: (result["sigmahat"],),
    "mmrm": lambda fit: (fit.sigmahat, fit.compare("arm", "visit").df, fit.predict(mvnjax.datasets.trial)),
    "t": lambda fit: (fit.nu, fit.scatter, fit.standard_errors().cov, fit.impute()),
    "t fit": lambda fit: (fit.nu, fit.scatter, mvnjax.standard_errors(fit, X, family=mvnjax.StudentT(4)).mean),
    "factors": lambda fit: (fit.sigmahat, fit.bic, abs(fit.scores()), fit.impute(), fit.warnings),
    "factor fit": lambda fit: (abs(fit.loadings), fit.noise_variances, mvnjax.Status[fit.status]),
    "pca": lambda pca: (pca.transform(X), pca.score(X), pca.get_covariance()),
    "factor analysis": lambda model: (abs(model.transform(X)), model.score(X)),
    "imputer": lambda imputer: (imputer.transform(X), str(imputer.get_params())),
    "classifier": lambda classifier: (classifier.predict_proba(X), str(classifier.get_params())),
}


@pytest.mark.parametrize(
    ("name", "version"),
    [
        (name, version)
        for version in ("format_1", "format_2", "format_3", "today")
        for name in OLD.get(version, READINGS)
        if name in READINGS
    ],
)
def test_a_pickle_opens_whole(name, version):
    opened = pickle.loads(pickle.dumps(results()[name]) if version == "today" else OLD[version][name])
    rtol = 1e-3 if name in ("fit", "t fit", "factor fit", "blocks", "gaussian") else 1e-6  # these are in float32
    for got, want in zip(*map(READINGS[name], [pickle.loads(pickle.dumps(opened)), results()[name]]), strict=True):
        if isinstance(want, str | tuple):
            assert got == want
        else:
            assert_allclose(got, want, rtol=rtol, atol=1e-7)


@pytest.mark.parametrize("version", ["format_1", "format_2"])
def test_fits_from_before_the_t_are_normal(version):
    solution, fit = (pickle.loads(OLD[version][name]) for name in ("solution", "fit"))
    assert solution.nu == fit.nu == np.inf
    assert_allclose(solution.scatter, solution.sigmahat)
    assert_allclose(fit.scatter, fit.cov)
    assert len(solution.outliers(level=1)) == len(X)


def test_a_t_with_a_ridge_keeps_the_values_it_was_stored_with():
    fit, (scatter, errors) = (pickle.loads(OLD["format_3"][name]) for name in ("t with ridge", "its values"))
    assert_allclose(fit.scatter, scatter, rtol=1e-12)
    assert_allclose(fit.standard_errors().mean, errors, rtol=1e-6)


def test_new_pickles_name_no_internal_module():
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(results())) if isinstance(word, str)}
    assert {word for word in words if word.startswith("mvnjax")} == {"mvnjax.released"}


def test_a_pickle_from_the_future_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mvnjax.stored.state.FORMAT", 99)
        content = pickle.dumps(mvnjax.EM())
    with pytest.raises(mvnjax.ValidationError, match="Upgrade"):
        pickle.loads(content)
