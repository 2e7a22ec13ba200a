"""The bootstrap filter against the ``particles`` package, on stochastic volatility."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jdlm
from benchmarks.families import returns
from benchmarks.processes import with_peak_memory
from benchmarks.report import Row

# `make bench` builds it, because that package needs an older NumPy.
PEER = Path(sys.prefix) / "particles" / "bin" / "python"
PARAMS = {"mu": -0.87, "phi": 0.978, "sigma": 0.158}
MILLION = f"""
import jdlm, jax, numpy as np
jax.config.update("jax_enable_x64", True)
y = np.random.default_rng(0).normal(size=LENGTH)
model = jdlm.smc.stochastic_volatility()
jdlm.smc.bootstrap(jax.random.key(0), model, y, {PARAMS}, 10**6, 1.0).mean.block_until_ready()
"""


def against_peer(y: np.ndarray, count: int, must: float) -> Row:
    ours = []
    with jax.enable_x64(True):
        for seed in range(20):
            began, model = time.perf_counter(), jdlm.smc.stochastic_volatility()
            found = float(
                jdlm.smc.bootstrap(
                    jax.random.key(seed), model, y, PARAMS, count, 1.0
                ).log_likelihood
            )
            ours.append((time.perf_counter() - began, found))
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder) / "y.npy", y)
        output = subprocess.check_output(
            [PEER, Path(__file__).with_name("particles_run.py"), source, str(count)], text=True
        )
    both = np.array([ours, np.loadtxt(output.splitlines())])
    error = np.sqrt(both[..., 1].var(axis=1, ddof=1).sum() / len(ours))
    np.testing.assert_array_less(np.ptp(both[..., 1].mean(axis=1)), 4 * error)
    mine, theirs = both[..., 0].min(axis=1) / (count * len(y)) * 1e9
    return Row(
        f"Bootstrap filter, {count:,} particles: a particle and step",
        f"{mine:.0f} ns",
        f"{theirs:.0f} ns",
        theirs / mine,
        must,
    )


def measure() -> Iterator[Row]:
    y = returns()[0]
    yield from (against_peer(y, 1000, 3), against_peer(y, 10_000, 1.3))
    for length in (20, 400):
        megabytes = with_peak_memory(MILLION.replace("LENGTH", str(length)))[1]
        yield Row(
            f"A million particles, T = {length}: peak GB",
            f"{megabytes:.0f} MB",
            "",
            megabytes / 1000,
            1,
            at_most=True,
        )
