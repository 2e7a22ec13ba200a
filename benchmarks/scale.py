"""Many series, and very long ones."""

import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import jdlm
from benchmarks.processes import with_peak_memory
from benchmarks.report import Row, least_seconds

FLEET = """
import jdlm, numpy as np, pandas as pd
rng, shape = np.random.default_rng(0), (120, {count})
values = rng.normal(size=shape).cumsum(axis=0) / 3 + rng.normal(size=shape)
values += np.sin(np.arange(120) * np.pi / 6)[:, None]
table = pd.DataFrame(values, pd.date_range("2010", periods=120, freq="MS"))
fits = jdlm.fit_many(jdlm.Trend() + jdlm.Seasonal(12), table, method={method})
assert len(fits.forecast(12).dropna()) == 12 * {count}
"""
LONG = """
import jdlm, jax, numpy as np
jax.config.update("jax_enable_x64", True)
dlm = jdlm.Model(jdlm.Trend(0.1, 0.01) + jdlm.Seasonal(12, 0.1), jdlm.Normal(1.0)).to_dlm()
assert np.isfinite(jdlm.log_likelihood(dlm, np.random.default_rng(0).normal(size=10**7)))
"""


def peers(dlm: Any, y: np.ndarray) -> dict[str, Any]:
    """Their priors are on time 1, and simdkalman leaves out the constant."""
    import simdkalman
    from dynamax.linear_gaussian_ssm import inference

    F, G, V, W, m0, C0 = (
        np.asarray(getattr(dlm, name)) for name in ("F", "G", "V", "W", "m0", "C0")
    )
    first = {"initial_value": G @ m0, "initial_covariance": G @ C0 @ G.T + W}
    simd, quiet = (
        simdkalman.KalmanFilter(G, W, F[None], V),
        dict.fromkeys(("smoothed", "states", "covariances", "observations"), False),
    )
    params = inference.make_lgssm_params(*first.values(), G, W, F[None], V.reshape(1, 1))
    vmapped = jax.jit(
        jax.vmap(lambda y: inference.lgssm_filter(params, y[:, None]).marginal_loglik)
    )
    return {
        "simdkalman": lambda: (
            simd.compute(y, 0, **first, **quiet, log_likelihood=True).log_likelihood
            - y.shape[1] * np.log(2 * np.pi) / 2
        ),
        "dynamax": lambda: np.asarray(vmapped(y)),
    }


def measure_likelihoods() -> Iterator[Row]:
    start, rng = {"initial": dist.Normal(0.0, 3.0)}, np.random.default_rng(0)
    dlm = jdlm.Model(
        jdlm.Trend(0.1, 0.01, **start) + jdlm.Seasonal(12, 0.1, **start), jdlm.Normal(1.0)
    ).to_dlm()
    y, likelihood = rng.normal(size=(1000, 200)), lambda y: jdlm.log_likelihood(dlm, y)

    def seconds(y: np.ndarray, rounds: int = 15) -> float:
        return least_seconds(lambda: jdlm.map_batch(likelihood, y), rounds)

    for peer in (others := peers(dlm, y)).values():
        np.testing.assert_allclose(jdlm.map_batch(likelihood, y), peer(), 1e-6)
    ours, theirs = seconds(y), min(map(least_seconds, others.values()))
    yield Row(
        "Likelihood of 1,000 series",
        f"{ours * 1e3:.0f} ms",
        f"{theirs * 1e3:.0f} ms",
        theirs / ours,
        8,
    )
    for what, shape in (("series", (10_000, 200)), ("length", (1000, 2000))):
        longer = seconds(larger := rng.normal(size=shape), 6)
        yield Row(
            f"Ten times the {what}",
            f"{longer * 1e3:.0f} ms",
            f"{ours * 1e3:.0f} ms",
            longer / ours,
            12,
            at_most=True,
        )
    if jax.default_backend() == "cpu" and len(cores := sorted(os.sched_getaffinity(0))) > 1:
        times = []
        for allowed in (cores[:1], cores[:2], cores):
            for thread in os.listdir("/proc/self/task"):
                os.sched_setaffinity(int(thread), allowed)
            times.append(seconds(larger, 6))
        yield Row(
            "Two cores against one",
            f"{times[1] * 1e3:.0f} ms",
            f"{times[0] * 1e3:.0f} ms",
            times[0] / times[1],
            1.7,
        )


def measure() -> Iterator[Row]:
    with jax.enable_x64(True):
        yield from measure_likelihoods()
    for what, script, limit in (
        ("Likelihood of 10 million points", LONG, 1),
        (
            "100,000 series fitted and forecast by `Discount`",
            FLEET.format(count=100_000, method="jdlm.Discount(0.95)"),
            4,
        ),
    ):
        yield memory_row(what, script, limit)


def measure_fleet() -> Iterator[Row]:
    yield memory_row(
        "1,000 series fitted and forecast by `MCMC`", FLEET.format(count=1000, method=None), 4
    )


def memory_row(what: str, script: str, limit: float) -> Row:
    seconds, megabytes = with_peak_memory(script)
    return Row(
        f"{what}: peak GB",
        f"{megabytes:.0f} MB, {seconds:.0f} s",
        "",
        megabytes / 1000,
        limit,
        at_most=True,
    )
