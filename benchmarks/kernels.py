"""The likelihood, its gradient and a state draw: trend + dummy seasonal, T = 1000, float64."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jdlm
from benchmarks.report import Row, best_times

T = 1000
# Observation, level, slope and seasonal.
SD = np.array([1.0, 0.5, 0.05, 0.2])
DRAWS_CHECKED = 200


def build(sd: Any, period: int) -> jdlm.DLM:
    initial = dist.Normal(0.0, 10.0)
    trend = jdlm.Trend(sd[1], sd[2], initial=initial)
    seasonal = jdlm.Seasonal(period, sd[3], initial=initial)
    return jdlm.Model(trend + seasonal, jdlm.Normal(sd[0])).to_dlm()


def peer_model(dlm: jdlm.DLM, y: np.ndarray, period: int, sd: Any = SD) -> UnobservedComponents:
    peer = UnobservedComponents(y, "local linear trend", seasonal=period)
    peer.update(sd**2)
    G, W, C0 = (np.asarray(matrix) for matrix in (dlm.G, dlm.W, dlm.C0))
    peer.ssm.initialize_known(np.zeros(len(G)), G @ C0 @ G.T + W)
    peer.ssm.loglikelihood_burn = 0
    return peer


def check_equal(dlm: jdlm.DLM, y: np.ndarray, peer: Any, gradient: np.ndarray) -> None:
    np.testing.assert_allclose(jdlm.log_likelihood(dlm, y), peer.ssm.loglike(), rtol=1e-8)
    smoothed = peer.ssm.smooth()
    keys = jax.random.split(jax.random.key(1), DRAWS_CHECKED)
    paths = np.stack([jdlm.sample_states(key, dlm, y) for key in keys])
    z = (paths - smoothed.smoothed_state.T) / np.diagonal(smoothed.smoothed_state_cov) ** 0.5
    squares = (z**2).mean(axis=(1, 2))
    np.testing.assert_array_less(abs(squares.mean() - 1), 4 * squares.std() / DRAWS_CHECKED**0.5)

    def peer_likelihood(sd: np.ndarray) -> float:
        period = peer.seasonal_periods
        return peer_model(build(sd, period), y, period, sd).ssm.loglike()

    steps = 1e-4 * np.diag(SD)
    differences = [peer_likelihood(SD + step) - peer_likelihood(SD - step) for step in steps]
    np.testing.assert_allclose(gradient, differences / (2e-4 * SD), rtol=1e-3)


def measure_one(period: int) -> Iterator[Row]:
    dlm, key, sd = build(SD, period), jax.random.key(0), jnp.asarray(SD)
    y = np.asarray(jdlm.simulate(key, dlm, T)[1])
    peer = peer_model(dlm, y, period)
    smoother = peer.simulation_smoother(simulation_output=SIMULATION_STATE)
    both = jax.jit(jax.value_and_grad(lambda sd, y: jdlm.log_likelihood(build(sd, period), y)))
    check_equal(dlm, y, peer, np.asarray(both(sd, y)[1]))
    times = best_times(
        {
            "likelihood": lambda: jdlm.log_likelihood(dlm, y),
            "peer likelihood": peer.ssm.loglike,
            "gradient": lambda: both(sd, y),
            "path": lambda: jdlm.sample_states(key, dlm, y),
            "peer path": smoother.simulate,
        }
    )
    shown = {name: f"{seconds * 1e3:.3g} ms" for name, seconds in times.items()}
    states = f"{period + 1} states"
    for name, what in (("likelihood", "Likelihood"), ("path", "State path")):
        ratio = times[f"peer {name}"] / times[name]
        yield Row(f"{what}, {states}", shown[name], shown[f"peer {name}"], ratio, 4)
    ratio = times["gradient"] / times["likelihood"]
    what = f"Value and gradient in own likelihoods, {states}"
    yield Row(what, shown["gradient"], "", ratio, 6, at_most=True)


def measure() -> list[Row]:
    with jax.enable_x64(True):
        rows = [list(measure_one(period)) for period in (4, 12, 52)]
    return [row for kind in zip(*rows, strict=True) for row in kind]
