"""One NUTS chain for ``fit.py``, on dynamax's Kalman filter or on ``jdlm.numpyro.Marginal``.

Each run imports its own library alone.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

if sys.argv[2] == "jdlm":
    import jdlm
else:
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

jax.config.update("jax_enable_x64", True)
problem = dict(np.load(sys.argv[1]))
G = np.eye(13, k=-1)
G[:3] = 0
G[0, :2] = G[1, 1] = 1
G[2, 2:] = -1
F = np.eye(1, 13) + np.eye(1, 13, 2)


def by_dynamax(observation: jax.Array, states: jax.Array) -> None:
    W = jnp.diag(jnp.pad(states**2, (0, 10)))
    first_cov = G @ np.diag(problem["initial_sd"] ** 2) @ G.T + W
    arrays = (G @ problem["m0"], first_cov, G, W, F, observation.reshape(1, 1) ** 2)
    filtered = lgssm_filter(make_lgssm_params(*map(jnp.asarray, arrays)), jnp.c_[problem["y"]])
    numpyro.factor("y", filtered.marginal_loglik)


def by_jdlm(observation: jax.Array, states: jax.Array) -> None:
    m0, sd, y = problem["m0"], problem["initial_sd"], problem["y"]
    trend = jdlm.Trend(states[0], states[1], initial=dist.Normal(m0[:2], sd[:2]))
    seasonal = jdlm.Seasonal(12, states[2], initial=dist.Normal(m0[2:], sd[2:]))
    dlm = jdlm.Model(trend + seasonal, jdlm.Normal(observation)).to_dlm()
    numpyro.sample("y", jdlm.numpyro.Marginal(dlm, len(y)), obs=y)


def model() -> None:
    scales, least = problem["scales"], problem["least_observation_sd"]
    observation = numpyro.sample("observation", dist.TruncatedNormal(0, scales[0], low=least))
    states = numpyro.sample("states", dist.HalfNormal(scales[1:]))
    (by_jdlm if sys.argv[2] == "jdlm" else by_dynamax)(observation, states)


compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        compiling.append((time.perf_counter() - seconds, time.perf_counter()))
        if "/compile/" in event
        else None
    )
)
began = time.perf_counter()
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
mcmc.run(jax.random.key(0))
draws = np.column_stack([mcmc.get_samples()[site] for site in ("observation", "states")])
run_seconds, counted_up_to = time.perf_counter() - began, began
# Traces nest, so their spans overlap.
for start, stop in sorted(compiling):
    run_seconds -= max(stop - max(start, counted_up_to), 0)
    counted_up_to = max(stop, counted_up_to)
json.dump({"draws": draws.tolist(), "run_seconds": run_seconds}, sys.stdout)
