"""We leave the process as we found it, and keep to its limits and devices."""

import csv
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mvnjax
from mvnjax.engines import backend, devices
from mvnjax.system import limits
from mvnjax.system.quiet import unwarned

from helpers.oracles import run_python, table, trial

STACK = np.stack([table(seed=seed) for seed in range(3)])


def test_fits_in_threads_leave_the_filters_and_limits_alone(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,note\n" + "".join(f'{i * i},{i % 7},"two\nlines"\n' for i in range(30)))

    def work(_):
        mvnjax.mmrm("chg ~ C(arm) * visit", trial(), subject="id", visit="visit").compare("arm", by="visit")
        mvnjax.MVNDesign.from_datasource(tmp_path / "t.csv", columns=["a", "b"])

    work(0)
    before = list(warnings.filters), csv.field_size_limit()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(12)))
    assert (warnings.filters, csv.field_size_limit()) == before


def test_only_this_thread_is_silenced():
    with warnings.catch_warnings(record=True, action="always") as caught, unwarned():
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["theirs"])
        other.start(), other.join()
    assert [str(one.message) for one in caught] == ["theirs"]


def test_blas_gets_its_threads_back_and_limits_ours():
    source = """if True:
        import os
        os.environ["OPENBLAS_NUM_THREADS"] = "2"
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits
        from mvnjax.system.threads import allowed_threads, serial_blas
        blas = lambda: {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        usual, allowed, first, second = blas(), allowed_threads(), serial_blas(), serial_blas()
        other = ThreadPoolExecutor(1)
        first.__enter__(), other.submit(second.__enter__).result(), first.__exit__(None, None, None)
        assert blas() == {1} and allowed_threads() == allowed
        other.submit(second.__exit__, None, None, None).result()
        assert blas() == usual
        with threadpool_limits(1):
            assert blas() == {1} and allowed_threads() == 1
    """
    run_python("-c", source)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/box", {"pod/cpu.max": "50000 100000", "pod/box/cpu.max": "max 100000", "pod/box/memory.max": "4096"}),
        (
            "4:memory:/box\n3:cpu,cpuacct:/box",
            {
                "cpu/box/cpu.cfs_quota_us": "50000",
                "cpu/box/cpu.cfs_period_us": "100000",
                "memory/box/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_a_containers_limits(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert (limits._core_quota.__wrapped__(), limits.machine_memory.__wrapped__()) == (0.5, 4096)


@pytest.fixture
def platforms(monkeypatch):
    """Those that each chunk of a batch is told to run on. All of them are the CPU in truth."""
    from mvnjax.batches.compiled import XLAWorker

    asked, seen, together = [], [], XLAWorker.together

    def watched(worker, *arguments, **options):
        seen.append((asked[-1], jax.config.values["jax_default_device"]))
        return together(worker, *arguments, **options)

    monkeypatch.setattr(devices, "device_of", lambda platform: asked.append(platform) or jax.devices("cpu")[1])
    monkeypatch.setattr(XLAWorker, "together", watched)
    monkeypatch.setattr(backend, "find_spec", lambda name: True)
    monkeypatch.setattr(backend, "_WORTH_A_GPU", 0)
    return seen


@pytest.mark.parametrize(
    ("default", "engine", "want"), [("tpu", "auto", []), ("tpu", "xla", ["cpu"]), ("gpu", "auto", ["gpu"])]
)
def test_a_batch_takes_no_tpu_unasked(default, engine, want, platforms, monkeypatch):
    monkeypatch.setattr(devices, "default_platform", lambda: default)
    assert mvnjax.fit_batch(STACK, engine=engine).converged.all()
    assert sorted({platform for platform, _ in platforms}) == want


def test_resamples_stay_on_the_chosen_device(platforms):
    mvnjax.multiple_impute(STACK[0], 3, engine="xla")
    assert set(platforms) == {("cpu", jax.devices("cpu")[1])}


def test_a_missing_cpu_names_the_variable(monkeypatch):
    def none(backend):
        raise RuntimeError(backend)

    monkeypatch.setattr(jax, "local_devices", none)
    with pytest.raises(mvnjax.ValidationError, match="JAX_PLATFORMS"):
        mvnjax.mlest(STACK[0], engine="xla")
