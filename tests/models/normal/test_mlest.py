"""The options of `mlest`, and its input and result classes."""

import dataclasses
import json
import pickle
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import mvnjax
from mvnjax import MVNDesign, ValidationError, datasets, mlest

from helpers.oracles import NAN, distance, run_python, table


@pytest.mark.parametrize(
    ("options", "algorithm", "method"),
    [
        ({}, "monotone", "closed form"),
        ({"algorithm": "epem"}, "monotone", "closed form"),
        ({"method": "em"}, "em", "EM"),
        ({"algorithm": "em", "method": "Powell"}, "em", "EM"),
        ({"method": "direct", "solver": "L-BFGS-B"}, "direct", "L-BFGS-B"),
        ({"solver": "BFGS"}, "direct", "BFGS"),
        ({"solver": mvnjax.EM(tol=1e-10)}, "em", "EM"),
    ],
)
def test_spellings(options, algorithm, method):
    info = mlest(datasets.apple, **options).info
    assert (info["algorithm"], info["method"], info["n_patterns"]) == (algorithm, method, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "newton"}, "Unknown algorithm"),
        ({"method": "CG"}, "Unknown method"),
        ({"algorithm": "direct", "method": "em"}, "conflicts"),
        ({"algorithm": "monotone", "method": "BFGS"}, "conflicts"),
        ({"method": "Powell", "solver": "BFGS"}, "conflicts"),
        ({"algorithm": "em", "solver": mvnjax.BFGS()}, "conflicts"),
        ({"solver": mvnjax.EM(), "tol": 1e-3}, "conflicts"),
        ({"tol": -1}, "tolerance"),
        ({"max_iter": 0}, "iteration limit"),
        ({"ridge": NAN}, "ridge"),
        ({"weights": [1, 2]}, "each of the 18 rows"),
        ({"weights": [-1] * 18}, "frequencies"),
        ({"start": ([0], [[1]])}, "shapes"),
        ({"start": ([0, 0], [[1, 2], [2, 1]])}, "positive definite"),
        ({"backend": "abacus"}, "backend must be"),
        ({"backend": "tpu"}, "no such device"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValidationError, match=message):
        mlest(datasets.apple, **options)


def test_design_is_an_immutable_copy():
    x = table()
    design = MVNDesign.from_array(x)
    n_missing = np.isnan(x).sum()
    x[:] = 0
    assert (design.n, design.p, design.n_missing, design.has_missing) == (60, 4, n_missing, True)
    assert design.missing_rate == n_missing / 240
    with pytest.raises(ValueError, match="read-only"):
        design.data[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.n = 3
    assert_array_equal(mlest(design).muhat, mlest(table()).muhat)


def test_design_from_a_mapping():
    design = MVNDesign.from_datasource({"a": [1, None, 3], "b": "xyz", "c": [2, 5, 4]}, columns=["c", "a"])
    assert design.columns == ("c", "a")
    assert_array_equal(design.data, [[2, 1], [5, NAN], [4, 3]])


def test_members_of_the_solution():
    x = table()
    fit = mlest(x, backend="auto")
    seen = ~np.isnan(x)
    full = sum(
        multivariate_normal(fit.muhat[o], fit.sigmahat[np.ix_(o, o)]).logpdf(row[o])
        for row, o in zip(x, seen, strict=True)
    )
    assert_allclose(fit.loglik_full, full)
    assert_allclose([fit.aic, fit.bic], -2 * fit.loglik + 14 * np.array([2, np.log(60)]))
    assert_allclose(fit.correlation_matrix * np.outer(*[fit.standard_deviations] * 2), fit.sigmahat)
    assert_allclose(fit.coverage, seen.T @ seen.astype(float) / 60)
    assert_allclose(fit.info["condition_number"], np.linalg.cond(fit.correlation_matrix))
    assert fit.params.gradient_norm < 1e-8 and mlest(datasets.apple).gradient_norm < 1e-12
    assert fit.backend_name == "cpu" and fit.timing["total_seconds"] > 0
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["sigmahat"] == fit.sigmahat.tolist()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_summary():
    text = mlest(dict(zip(["size", "worms"], datasets.apple.T, strict=True))).summary()
    lines = [line.split() for line in text.splitlines()]
    assert ["worms", "12", "33.3%", "49.333", "10.710"] in lines
    assert ["worms", "-0.895", "1.000"] in lines


def test_float64_whatever_the_jax_setting(engine):
    with jax.enable_x64(False):
        fit = mlest(table())
        assert not jax.config.jax_enable_x64
    assert distance(fit, mlest(table())) == 0


def test_only_verbose_prints(capsys):
    mlest(table())
    assert capsys.readouterr() == ("", "")
    fit = mlest(table(), verbose=True)
    assert f"iteration {fit.n_iter}: log likelihood {fit.loglik:.6f}" in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit():
    script = """
import signal, numpy as np, mvnjax
signal.signal(signal.SIGINT, signal.default_int_handler)
class Endless(mvnjax.EM):
    def step(self, problem, state):
        return super().step(problem, state)._replace(status=mvnjax.Status.running)
mvnjax.mlest(mvnjax.datasets.airquality, solver=Endless(), verbose=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("iteration" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_importing_is_lazy_and_changes_no_setting():
    script = """
import os, sys
before = dict(os.environ)
import mvnjax
assert "jax" not in sys.modules and dict(os.environ) == before
import jax, equinox
settings = dict(jax.config.values)
mvnjax.mlest(mvnjax.datasets.apple), mvnjax.fit
assert all(jax.config.values[name] == value for name, value in settings.items())
assert not {"scipy.optimize", "pandas", "optax", "rich"} & set(sys.modules)
"""
    assert run_python("-c", script).stderr == ""


def test_datasets():
    shapes = [(x.shape, np.isnan(x).sum()) for x in (datasets.apple, datasets.missvals, datasets.airquality)]
    assert shapes == [((18, 2), 6), ((13, 5), 15), ((153, 6), 44)]
