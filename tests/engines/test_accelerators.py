"""The layout that an accelerator gets: lowered for one, and run on the CPU beside the CPU's own."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax.batches import compiled
from mvnjax.batches.arguments import as_batch
from mvnjax.batches.chunks import Task
from mvnjax.engines import backend, devices, preferences
from mvnjax.likelihood.normal import NormalModel

from helpers.oracles import moments, table

X, (MEAN, COV) = table(70, 26), moments(26)
STACK = np.stack([table(seed=seed) for seed in range(300)])
PROGRAMS = {
    "log_prob": lambda x: jax.value_and_grad(lambda cov: mvnjax.log_prob(MEAN, cov, x).sum())(COV),
    "variances": lambda x: mvnjax.condition(MEAN, COV, x).variance,
    "expected_moments": lambda x: mvnjax.expected_moments(MEAN, COV, x),
    "fit": lambda x: jax.value_and_grad(lambda x: mvnjax.fit(x[:, :14], ridge=2.0).cov[0, 1])(x),
    "windows": lambda x: jax.value_and_grad(
        lambda x: mvnjax.fit_rolling(x[:, :3], 40, step=3, ridge=1.0).cov[10:].sum()
    )(x),
    "factors": lambda x: jax.vmap(lambda part: mvnjax.fit_factors(part, 1).noise_variances)(x[:, :5].reshape(2, 35, 5)),
}
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name != "log_prob")) for name in PROGRAMS]


@contextmanager
def as_an_accelerator(monkeypatch):
    """With so little memory that these small tables take several strips. No trace may be reused across it."""
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(preferences, "CPU", preferences.ACCELERATOR._replace(strip_entries=3000))
        yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_its_layout_gives_the_cpus_answers(name, monkeypatch):
    want = jax.jit(lambda x: PROGRAMS[name](x))(X)
    with as_an_accelerator(monkeypatch):
        got = jax.jit(lambda x: PROGRAMS[name](x))(X)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert np.isfinite(theirs).all()
        assert_allclose(ours, theirs, 1e-6, 1e-6)


@pytest.mark.parametrize(("default", "platform"), [("gpu", "cuda"), ("tpu", "tpu")])
@pytest.mark.parametrize("name", EACH)
def test_its_layout_lowers_with_no_call_of_the_host(name, default, platform):
    with jax.default_device(default):
        traced = jax.jit(lambda x: PROGRAMS[name](x)).trace(X.astype("f4"))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "lapack" not in text


def test_many_rows_are_taken_in_strips():
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(100,), (100, 100), (10**6, 100)]]
    with jax.default_device("gpu"):
        text = str(jax.jit(jax.grad(lambda *parts: mvnjax.log_prob(*parts).sum(), 1)).trace(*shapes).jaxpr)
    assert "6667,100,100]" in text and "1000000,100,100]" not in text and "150,6667,100,100]" not in text


@pytest.fixture
def calls(monkeypatch):
    """The number of tables in each call of the device, which runs out of memory beyond `calls.most`."""
    solve = compiled._solve_chunk

    class Calls(list):
        most = np.inf

    def counted(mesh, n_classes, shared, each):
        made.append(len(each[0]))
        if made[-1] > made.most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return solve(mesh, n_classes, shared, each)

    made = Calls()
    monkeypatch.setattr(compiled, "_solve_chunk", counted)
    return made


@pytest.mark.slow
@pytest.mark.parametrize(("most", "want"), [(np.inf, [384]), (100, [384, 192, 96, 96, 96, 96])])
def test_a_batch_is_one_call_or_as_few_as_the_memory_allows(calls, most, want, monkeypatch):
    calls.most = most
    with as_an_accelerator(monkeypatch):
        fits = mvnjax.mlest_batch(STACK, engine="xla")
    assert calls == want
    assert_allclose(fits.sigmahat, mvnjax.fit_batch(STACK).cov, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("shape", "least"), [((10_000, 100, 5), 10_000), ((10**5, 200, 10), 5000), ((10**5, 1000, 20), 300)]
)
def test_a_chunk_fills_the_devices_memory(shape, least):
    batch = as_batch(np.broadcast_to(0.0, shape), None)[0]
    worker = compiled.XLAWorker(Task(batch, mvnjax.EM(), NormalModel()), None)
    with jax.default_device("gpu"):
        assert least <= worker.chunk_size(shape[1]) < 2 * least


def test_a_gpu_is_taken_unasked_only_for_enough_work(monkeypatch):
    monkeypatch.setattr(backend, "find_spec", lambda name: True)
    monkeypatch.setattr(devices, "default_platform", lambda: "gpu")
    assert mvnjax.mlest_batch(STACK)[0].info["engine"] == "numpy"
    assert backend.batch_backend("auto", None, nanoseconds=1e12) == ("xla", "gpu")
