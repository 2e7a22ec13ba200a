"""The discount filter against PyBATS, on a trend with two harmonics."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.linalg import block_diag

import jdlm
from benchmarks.processes import with_peak_memory
from benchmarks.report import Row, best_times

LENGTH, PEER_LENGTH, FACTORS = 100_000, 2000, [0.95, 0.98]
STREAM = """
import jdlm
step, state = jdlm.fit(jdlm.Trend(), [1.0, 3.0, 2.0], method=jdlm.Discount(0.9)).stream()
for time in range({}):
    state, report = step(state, time % 7)
"""


def values(counts: bool) -> np.ndarray:
    rng, signal = np.random.default_rng(0), 2 + 0.5 * np.sin(np.arange(LENGTH) * np.pi / 6)
    return 1.0 * rng.poisson(np.exp(signal)) if counts else rng.normal(signal, 1)


def models(counts: bool) -> tuple[Any, Any]:
    trend = jdlm.Trend(initial=dist.Normal(np.array([2.0, 0.0]), 0.25))
    family = jdlm.Poisson() if counts else jdlm.Normal(jdlm.Variance(dist.InverseGamma(2.0, 2.0)))
    model = jdlm.Model(trend + jdlm.Fourier(12, 2, initial=dist.Normal(0.0, 0.25)), family)
    return model, jdlm.Discount(FACTORS)


def run_pybats(y: np.ndarray, counts: bool, exact: bool = False) -> np.ndarray:
    """The last mean. Its prior is on time 1, and by default it interpolates conjugate laws."""
    from pybats.dglm import dlm, pois_dglm

    first = block_diag(np.array([[2, 1], [1, 1]]) / FACTORS[0], np.eye(4) / FACTORS[1]) / 16
    options = {
        "a0": np.eye(6)[0] * 2,
        "R0": first,
        "ntrend": 2,
        "seasPeriods": [12],
        "seasHarmComponents": [[1, 2]],
        "deltrend": FACTORS[0],
        "delseas": FACTORS[1],
    }
    peer = (
        pois_dglm(**options, interpolate=not exact)
        if counts
        else dlm(**options, n0=4, s0=1, delVar=1)
    )
    for value in y:
        peer.update(value)
    return np.ravel(peer.m)


def measure_family(counts: bool) -> Row:
    y, (model, method) = values(counts), models(counts)
    last = jdlm.fit(model, y[:PEER_LENGTH], method=method).moments(smoothed=False).mean[-1]
    np.testing.assert_allclose(
        last, run_pybats(y[:PEER_LENGTH], counts), atol=0.01 if counts else 1e-8
    )
    calls = {
        "ours": lambda: jdlm.fit(model, y, method=method),
        "peer": lambda: run_pybats(y[:PEER_LENGTH], counts),
    }
    ours, theirs = np.divide(list(best_times(calls, 10).values()), (LENGTH, PEER_LENGTH))
    what = f"Discount filter, {'Poisson' if counts else 'normal'}: an observation"
    return Row(
        what, f"{ours * 1e6:.2f} µs", f"{theirs * 1e6:.0f} µs", theirs / ours, 30 if counts else 50
    )


def measure() -> Iterator[Row]:
    yield from map(measure_family, (False, True))
    few, many = (with_peak_memory(STREAM.format(count))[1] for count in (1000, 30_000))
    yield Row(
        "Streaming: peak after 30,000 steps against 1,000",
        f"{many:.0f} MB",
        f"{few:.0f} MB",
        many / few,
        1.05,
        at_most=True,
    )
