"""R's functions against the values that R itself wrote into validation_r/."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import NLM, ConvergenceWarning, ValidationError, datasets, mlest, r
from mvnjax.r.minimise import to_theta

from helpers.oracles import MURRAY, deviance, distance, moments, rotated_one_by_one, table
from helpers.references import agrees, load, reference

CASES = reference("mvnmle")["cases"]


@pytest.mark.parametrize("name", CASES)
def test_the_pieces_and_the_path_are_rs(name):
    x, case = load(name), CASES[name]
    assert_allclose(r.getstartvals(x), case["start"], rtol=1e-7, atol=1e-10)
    rows, freq = r.mysort(x)
    assert_array_equal(freq, case["freq"])
    objective = r.getclf(rows, freq)
    for probe in case["probes"]:
        assert_allclose(objective(probe["theta"]), probe["value"], rtol=1e-11)
    assert_allclose([r.mlest(x, iterlim=k).value for k in range(1, 6)], case["first_values"], rtol=1e-6)
    assert agrees(r.mlest(x, iterlim=1000), case)


def test_apple():
    fit, case = mlest(datasets.apple, algorithm="nlm"), CASES["apple"]
    assert (fit.converged, fit.n_iter, fit.info["stop_code"]) == (True, 34, 1)
    assert "gradient" in fit.info["message"]
    assert abs(fit.loglik + 148.434952266242 / 2) < 1e-9
    assert_allclose(fit.sigmahat, case["sigmahat"], atol=1e-3)
    assert_allclose(-2 * fit.trace[1:6], case["first_values"], rtol=1e-6)
    assert_allclose(r.mlest(datasets.apple, hessian=True).hessian, case["hessian"], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("run", CASES["apple"]["options"], ids=lambda run: str(run["options"]))
def test_options_act_as_in_r(run):
    fit = r.mlest(datasets.apple, **run["options"])
    assert_allclose(fit.value, run["value"], atol=1e-6)
    if run["options"].get("gradtol") != 0:  # that search ends by rounding
        assert (fit.iterations, fit["stop.code"]) == (run["iterations"], run["stop_code"])


def test_every_stop_code_is_reached():
    settings = [{}, {"steptol": 1e-2}, {"gradtol": 0, "steptol": 1e-3, "ndigit": 2}, {"iterlim": 3}, {"stepmax": 1e-3}]
    assert [r.mlest(datasets.apple, **options).stop_code for options in settings] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(("n", "p", "missing"), [(60, 4, 0.5), (3000, 4, 0.3), (50, 40, 0.3)])
def test_the_givens_objective_is_the_likelihood(n, p, missing):
    x = table(n, p, missing)
    objective = r.getclf(*r.mysort(x))
    for seed in range(3):
        mean, cov = moments(p, seed)
        assert_allclose(objective(to_theta(mean, cov)), deviance(mean, cov, x), rtol=1e-11)
    assert_allclose(jax.jit(objective)(to_theta(mean, cov)), mvnjax.neg2_loglik(mean, cov, x), rtol=1e-11)


def test_the_objective_is_infinite_exactly_where_a_skipped_rotation_makes_it_so():
    x, rng, values = table(8, 5, 0.4), np.random.default_rng(0), []
    objective = r.getclf(*r.mysort(x))
    for _ in range(200):
        pars = np.concatenate([rng.choice([0, -5, -14], 5, p=[0.6, 0.3, 0.1]), np.zeros(10)]) + rng.normal(size=15)
        values.append(objective(np.concatenate([np.ones(5), pars])))
        assert_allclose(values[-1], rotated_one_by_one(1, r.make_del(pars), x), rtol=1e-9)
    assert 40 < np.isinf(values).sum() < 160


@pytest.mark.parametrize("p", [40, 70])
def test_mysort_with_many_columns(p):
    x = table(80, p, 0.02)
    codes = [int("".join("0" if np.isnan(cell) else "1" for cell in row), 2) for row in x]
    rows, freq = r.mysort(x)
    assert_array_equal(rows, x[sorted(range(80), key=codes.__getitem__)])
    assert list(freq) == [codes.count(code) for code in sorted(set(codes))]


def test_make_del():
    want = [[1, 4, 5, 7], [0, np.e, 6, 8], [0, 0, 1, 9], [0, 0, 0, 1]]
    assert_allclose(r.make_del([0, 1, 0, 0, 4, 5, 6, 7, 8, 9]), want)


def test_an_infinite_objective_is_a_failure():
    x = datasets.airquality * [1e5, 1e5, 1, 1, 1, 1]
    with pytest.raises(ValidationError, match="infinite.*Rescale"):
        r.mlest(x)
    with pytest.warns(ConvergenceWarning, match="infinite.*Rescale"):
        assert not mlest(x, algorithm="nlm").converged


@pytest.mark.parametrize("x", [datasets.missvals, MURRAY], ids=["short", "saddle"])
def test_stopping_short_is_reported_with_its_size(x):
    with pytest.warns(ConvergenceWarning, match="below the maximum.*auto"):
        fit = mlest(x, algorithm="nlm")
    assert not fit.converged and -2 * fit.loglik == r.mlest(x).value
    assert_allclose(fit.info["loglik_below_maximum"], mlest(x).loglik - fit.loglik, atol=1e-8)


@pytest.mark.slow
def test_weights_and_ridge_lead_to_the_same_maximum():
    x, options = table(), {"weights": np.arange(60) % 3, "ridge": 2}
    fit, want = mlest(x, algorithm="nlm", max_iter=1000, **options), mlest(x, **options)
    assert fit.converged and distance(fit, want) < 1e-3 and abs(fit.loglik - want.loglik) < 1e-3


def test_probes_shared_among_threads_give_the_gradient():
    x = table(30, 11, 0.1)  # 77 parameters: two parts, of which one is padded
    fit, objective = r.mlest(x, iterlim=3), r.getclf(*r.mysort(x))
    theta = to_theta(fit.muhat, fit.sigmahat)
    steps = 1e-6 * np.maximum(np.abs(theta), 1)
    forward = [objective(theta + step) - objective(theta) for step in np.diag(steps)] / steps
    assert_allclose(fit.gradient, forward, atol=1e-5)
    assert np.median(np.abs(forward)) > 1


def test_three_runs_give_the_same_bits():
    assert len({r.mlest(datasets.missvals).sigmahat.tobytes() for _ in range(3)}) == 1


@pytest.mark.slow
def test_nlm_behind_the_common_interface():
    fit, short = mvnjax.fit(datasets.apple, NLM()), mvnjax.fit(datasets.apple, NLM(iterlim=3))
    assert fit.converged and fit.n_iter == 34 and abs(fit.loglik + 148.434952266242 / 2) < 1e-9
    assert short.status == mvnjax.Status.max_iter
    with pytest.raises(ValidationError, match="float64"):
        mvnjax.fit(datasets.apple.astype(np.float32), NLM())


def test_print_level(capsys):
    for level, blocks in (0, 0), (1, 2), (2, 4):
        r.mlest(datasets.apple, iterlim=3, print_level=level)
        assert capsys.readouterr().out.count("parameters") == blocks


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: r.mlest(datasets.apple, maxit=3), "no option 'maxit'"),
        (lambda: r.mlest(datasets.apple, typsize=[1, 2]), "typsize must be one number or 5"),
        (lambda: NLM(stepmax=-1), "positive"),
        (lambda: r.getclf(datasets.apple, [6, 12]), "mysort"),
        (lambda: r.getclf(datasets.apple, [12, 6])(np.zeros(4)), "5 parameters"),
        (lambda: r.make_del([1, 2]), "vector of"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises(ValidationError, match=message):
        call()
