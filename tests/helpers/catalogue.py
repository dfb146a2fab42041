"""The one list of models, options and doors. Whatever joins `MODELS` is held to every law in tests/laws."""

import io
import json
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mvnjax
from mvnjax.cli import main
from mvnjax.sklearn import GaussianImputer, MissingCovariance, MissingFactorAnalysis, MissingPCA

from helpers import objectives

P = 6


@dataclass
class Entry:
    solve: Callable  # (x, weights=) → a solution, with `muhat`, `sigmahat`, `converged` and `warnings`
    objective: Callable  # (solution, x) → an `objectives.Objective`
    doors: dict[str, Callable]  # the other ways in: (x, weights, solution) → the mean and covariance
    pure: Callable | None = None  # (x, weights) → the same and `converged`, purely; None if the host chooses something
    slow_doors: dict[str, Callable] = field(default_factory=dict)  # those that compile
    has_one_unit: bool = False  # whether all columns must change their units alike
    is_robust: bool = False
    is_pure: bool = False  # it has a status, and no warnings or summary
    reads_names: bool = False  # it finds the columns v0, v1, … by name, and gives them in that order
    takes_weights: bool = True  # if not, it ignores those of the laws
    fixes_links: bool = False  # it says that the even and odd columns are unrelated, so no row need link them

    def traced(self, x, weights):
        return self.pure(x, weights)[:2]


def table(seed, n=120, p=P):
    """Two factors, heavy tails, some columns turned round, and a tenth of the cells missing."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 2))[:, np.arange(p) % 2] + 0.6 * rng.standard_normal((n, 1 + p)) @ _mixing(p)
    x *= rng.choice([-1, 1], p) / np.sqrt(rng.chisquare(10, (n, 1)) / 10)
    return np.where(rng.random((n, p)) < 0.1, np.nan, x + np.arange(p)), rng


def _mixing(p):
    return np.vstack([np.ones(p), np.eye(p)])


def command(name, flags, x, weights):
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as output:
        pd.DataFrame(x).add_prefix("v").assign(w=weights).to_csv(f"{folder}/t.csv", index=False)
        assert main([name, f"{folder}/t.csv", "--weights", "w", "--json", *flags]) == 0
    return {key: np.array(value) for key, value in json.loads(output.getvalue()).items() if key != "info"}


def of_solution(fit):
    assert fit.converged
    return fit.muhat, fit.sigmahat


def of_fit(fit):
    return fit.mean, fit.cov


def free(family="normal", ridge=0, nu=None, drops=False):
    """A free covariance."""
    options = {"family": family if nu is None else mvnjax.StudentT(nu), "ridge": ridge}
    flags = ["--family", family, "--ridge", str(ridge), *["--nu", str(nu)] * (nu is not None)]

    def by_mlest(x, w, _, **more):
        return of_solution(mvnjax.mlest(x, weights=w, **options, **more))

    def chosen(solution):
        return options | {"ridge": solution.ridge}

    def in_batch(x, w, solution, engine="numpy"):
        return of_fit(
            mvnjax.fit_batch(
                [x[:50], x], weights=[w[:50], w], engine=engine, drop_degenerate=drops, **chosen(solution)
            )[1]
        )

    def as_last_window(x, w, solution):
        return of_fit(mvnjax.fit_rolling(x.repeat(w, 0), step=w.sum() - 1, **chosen(solution))[-1])

    def by_estimator(kind, x, w, _):
        fitted = kind(**options).fit(x, sample_weight=w)
        return fitted.location_, fitted.covariance_

    def by_command(x, w, _):
        found = command("fit", flags, x, w)
        return found["muhat"], found["sigmahat"]

    def as_one_class(x, w, _):
        fit = mvnjax.mlest_grouped(x, np.zeros(len(x)), weights=w, ridge=ridge)
        return fit.muhat[0], fit.sigmahat

    def in_many(x, w, _, engine="numpy"):
        fits = mvnjax.mlest_batch([x[:50], x], weights=[w[:50], w], engine=engine, **options)
        assert fits.converged[1]
        return fits.muhat[1], fits.sigmahat[1]

    def traced(x, w):
        fit = mvnjax.fit(x, weights=w, drop_degenerate=drops, **options)
        return fit.mean, fit.cov, fit.converged

    doors = {
        "batch": in_batch,
        "mlest_batch": in_many,
        "fit_rolling": as_last_window,
        "MissingCovariance": partial(by_estimator, MissingCovariance),
        "GaussianImputer": partial(by_estimator, GaussianImputer),
        "command": by_command,
    }
    slow_doors = {
        "xla": partial(by_mlest, engine="xla"),
        "direct": partial(by_mlest, algorithm="direct"),
        "batch on xla": partial(in_batch, engine="xla"),
        "mlest_batch on xla": partial(in_many, engine="xla"),
        "fit": lambda x, w, solution: of_fit(mvnjax.fit(x, weights=w, **chosen(solution))),
    }
    return Entry(
        partial(mvnjax.mlest, **options),
        partial(objectives.free, is_t=family == "t", holds_nu=nu is not None),
        doors | ({"grouped": as_one_class} if family == "normal" else {}),
        None if ridge == "auto" else traced,
        slow_doors,
        is_robust=family == "t",
    )


def factors(k, noise="diagonal", rotation=None):
    def by_estimator(x, w, solution):
        estimator = MissingPCA(k) if noise == "equal" else MissingFactorAnalysis(k, rotation=rotation)
        estimator.fit(x, sample_weight=w)
        divisor = (w.sum() - 1) / w.sum() if noise == "equal" else 1  # PCA's is n − 1
        return estimator.mean_, estimator.get_covariance() * divisor

    def by_command(x, w, _):
        found = command("factors", ["-k", str(k), "--noise", noise, *["--rotation", rotation] * bool(rotation)], x, w)
        common = found["loadings"] @ found["factor_correlations"] @ found["loadings"].T
        return found["muhat"], common + np.diag(found["noise_variances"])

    def traced(x, w, k=k):
        fit = mvnjax.fit_factors(x, k, noise, weights=w)
        noise_cov = np.eye(x.shape[1], dtype=x.dtype) * fit.noise_variances[None]
        return fit.mean, fit.loadings @ fit.loadings.T + noise_cov, fit.converged

    return Entry(
        partial(mvnjax.mlest_factors, k=k, noise=noise, rotation=rotation),
        objectives.factors,
        {"estimator": by_estimator, "command": by_command},
        None if k == "auto" or rotation else traced,
        {"fit_factors": lambda x, w, solution: traced(x, w, solution.k)[:2]},
        has_one_unit=noise == "equal",
    )


def shared(gaussian, _):
    return gaussian.mean, gaussian.cov


def by_row(gaussian, zeros):
    return gaussian.mean + zeros, gaussian.cov


def as_solution(mean, cov, converged, loglik):
    mean, cov = np.asarray(mean), np.asarray(cov)
    return SimpleNamespace(
        muhat=mean, sigmahat=cov, converged=converged, loglik=loglik, ridge=0, nu=np.inf, scatter=cov
    )


def regression():
    """A free covariance through `fit_regression`, with a coefficient for each column's mean."""

    def fitted(x):
        return mvnjax.fit_regression(x, np.tile(np.eye(P, dtype=x.dtype), (len(x), 1, 1)), reml=False)

    def pure(x, _):
        fit = fitted(x)
        return fit.coefficients, fit.cov, fit.converged

    def solve(x, weights=None, tol=None):
        fit = fitted(x)
        return as_solution(fit.coefficients, fit.cov, fit.converged, -fit.deviance / 2)

    objective = partial(objectives.free, is_t=False, holds_nu=False)
    doors = {"mlest": lambda x, *_: of_solution(mvnjax.mlest(x))}
    return Entry(solve, objective, doors, pure, is_pure=True, takes_weights=False)


def vanishing(gaussian, _):
    """A penalty that is 0 with all its slopes at any maximum, and so leaves the laws as they are."""
    return jnp.maximum(-gaussian.log_diagonal - 100, 0).sum() ** 3


def own_model(is_held_in=False):
    """A free covariance through `fit_model`. It may be held in by a penalty and bounds that no maximum feels."""
    bounds = mvnjax.Gaussian(-1e12, -200.0, -np.inf), mvnjax.Gaussian(np.inf, 200.0, 1e12)
    more = {"penalty": vanishing, "bounds": bounds} if is_held_in else {}

    def fitted(x, w, moments=shared, **options):
        start = mvnjax.Gaussian.from_moments(jnp.nanmean(x, 0), jnp.eye(P, dtype=x.dtype) * jnp.nanvar(x, 0)[None])
        return mvnjax.fit_model(moments, start, x, np.zeros(x.shape), weights=w, **options, **more)

    def solve(x, weights=None, **options):
        fit = fitted(x, weights, **{"solver": mvnjax.EM(**options)} if options else {})
        return as_solution(*of_fit(fit.params), fit.converged, fit.loglik)

    def pure(x, w):
        fit = fitted(x, w)
        return *of_fit(fit.params), fit.converged

    return Entry(
        solve,
        partial(objectives.free, is_t=False, holds_nu=False),
        {},
        pure,
        {
            "mlest": lambda x, w, _: of_solution(mvnjax.mlest(x, weights=w)),
            "by row": lambda x, w, _: of_fit(fitted(x, w, by_row).params),
        },
        is_pure=True,
    )


class ByName:
    """The last group of a `sem`, with the columns in the order of their names."""

    def __init__(self, fit):
        self.fit, self.converged, self.loglik, self.warnings = fit, fit.converged, fit.loglik, fit.warnings
        self.summary, self.to_dict = fit.summary, fit.to_dict
        self.muhat, self.sigmahat = by_name(fit.columns, fit.muhat, fit.sigmahat)


def by_name(columns, mean, cov):
    order = np.argsort(columns)
    return np.reshape(mean, (-1, P))[-1][order], np.reshape(cov, (-1, P, P))[-1][order][:, order]


def paths(text="f =~ v0 + v2 + v4; g =~ v1 + v3 + v5", copies=1, **options):
    """With several `copies` of the table, each is a group. Any cluster is a row with its copies."""
    options |= {"group": "copy"} if copies > 1 else {}

    def frame(x, weights):
        rows = x if isinstance(x, pd.DataFrame) else pd.DataFrame(x).add_prefix("v")
        rows = rows.assign(w=1 if weights is None else weights, row=range(len(x)))
        return pd.concat([rows.assign(copy=number) for number in range(copies)])

    def solve(x, weights=None, **limits):
        return ByName(mvnjax.sem(text, frame(x, weights), weights="w", **options, **limits))

    def by_command(x, w, _):
        values = {name: ",".join(np.atleast_1d(value)) for name, value in options.items() if value not in (0, 1)}
        switches = {name: f"--{'' if value else 'no-'}{name.replace('_', '-')}" for name, value in options.items()}
        flags = [f"--{name}={values[name]}" if name in values else switches[name] for name in options]
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as output:
            frame(x, w).to_csv(f"{folder}/t.csv", index=False)
            Path(folder, "m.txt").write_text(text)
            assert main(["sem", f"{folder}/t.csv", f"--model={folder}/m.txt", "--weights=w", "--json", *flags]) == 0
        return by_name(*map(json.loads(output.getvalue()).get, ("columns", "muhat", "sigmahat")))

    def by_fit_model(x, w, solution):
        fit, rows = solution.fit, frame(x, w)
        groups = rows["copy"].to_numpy() if copies > 1 else None
        found = mvnjax.fit_model(
            fit.moments, 0.9 * fit.params, rows[list(fit.columns)].to_numpy(), weights=rows.w, groups=groups
        )
        assert found.converged
        return by_name(fit.columns, *fit.moments(found.params))

    doors = {"command": by_command}, None, {"fit_model": by_fit_model}
    return Entry(solve, objectives.paths, *doors, reads_names=True, fixes_links="orthogonal" in options)


MODELS = {
    "normal": free(),
    "ridge": free(ridge=4),
    "dropping": free(drops=True),
    "auto ridge": free(ridge="auto"),
    "t": free("t"),
    "t, held": free("t", nu=5),
    "t, ridge": free("t", 4),
    "t, held, ridge": free("t", 4, nu=5),
    "t, auto ridge": free("t", "auto"),
    "factors": factors(2),
    "varimax": factors(2, rotation="varimax"),
    "promax": factors(2, rotation="promax"),
    "oblimin": factors(2, rotation="oblimin"),
    "auto factors": factors("auto"),
    "equal noise": factors(2, "equal"),
    "auto components": factors("auto", "equal"),
    "own model": own_model(),
    "own model, held in": own_model(is_held_in=True),
    "regression": regression(),
    "sem": paths(),
    "sem, growth": paths("f =~ v0 + v2 + v4; g =~ v1 + v3 + v5; v2 + v3 + v4 + v5 ~ 1", growth=True),
    "sem, groups in clusters": paths(copies=2, equal=["loadings", "intercepts"], cluster="row"),
    "sem, lavaan's options": paths(copies=2, equal=["loadings"], partial=["f =~ v2"], std_lv=True),
    "sem, orthogonal": paths(orthogonal=True),
    "sem, as written": paths(
        "f =~ 1*v0 + v2 + v4; g =~ 1*v1 + v3 + v5; f ~~ f + g; g ~~ g; " + "; ".join(f"v{j} ~~ v{j}" for j in range(P)),
        auto=False,
    ),
    "sem, auxiliary": paths("f =~ v0 + v2 + v4 + v1", auxiliary=["v3", "v5"]),
}


def over_models(wanted=lambda entry: True, quick=None, new_shape=False):
    """Runs a test on each entry that is `wanted`. If some are named as `quick`, the others are marked slow.

    So are the pure ones, if the test has a table of a `new_shape`, for which they would compile again.
    """
    cases = [
        pytest.param(
            entry,
            id=name,
            marks=[pytest.mark.slow] * (entry.is_pure and new_shape or quick is not None and name not in quick),
        )
        for name, entry in MODELS.items()
        if wanted(entry)
    ]
    return pytest.mark.parametrize("model", cases)
