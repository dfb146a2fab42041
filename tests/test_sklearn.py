import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import mvnjax
from mvnjax import MVNWarning, mlest, mlest_grouped
from mvnjax.sklearn import GaussianImputer, LinearDiscriminant, MissingCovariance, MissingPCA, QuadraticDiscriminant

from helpers.oracles import NAN, low_rank, table

FRAME = pd.DataFrame(table(), columns=list("abcd"), index=np.arange(60) * 2)


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", mvnjax.sklearn.__all__)
def test_check_estimator(kind):
    assert "passed" in {result["status"] for result in check_estimator(getattr(mvnjax.sklearn, kind)())}


def test_covariance():
    x = table(missing=0)
    ours, theirs = MissingCovariance().fit(x), EmpiricalCovariance().fit(x)
    assert_allclose(ours.precision_, theirs.precision_)
    assert_allclose(ours.mahalanobis(x), theirs.mahalanobis(x))
    assert_allclose(MissingCovariance().fit(FRAME).score(FRAME), mlest(FRAME).loglik_full / 60)


def test_the_imputer_in_a_pipeline():
    imputer = GaussianImputer().set_output(transform="pandas")
    restored = pickle.loads(pickle.dumps(imputer.fit(FRAME)))
    pd.testing.assert_frame_equal(restored.transform(FRAME), mlest(FRAME).impute())
    assert cross_val_score(make_pipeline(imputer, Ridge()), FRAME, table(missing=0).sum(1), cv=3).min() > 0.6


def test_the_imputer_sets_constant_and_empty_columns_aside():
    frame = FRAME.assign(one=[NAN, 1.0] * 30, none=NAN)
    with pytest.warns(MVNWarning, match="'none'"):
        filled = GaussianImputer().fit_transform(frame)
    assert_allclose(filled, mlest(FRAME).impute().assign(one=1, none=0))


@pytest.mark.parametrize("kind", [LinearDiscriminant, QuadraticDiscriminant])
def test_classifiers(kind):
    labels = np.array(["u", "v"] * 30)
    frame = FRAME + 4 * (labels == "v")[:, None]
    want = mlest_grouped(frame, labels, equal_cov=kind is LinearDiscriminant, ridge=1)
    model = kind(ridge=1).fit(frame, labels)
    assert_array_equal(model.covariance_, want.sigmahat)
    assert_allclose(model.predict_proba(frame), want.predict_proba(frame))
    assert cross_val_score(model, frame, labels, cv=3).min() > 0.8


@pytest.mark.parametrize("kind", [MissingCovariance, GaussianImputer, LinearDiscriminant, QuadraticDiscriminant])
def test_a_sample_weight_is_a_repeated_row(kind):
    x, y, weights = table(), np.arange(60) % 2, np.arange(60) % 3
    weighted, repeated = kind().fit(x, y, sample_weight=weights), kind().fit(x.repeat(weights, 0), y.repeat(weights))
    assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-6)


def test_the_imputers_indicators_limits_and_types():
    frame = FRAME.assign(whole=np.arange(60.0) % 7)
    imputer = GaussianImputer(add_indicator=True, min_value=0, max_value=[1, 2, 3, 4, 5]).set_output(transform="pandas")
    filled = imputer.fit_transform(frame)
    want = frame.fillna(mlest(frame).impute().clip(0, [1, 2, 3, 4, 5]))
    pd.testing.assert_frame_equal(filled, want.join(FRAME.isna().astype(float).add_prefix("missingindicator_")))
    assert_allclose(imputer.fit_transform(frame.astype(object).where(frame.notna(), pd.NA)), filled)
    assert (imputer.fit_transform(frame.astype("float32")).dtypes == "float32").all()


@pytest.mark.parametrize("priors", [[0.3, 0.7], [0.2, 0.5, 0.3]])
def test_the_linear_discriminant_equals_scikit_learns(priors):
    y = np.arange(60) % len(priors)
    x = table(missing=0) + np.eye(4)[y] * 2
    ours = LinearDiscriminant(priors=priors).fit(x, y)
    theirs = LinearDiscriminantAnalysis("eigen").fit(x, y)
    assert_allclose(ours.coef_, theirs.coef_)
    scores = x @ ours.coef_.T + ours.intercept_
    logs = ours.predict_log_proba(x)
    assert_allclose(np.diff(scores) if len(priors) > 2 else scores, np.diff(logs))
    assert_allclose(ours.predict_proba([[NAN] * 4]), [priors])
    axes, want = LinearDiscriminant().fit_transform(x, y), theirs.transform(x)
    assert_allclose(abs(axes), abs(want - want.mean(0)), atol=1e-9)
    assert_allclose(ours.transform([[NAN] * 4]), 0, atol=1e-12)


def test_a_constant_column_gets_no_variance():
    x = table()
    found = MissingCovariance().fit(np.c_[x, np.full(len(x), 3.0)])
    np.testing.assert_allclose(found.covariance_[:4, :4], mvnjax.mlest(x).sigmahat)
    assert found.location_[4] == 3 and not found.covariance_[4].any() and not found.precision_[4].any()
    assert found.score(np.c_[x, np.full(len(x), 3.0)]) == MissingCovariance().fit(x).score(x)


@pytest.mark.parametrize(
    "estimator", [MissingCovariance(max_iter=1), GaussianImputer(max_iter=1, n_components=1), MissingPCA(max_iter=1)]
)
def test_either_librarys_filter_catches_a_fit_that_did_not_converge(estimator):
    for kind in ConvergenceWarning, mvnjax.ConvergenceWarning:
        with pytest.warns(kind):
            estimator.fit(table())


def test_showing_an_imputer_forms_no_covariance():
    imputer = GaussianImputer(n_components=1).fit(low_rank())
    assert imputer._repr_html_() and "covariance_" not in vars(imputer)
    assert imputer.covariance_.shape == (12, 12)
