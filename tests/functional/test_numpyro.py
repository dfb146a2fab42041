"""`MaskedNormal` beside NumPyro's own normal, inside each of its combinators."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import mvnjax
from mvnjax.numpyro import MaskedNormal
from mvnjax.system.extras import require

RNG = np.random.default_rng(0)
MEANS, X = RNG.standard_normal((2, 4, 3))
LOADINGS = RNG.standard_normal((3, 1))
COV = LOADINGS @ LOADINGS.T + np.eye(3)
HOLES = np.where(np.arange(3) == 1, np.nan, X)
SHARES = dist.Categorical(jnp.array([0.1, 0.2, 0.3, 0.4]))


@pytest.fixture(autouse=True)
def as_numpyro_needs():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def marginal(mean, scale):
    """NumPyro's, of the columns that `HOLES` has."""
    return dist.MultivariateNormal(mean[..., ::2], scale * COV[::2, ::2])


FAMILIES = {
    "matrix": lambda mean, scale: MaskedNormal(mean, scale * COV),
    "factor": lambda mean, scale: MaskedNormal(mean, scale_tril=scale**0.5 * np.linalg.cholesky(COV)),
    "low rank": lambda mean, scale: MaskedNormal(mean, mvnjax.LowRank(scale**0.5 * LOADINGS, scale * np.ones(3))),
}


def scanned(family, x, means, steps):
    def model():
        def step(time, rows):
            with numpyro.plate("subjects", 4):
                numpyro.sample("y", family(means * time, 1 + time), obs=rows)
            return time + 1, None

        scan(step, 0.0, jnp.arange(steps)[:, None, None] + x)

    return log_density(model, (), {}, {})[0]


COMBINATORS = {
    "expand": lambda family, x: family(MEANS[0], 2.0).expand((2, 4)).log_prob(x),
    "to_event": lambda family, x: family(MEANS, 2.0).to_event(1).log_prob(x),
    "mask": lambda family, x: family(MEANS, 2.0).mask(np.arange(4) > 1).log_prob(x),
    "same family": lambda family, x: dist.MixtureSameFamily(SHARES, family(MEANS, 2.0)).log_prob(x),
    "general": lambda family, x: dist.MixtureGeneral(SHARES, [family(mean, 2.0) for mean in MEANS]).log_prob(x),
    "vmap": lambda family, x: jax.vmap(lambda scale: family(MEANS, scale))(jnp.arange(1.0, 5)).log_prob(x),
    "scan": lambda family, x: scanned(family, x, MEANS, 4),
    "scan of another length": lambda family, x: scanned(family, x, MEANS, 3),
    "scan, expanded": lambda family, x: scanned(family, x, MEANS[0], 4),
}


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "matrix")) for name in FAMILIES]
)
@pytest.mark.parametrize("combinator", COMBINATORS)
def test_it_is_the_marginal_inside(combinator, family):
    got, want = COMBINATORS[combinator](FAMILIES[family], HOLES), COMBINATORS[combinator](marginal, X[:, ::2])
    assert got.shape == want.shape
    assert_allclose(got, want)


def test_a_transform_refuses_a_hole_since_it_would_count_its_jacobian():
    stretched = dist.TransformedDistribution(MaskedNormal(MEANS[0], COV), dist.transforms.AffineTransform(0.0, 10.0))
    assert_allclose(stretched.log_prob(X), dist.MultivariateNormal(10 * MEANS[0], 100 * COV).log_prob(X))
    with pytest.warns(UserWarning, match="support"):
        assert not np.isfinite(stretched.log_prob(HOLES)).any()


def test_it_serves_as_a_latent_site():
    assert_allclose(dist.biject_to(MaskedNormal(MEANS[0], COV).support)(X), X)


def test_a_factor_is_no_covariance():
    lower = np.linalg.cholesky(COV)
    with pytest.raises(mvnjax.ValidationError, match="scale_tril"):
        MaskedNormal(MEANS[0], lower, validate_args=True)
    assert np.isnan(jax.jit(lambda cov: MaskedNormal(MEANS[0], cov, validate_args=True).log_prob(X))(lower)).all()


def test_a_package_that_cannot_be_imported_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / "too_old.py").write_text("from jax import what_has_gone")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="installed but cannot be imported.*what_has_gone"):
        require("too_old", "numpyro", "This")
