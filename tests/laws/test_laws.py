"""What every model keeps on the host."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax

from helpers.catalogue import MODELS, P, of_solution, over_models, table
from helpers.objectives import curvatures_and_step
from helpers.oracles import distance

seeds = pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
# One of these tables has a row with a single cell, which the factor models rightly tell of.
pytestmark = pytest.mark.filterwarnings("ignore:.*fewer cells than")


def assert_same(got, want, order=slice(None), unit=1.0, origin=0.0):
    """`got` is of the table `(x[:, order] + origin) * unit`, and `want` of x."""
    mean, cov = of_solution(got)
    restored = mean / unit - origin, cov / np.outer(*[unit * np.ones(len(mean))] * 2)
    assert distance(restored, (want.muhat[order], want.sigmahat[order][:, order])) < 2e-6
    for chosen in "ridge", "nu", "k":
        assert_allclose(getattr(got, chosen, 0), getattr(want, chosen, 0), rtol=1e-4)
    if hasattr(want, "standardised_loadings"):
        assert_allclose(got.standardised_loadings, want.standardised_loadings[order], atol=1e-4)


@seeds
@over_models()
def test_units(model, seed):
    x, rng = table(seed)
    origin, unit = rng.uniform(-1e3, 1e3, P), 10 ** rng.uniform(-6, 6, 1 if model.has_one_unit else P)
    assert_same(model.solve((x + origin) * unit), model.solve(x), unit=unit, origin=origin)


@seeds
@over_models()
def test_order_of_rows_and_columns(model, seed):
    x, rng = table(seed)
    order = rng.permutation(P)
    shuffled = rng.permutation(x)[:, order]
    if model.reads_names:
        shuffled, order = pd.DataFrame(shuffled, columns=order).add_prefix("v"), slice(None)
    assert_same(model.solve(shuffled), model.solve(x), order)


@seeds
@over_models(lambda model: model.takes_weights, new_shape=True)
def test_weights_are_repeats(model, seed):
    x, rng = table(seed)
    counts = rng.integers(0, 4, len(x))
    weighted, repeated = model.solve(x, weights=counts), model.solve(x.repeat(counts, 0))
    assert_same(weighted, repeated)
    assert_allclose(weighted.loglik, repeated.loglik, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "door"),
    [
        pytest.param(model, door, id=f"{name}-{way}", marks=[pytest.mark.slow] * (way not in model.doors))
        for name, model in MODELS.items()
        for way, door in (model.doors | model.slow_doors).items()
    ],
)
def test_doors_and_engines_agree(model, door):
    x, rng = table(0)
    weights = rng.integers(0, 4, len(x))
    solution = model.solve(x, weights=weights)
    assert distance(door(x, weights, solution), of_solution(solution)) < 2e-6


@seeds
@over_models(new_shape=True)
def test_converged_means_a_strict_maximum(model, seed):
    x, _ = table(seed, n=200)
    solution = model.solve(x)
    objective = model.objective(solution, x)
    curvatures, step = curvatures_and_step(objective)
    assert solution.converged
    assert curvatures[objective.n_flat] > 0.1
    assert abs(curvatures[: objective.n_flat]).max(initial=0) < 1e-2
    assert abs(step).max() < 2e-6


@over_models(lambda model: not model.is_pure)
def test_a_fit_that_is_cut_short_says_so(model):
    with pytest.warns(mvnjax.ConvergenceWarning, match="max_iter"):
        assert not model.solve(table(0)[0], max_iter=2).converged


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@over_models(lambda model: not model.is_pure and not model.fixes_links)
def test_columns_that_no_row_links_are_named(model):
    x, _ = table(0)
    x[:60, ::2] = x[60:, 1::2] = np.nan
    said = " ".join(model.solve(pd.DataFrame(x).add_prefix("v")).warnings)
    (sentence, *_) = re.findall(
        r"No row (?:observes these columns together|links)[^.]*|together with [^.]* to link", said
    )
    named = {int(number) for number in re.findall(r"'v(\d)'", sentence)}
    pairs = re.findall(r"\('v(\d)', 'v(\d)'\)", sentence)
    if pairs:
        assert len(pairs) == 9 and all((int(a) + int(b)) % 2 for a, b in pairs)
    else:
        assert named in ({0, 2, 4}, {1, 3, 5})


@seeds
@over_models(lambda model: model.is_robust)
@pytest.mark.filterwarnings("ignore:.*has no covariance", "ignore:Found 9.97e.36 far from")
@pytest.mark.parametrize("error", [1e2, 1e6, 1e12, 9.97e36])
def test_one_gross_error_does_little(model, seed, error):
    x, _ = table(seed)
    clean = model.solve(x)
    x[0, 0] = error
    fit = model.solve(x)
    assert fit.converged
    assert abs(fit.correlation_matrix - clean.correlation_matrix).max() < 0.15
    assert_allclose(np.diag(fit.scatter), np.diag(clean.scatter), rtol=0.5)


@over_models(lambda model: not model.is_pure)
def test_a_pickle_opens_whole(model):
    solution = model.solve(table(0)[0])
    opened = pickle.loads(pickle.dumps(solution))
    assert opened.summary() == solution.summary()
    assert opened.to_dict() == solution.to_dict()
    assert_array_equal(opened.sigmahat, solution.sigmahat)
