import gc
import os

# The workers fill the cores already, and BLAS's idle threads would spin beside them. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

# Compiling takes most of the suite's time. It is several times as quick without LLVM's optimiser and, where
# there is still a choice, with the older code generator. test_optimised.py uses neither.
QUICK = "--xla_backend_optimization_level=0 " + "--xla_cpu_use_fusion_emitters=false " * (jax.__version__ == "0.10.2")
os.environ["XLA_FLAGS"] = QUICK + os.environ.get("XLA_FLAGS", "")

# Subprocesses would otherwise compile the package's source, each for itself.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Most tests compare in float64. Those about JAX's default turn it off again.
jax.config.update("jax_enable_x64", True)

# A program may ask for these, so every way in must work under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)

# Tracing makes many small objects, and compiled programs keep them, so frequent collections find little.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

pytest_plugins = ["helpers.commands", "helpers.files"]


@pytest.fixture(params=["numpy", "xla"])
def engine(request, monkeypatch):
    """Runs a test twice: `engine="auto"` takes each engine in turn for whatever iterates."""
    if request.param == "xla":
        monkeypatch.setattr("mvnjax.solvers.placing._XLA_START", -float("inf"))
    return request.param


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One compilation cache for the workers and their subprocesses, outside the user's folders."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    yield
    jax.clear_caches()  # else pytest's last garbage collection outlasts the workers' grace period
