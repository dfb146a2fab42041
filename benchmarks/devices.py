"""The main verbs as an H100 and a TPU v5e would get them, and their times on any accelerator that is really there.

    python benchmarks/devices.py [--compilers FOLDER] [--only TEXT]

XLA's compilers need no hardware. Put them in a folder of their own, in the versions that your jaxlib asks for:

    pip install --no-deps --target FOLDER jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12 libtpu

The TPU's library looks for a cloud's metadata server when it starts. So the compiling runs in a process that has that
look-up switched off and no network, by Linux's `unshare`, and is refused where there is none.
"""

import argparse
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from time import process_time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from jax.experimental import topologies
from measure import duration, in_turn, machine, markdown

import mvnjax

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350 * 10**9,
}


def under_unit_normal(block: Callable) -> Callable:
    """With a covariance that depends on the table, so that nothing is folded into a constant."""
    return lambda x: block(jnp.zeros(x.shape[1]), jnp.eye(x.shape[1]) * (1 + jnp.nanvar(x[0])), x)


JOBS: dict[str, tuple[Callable, tuple[int, ...]]] = {
    "`log_prob`": (under_unit_normal(mvnjax.log_prob), (100_000, 200)),
    "its gradient": (under_unit_normal(jax.grad(lambda *parts: mvnjax.log_prob(*parts).sum(), 1)), (100_000, 100)),
    "`expected_moments`": (under_unit_normal(mvnjax.expected_moments), (100_000, 100)),
    "`fit`": (lambda x: mvnjax.fit(x).cov, (100_000, 20)),
    "`vmap(fit)`": (jax.vmap(lambda x: mvnjax.fit(x).cov), (10_000, 100, 5)),
    "`vmap(fit_factors)`": (jax.vmap(lambda x: mvnjax.fit_factors(x, 2).loadings), (1000, 100, 10)),
    "`fit_rolling`": (lambda x: mvnjax.fit_rolling(x, 250, ridge=1.0).cov, (5000, 10)),
}


def longest_loop(program: Any) -> int:
    """Among those whose length is known. Of a choice by platform, only the last branch is an accelerator's."""
    lengths = [0]
    for equation in getattr(program, "eqns", ()):
        lengths.append(equation.params.get("length", 0))
        for value in equation.params.values():
            parts = value if isinstance(value, tuple) else (value,)
            lengths += map(longest_loop, parts[-1:] if equation.params.get("branches_platforms") else parts)
    return max(lengths)


def compile_all(jobs: dict[str, tuple[Callable, tuple[int, ...]]]) -> None:
    if any(name != "lo" for _, name in socket.if_nameindex()):
        sys.exit("This process has a network. Use --compilers.")
    jax.devices()
    card = " ".join(f"{name}: {value}" for name, value in H100.items()) + " cuda_compute_capability { major: 9 }"
    versions = "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    config = f'gpu_device_info {{ {card} }} {versions} platform_name: "CUDA" device_description_str: "H100"'
    absent = {
        "gpu": topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1").devices[0],
        "tpu": topologies.get_topology_desc("v5e:2x2", "tpu").devices[0],
    }
    header = ["float32", "shape", "strips in turn", "H100: memory", "compiling", "TPU v5e: memory", "compiling"]
    print(markdown(header, []), flush=True)
    for name, (function, shape) in jobs.items():
        figures = []
        for platform, device in absent.items():
            table = jax.ShapeDtypeStruct(shape, np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
            with jax.default_device(platform):
                traced = jax.jit(function).trace(table)
            began = process_time()
            memory = traced.lower().compile().memory_analysis().temp_size_in_bytes
            figures += [f"{memory / 1e9:.2g} GB", f"{process_time() - began:.0f} s"]
        row = [name, " × ".join(f"{size:,}" for size in shape), longest_loop(traced.jaxpr), *figures]
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def compile_apart(folder: str, only: str) -> None:
    settings = {
        "PYTHONPATH": folder,
        "JAX_PLATFORMS": "cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={folder}/nvidia/cuda_nvcc --xla_gpu_autotune_level=0 "
        "--xla_gpu_enable_triton_gemm=false",
        "TPU_SKIP_MDS_QUERY": "1",
        "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
        "TPU_LOG_DIR": "disabled",
        "TPU_ACCELERATOR_TYPE": "v5litepod-4",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_WORKER_ID": "0",
    }
    command = ["unshare", "--net", sys.executable, __file__, "--inside", "--only", only]
    subprocess.run(command, env=os.environ | settings, check=True)


def time_all(jobs: dict[str, tuple[Callable, tuple[int, ...]]]) -> None:
    def on(device: Any, function: Callable, x: np.ndarray) -> Callable[[], Any]:
        with jax.default_device(device):
            placed = jax.device_put(x, device)
            program = jax.jit(function).lower(placed).compile()
        return lambda: jax.block_until_ready(program(placed))

    rows = []
    for name, (function, shape) in jobs.items():
        x = workloads.batch(0, (*(1, *shape)[-3:], 0.1, 0.6)).reshape(shape).astype(np.float32)
        there, here = in_turn(
            *(on(device, function, x) for device in (jax.devices()[0], jax.devices("cpu")[0])), rounds=3
        )
        rows.append([name, duration(there), f"{here / there:.1f}x"])
    print(markdown([jax.devices()[0].device_kind, "warm", "faster than the CPU by"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--compilers", metavar="FOLDER")
    parser.add_argument("--only", default="", help="the jobs whose name holds this text")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jobs = {name: job for name, job in JOBS.items() if options.only in name}
    if options.inside:
        compile_all(jobs)
        return
    print(machine(), end="\n\n", flush=True)
    if options.compilers:
        compile_apart(os.path.abspath(options.compilers), options.only)
    if jax.default_backend() == "cpu":
        print("\nNo accelerator was found, so nothing was timed.")
    else:
        time_all(jobs)


if __name__ == "__main__":
    main()
