"""More rows than memory, several devices, and several processes."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import fit, mlest, prepare_chunks

from helpers.oracles import NAN, distance, run_python, table


def test_chunks_merge_stably(monkeypatch):
    monkeypatch.setattr("mvnjax.patterns.stream._WAITING_CELLS", 1000)
    x = np.round(table(20_000) * 2**16) / 2**16
    x[:3000, 2] = NAN
    x[:, 0] = np.where(np.isnan(x).all(1), 0, x[:, 0])
    buffer = np.empty((500, 4))

    def stream():
        yield np.empty((0, 4))
        for piece in np.split(x + 1e9, 40):
            buffer[:] = piece
            yield buffer

    blocks = prepare_chunks(stream())
    found, want = fit(blocks), mlest(x)
    assert blocks.stack.n_rows <= 256
    assert_allclose(found.cov, want.sigmahat, atol=1e-8)
    assert_allclose(found.mean - 1e9, want.muhat, atol=2e-7)
    assert_allclose(found.loglik, want.loglik, rtol=1e-12)


@pytest.mark.parametrize(
    ("pieces", "message"),
    [([], "no rows"), ([table(), table(p=3)], "chunk 1 has shape"), ([table(), np.full((2, 4), np.inf)], "Chunk 1")],
)
def test_bad_chunks(pieces, message):
    with pytest.raises(mvnjax.ValidationError, match=message):
        prepare_chunks(pieces)


PRELUDE = f"""
import json, re, sys
sys.path.insert(0, {str(Path(__file__).parent.parent)!r})
import jax, numpy as np, mvnjax
from helpers.oracles import distance, table
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
x = table(900, 20, 0.15)
x[:300, 1] = np.nan
"""


@pytest.mark.slow
def test_several_devices_in_one_process():
    script = """
mesh = jax.make_mesh((2,), ("rows",))
blocks = mvnjax.prepare(x, mesh=mesh)
assert len(blocks.stack.blocks.values.sharding.device_set) == 2
program = jax.jit(mvnjax.fit).lower(blocks).compile()
assert distance(program(blocks), mvnjax.mlest(x)) < 1e-7
crossing = re.findall(r"= (.*) (all-\\w+|collective-permute)(?:-start)?\\(", program.as_text())
assert crossing and all(kind == "all-reduce" for _, kind in crossing)
shapes = re.findall(r"\\[([\\d,]+)\\]", str(crossing))
assert max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) <= 20 * 20
assert " all-gather" not in jax.jit(lambda b: mvnjax.fit(b, family="t")).lower(blocks).compile().as_text()

small = table()
def slope(mesh):
    return jax.jit(jax.grad(lambda x: mvnjax.fit(mvnjax.prepare(x, mesh=mesh)).cov.sum()))(small)
np.testing.assert_allclose(slope(mesh), slope(None), atol=1e-10)

stack = np.stack([table(seed=seed) for seed in range(150)])
np.testing.assert_allclose(mvnjax.fit_batch(stack, mesh=mesh).cov, mvnjax.fit_batch(stack).cov, atol=1e-12)
print("equal")
"""
    assert run_python("-c", PRELUDE + script).stdout == "equal\n"


@pytest.mark.slow
def test_two_processes_each_with_its_own_rows():
    script = """
rank = int(sys.argv[2])
local = {"coordinator_bind_address": sys.argv[1], "cluster_detection_method": "deactivate"}
jax.distributed.initialize(sys.argv[1], 2, rank, **local)
part = np.split(x, [300])[rank]
mesh = jax.make_mesh((4,), ("rows",))
blocks = mvnjax.prepare_chunks(np.split(part, 3), mesh=mesh) if rank else mvnjax.prepare(part, mesh=mesh)
found = mvnjax.fit(blocks)
print(json.dumps([np.asarray(part).tolist() for part in (found.mean, found.cov, found.converged)]))
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", PRELUDE + script, address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, rank], **pipes) for rank in "01"]
    try:
        outputs = [process.communicate(timeout=100) for process in processes]
    finally:
        for process in processes:
            process.kill()
    x = table(900, 20, 0.15)
    x[:300, 1] = NAN
    for process, (out, err) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, err
        mean, cov, converged = json.loads(next(line for line in out.splitlines() if line.startswith("[[")))
        assert converged and distance((mean, cov), mlest(x)) < 1e-7
