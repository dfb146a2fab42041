"""The building blocks for any shape and any kind of covariance, against the row-by-row oracle."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive, log_likelihood

import mvnjax
from mvnjax import LowRank, ValidationError
from mvnjax.numpyro import MaskedNormal

from helpers.oracles import NAN, conditional, deviance, moments, table


def arguments(p, mean_axes=(), cov_axes=(), row_axes=(9,), rank=None, missing=0.3):
    rng = np.random.default_rng(p)
    x = np.where(rng.random((*row_axes, p)) < missing, NAN, rng.standard_normal((*row_axes, p)))
    if row_axes:
        x.reshape(-1, p)[:2] = [[NAN], [1]]
    loadings, noise = rng.standard_normal((*cov_axes, p, rank or p)) / p**0.5, rng.uniform(0.5, 2, (*cov_axes, p))
    matrix = loadings @ loadings.mT + noise[..., None] * np.eye(p)
    return rng.standard_normal((*mean_axes, p)), LowRank(loadings, noise) if rank else matrix, x, matrix


def row_by_row(mean, matrix, x):
    def one(mean, cov, row):
        density = -(deviance(mean, cov, row[None]) + (row == row).sum() * np.log(2 * np.pi)) / 2
        return density, *conditional(mean, cov, row)

    return np.vectorize(one, signature="(p),(p,p),(p)->(),(p),(p,p)")(mean, matrix, x)


CASES = {
    "one row": arguments(4, row_axes=()),
    "a stack": arguments(3, (2, 1), (), (2, 5)),
    "each row's own": arguments(5, (9,), (9,)),
    "a mixture": arguments(4, (3, 1), (3, 1)),
    "components last": arguments(4, (3,), (3,), (6, 1)),
    "one column": arguments(1, (), (9,)),
    "by LAPACK": arguments(70, row_axes=(3,)),
    "each by LAPACK": arguments(70, (), (3,), (3,)),
    "narrow sides": arguments(100, row_axes=(64,), missing=0.5),
    "low rank": arguments(30, rank=3),
    "low rank for each": arguments(8, (), (9,), rank=2),
    "a low rank mixture": arguments(8, (2, 1), (2, 1), rank=1),
}


@pytest.mark.parametrize("name", CASES)
def test_values(name):
    mean, cov, x, matrix = CASES[name]
    density, filled, covs = row_by_row(mean, matrix, x)
    found = jax.jit(mvnjax.condition)(mean, cov, x)
    for got, want in (found.log_prob, density), (found.mean, filled), (found.cov, covs):
        assert got.shape == want.shape
        assert_allclose(got, want, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(found)).variance, covs.diagonal(0, -2, -1), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_two_orders_of_derivative(name):
    mean, cov, x, _ = CASES[name]
    x, mask = np.nan_to_num(x), x == x

    def along(step):
        moved = jax.tree.map(lambda array: array * (1 + step) + step**2 / 100, (mean, cov, x))
        found = mvnjax.condition(*moved, mask=mask)
        drawn = mvnjax.conditional_sample(jax.random.key(0), *moved, mask=mask, nu=5.0)
        return sum(jnp.sin(part).sum() for part in (found.log_prob, found.mean, found.variance, drawn))

    three = jax.jit(lambda step: (*jax.value_and_grad(along)(step), jax.jacfwd(jax.grad(along))(step)))
    at, up, down = (np.array(three(step)) for step in (0.01, 0.01 + 1e-6, 0.01 - 1e-6))
    assert_allclose(at[1:], (up - down)[:2] / 2e-6, rtol=1e-5)


def test_known_holes_and_a_nearly_singular_matrix_take_other_ways_to_the_same_values():
    mean, cov, x, _ = CASES["narrow sides"]
    assert_allclose(mvnjax.log_prob(mean, cov, x), row_by_row(mean, cov, x)[0])
    thin = 1e-11 * np.eye(100) + np.kron(np.ones((2, 2)), cov[:50, :50])
    x = np.where(np.arange(100) < 50, np.nan_to_num(x), NAN)
    x[:, 0], x[:, 50] = NAN, 1
    x[:, 1:3], x[:, 51:53] = NAN, 0.5
    assert_allclose(jax.jit(mvnjax.log_prob)(mean, thin, x), row_by_row(mean, thin, x)[0], rtol=1e-9)


@pytest.mark.parametrize("name", ["each row's own", "a mixture", "low rank"])
def test_draws(name):
    mean, cov, x, matrix = CASES[name]
    _, filled, covs = row_by_row(mean, matrix, x)
    draw = jax.vmap(lambda key: mvnjax.conditional_sample(key, mean, cov, x))
    errors = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 10_000))) - filled
    assert abs(errors.mean(0)).max() < 0.08
    assert_allclose(np.einsum("d...i,d...j->...ij", errors, errors) / 10_000, covs, atol=0.2)


@pytest.mark.parametrize("p", [3, 20])
def test_a_bad_covariance_spoils_only_its_own_rows(p):
    mean, cov, x, _ = arguments(p, (), (9,))
    cov[4, 0, 0], x[4, 0] = -1, NAN  # in a cell that the row does not observe
    assert np.flatnonzero(np.isnan(mvnjax.log_prob(mean, cov, x))).tolist() == [4]
    assert np.isnan(mvnjax.log_prob(mean, LowRank(cov[0], -np.ones(p)), x)).all()


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_extreme_units(unit):
    mean, cov, x, _ = arguments(8)
    want = mvnjax.log_prob(mean, cov, x) - (x == x).sum(1) * np.log(unit)
    assert_allclose(mvnjax.log_prob(mean * unit, cov * unit**2, x * unit), want)


@pytest.mark.parametrize(
    ("mean", "cov"), [((4,), (5, 4, 4)), ((1,), (4, 4)), ((4,), (4,)), ((2, 4), (4, 4)), ((4,), (3, 3))]
)
def test_shapes_that_do_not_broadcast_are_given(mean, cov):
    with pytest.raises(ValidationError) as error:
        mvnjax.log_prob(np.zeros(mean), np.ones(cov), table())
    assert all(str(shape) in str(error.value) for shape in (mean, cov, (60, 4)))


@pytest.mark.parametrize("name", ["narrow sides", "low rank"])
def test_expected_moments(name):
    mean, cov, x, matrix = CASES[name]
    weights = np.arange(len(x)) % 3 + 0.5
    _, filled, covs = row_by_row(mean, matrix, x)
    got = jax.jit(mvnjax.expected_moments)(mean, cov, x, weights)
    assert_allclose(got[0], np.average(filled, 0, weights))
    assert_allclose(got[1], np.cov(filled.T, aweights=weights, ddof=0) + np.average(covs, 0, weights), atol=1e-10)
    assert_allclose(mvnjax.expected_moments(mean, cov, x, 0 * weights)[1], matrix)


def test_export_with_any_number_of_rows():
    mean, cov, x, matrix = CASES["low rank"]
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 30"), "float64")
    exported = jax.export.export(jax.jit(lambda x: [mvnjax.log_prob(mean, one, x) for one in (cov, matrix)]))(rows)
    for got in jax.export.deserialize(exported.serialize()).call(x):
        assert_allclose(got, row_by_row(mean, matrix, x)[0])


@pytest.mark.slow
def test_every_result_is_serialised():
    def results(x):
        fit, visits = mvnjax.fit(x, family="t", drop_degenerate=True), np.broadcast_to(np.eye(4), (60, 4, 4))
        others = mvnjax.fit_factors(x, 1), mvnjax.fit_regression(x, visits)
        return fit, mvnjax.standard_errors(fit, x), mvnjax.condition(fit.mean, fit.cov, x), *others

    exported = jax.export.export(jax.jit(results))(table())
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


def test_numpyro_works_row_by_row():
    (_, cov), x = moments(4), table(20)
    draws = {"mean": np.random.default_rng(0).standard_normal((500, 4))}

    def model(x):
        mean = numpyro.sample("mean", numpyro.distributions.Normal().expand([4]).to_event(1))
        with numpyro.plate("rows", 20):
            numpyro.sample("x", MaskedNormal(mean, scale_tril=np.linalg.cholesky(cov), validate_args=True), obs=x)

    assert_allclose(log_likelihood(model, draws, x)["x"][7], row_by_row(draws["mean"][7], cov, x)[0])
    new = np.asarray(Predictive(model, draws)(jax.random.key(0), None)["x"]) - draws["mean"][:, None]
    assert_allclose(np.cov(new.reshape(-1, 4).T), cov, atol=0.15)
    through_jit = jax.jit(lambda dist: dist.log_prob(x))(MaskedNormal(0.0, LowRank(np.ones((4, 1)), np.ones(4))))
    assert_allclose(through_jit, row_by_row(np.zeros(4), 1 + np.eye(4), x)[0])
