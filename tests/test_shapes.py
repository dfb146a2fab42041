"""The shapes in the annotations are the ones that occur. Sizes differ from each other, so that a swap shows."""

import jax
import numpy as np
import optax
import pytest

import mvnjax

from helpers.oracles import staircase, table
from helpers.pupils import TABLE
from helpers.shapes import checking_shapes, misfits

X, WIDE, TALL = table(61, 5, 0.2), table(301, 13, 0.3), table(3001, 3, 0.3)
GROUPS = np.arange(61) % 2
TRIAL = {"formula": "change ~ baseline + arm * visit", "subject": "id", "visit": "visit"}


def on_numpy():
    for fit in mvnjax.mlest(X, ridge="auto"), mvnjax.mlest(X, family="t"), mvnjax.mlest_grouped(X, GROUPS):
        fit.impute(), fit.standard_errors(), fit.standard_errors("sandwich"), fit.standard_errors("expected")
    mvnjax.mlest(table(2500, 17, 0.4)), mvnjax.mlest(staircase()), mvnjax.mlest(X, algorithm="dper")
    mvnjax.fit_batch(np.stack([X, X[::-1]])), mvnjax.fit_batch(np.stack([TALL] * 2))
    many = mvnjax.mlest_batch(np.stack([X, X[::-1]]))
    many.standard_errors("sandwich"), many.impute(), many.regress(0), many.little_mcar_test()
    mvnjax.fit_rolling(X, 31, step=7), mvnjax.fit_rolling(staircase(), halflife=40.0, step=7)
    mvnjax.mlest(X, algorithm="nlm", max_iter=1000), mvnjax.mlest(X).regress(0)
    mvnjax.multiple_impute(X, 2), mvnjax.little_mcar_test(TALL)
    mvnjax.mlest_factors(WIDE, 2, noise="equal").impute()
    text = "f =~ a1 + a2 + {}*a3 + a4; f ~ x1; twice := 2*k"
    for fit in (
        mvnjax.sem(text.format("k"), TABLE),
        mvnjax.sem(text.format("rep(k, 3)"), TABLE, "site", cluster="class"),
    ):
        fit.summary(), fit.modification_indices(), fit.bootstrap(11, standardised=True)
    trial = mvnjax.datasets.trial
    mvnjax.mmrm(data=trial, **TRIAL, covariance="ar1h", group="arm", df="kenward-roger").predict(trial)
    for options in {"group": "arm"}, {"method": "multiple", "m": 7}:
        mvnjax.reference_based(data=trial, **TRIAL, arm="arm", reference="placebo", **options).tipping_point(
            "treatment"
        )


def traced():
    """Tracing gives every shape, so nothing is compiled."""
    mean, cov, design = np.zeros(5), np.eye(5), np.random.default_rng(0).standard_normal((61, 5, 3))
    solvers = [mvnjax.BFGS(), mvnjax.Monotone(), mvnjax.DPER(), mvnjax.NLM(), mvnjax.Optax(optax.adam(0.1))]
    programs = [
        *((lambda x, solver=solver: mvnjax.fit(x, solver), X) for solver in solvers),
        (jax.grad(lambda x: mvnjax.fit(x).cov.sum()), WIDE),
        (jax.grad(lambda x: mvnjax.fit(x, mask=~np.isnan(WIDE), family="t").cov.sum()), WIDE),
        (mvnjax.fit, TALL),
        (jax.grad(lambda x: mvnjax.fit(x, drop_degenerate=True).cov.sum()), table(401, 23, 0.2)),
        (jax.grad(lambda x: mvnjax.log_prob(x[0], np.eye(101), x).sum()), np.zeros((67, 101))),
        (lambda x: mvnjax.condition(mean, mvnjax.LowRank(cov[:, :2], cov[0]), x).cov, X),
        (
            lambda x: (
                mvnjax.condition(mean, x[..., None] * cov[None], x).variance,
                mvnjax.expected_moments(mean, cov, x),
            ),
            X,
        ),
        (lambda x: mvnjax.standard_errors(mvnjax.fit(x), x), X),
        (jax.grad(lambda x: mvnjax.fit_factors(x, 2).loglik), X),
        (lambda x: mvnjax.fit_regression(x, design), X),
        (jax.grad(lambda x: mvnjax.fit_model(lambda m, _: (m, cov), mean, x, kind="sandwich").loglik), X),
        (lambda x: mvnjax.fit_model(lambda m, _: (m + np.zeros(X.shape), cov), mean, x), X),
        (lambda x: mvnjax.fit_model(lambda m, _: (m, cov), mean, x, bounds=(-1.0, 1.0), cluster=np.arange(61) // 3), X),
        (lambda x: mvnjax.fit_model(lambda m, _: (m + np.zeros(X.shape), cov), mean, x, cluster=np.arange(61) // 3), X),
        (lambda x: mvnjax.kalman_update(mean[:3], cov[:3, :3], design[0], cov, x[0]), X),
        (lambda x: mvnjax.fit_rolling(x, 31, step=7), X),
        (lambda x: (mvnjax.neg2_loglik(mean, cov, x), mvnjax.conditional_mean(mean, cov, x)), X),
        (lambda x: mvnjax.condition(mean, mvnjax.LowRank(cov[:, :2], cov[0]), x).variance, X),
        (lambda x: (mvnjax.log_prob(mean, cov, x), mvnjax.conditional_sample(jax.random.key(0), mean, cov, x)), X),
    ]
    for program, x in programs:
        jax.eval_shape(program, x)


@pytest.mark.slow
def test_the_annotations_hold():
    jax.clear_caches()
    with checking_shapes() as findings:
        on_numpy()
        traced()
    assert findings.wrong == {}
    assert len(findings.annotated & findings.checked) > 0.8 * len(findings.annotated)


@pytest.mark.parametrize(
    ("axes", "shape", "fits"),
    [
        ("p n", (3, 2), True),
        ("n p", (3, 2), False),
        ("*B p+1", (7, 4), True),
        ("p*p", (6,), False),
        ("p", (3, 1), False),
    ],
)
def test_a_wrong_shape_is_found(axes, shape, fits):
    assert bool(misfits([("x", "n p", np.zeros((2, 3))), ("y", axes, np.zeros(shape))])) != fits
