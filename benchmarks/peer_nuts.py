"""The peer of ``fit.py``: one NUTS chain on dynamax's Kalman filter. It does not import jdlm."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dynamax.linear_gaussian_ssm import lgssm_filter
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from numpyro.infer import MCMC, NUTS

jax.config.update("jax_enable_x64", True)
problem = dict(np.load(sys.argv[1]))
G = np.eye(13, k=-1)
G[:3] = 0
G[0, :2] = G[1, 1] = 1
G[2, 2:] = -1
F = np.eye(1, 13) + np.eye(1, 13, 2)


def model() -> None:
    scales, least = problem["scales"], problem["least_observation_sd"]
    observation = numpyro.sample("observation", dist.TruncatedNormal(0, scales[0], low=least))
    states = numpyro.sample("states", dist.HalfNormal(scales[1:]))
    W = jnp.diag(jnp.pad(states**2, (0, 10)))
    first_cov = G @ np.diag(problem["initial_sd"] ** 2) @ G.T + W
    arrays = (G @ problem["m0"], first_cov, G, W, F, observation.reshape(1, 1) ** 2)
    filtered = lgssm_filter(make_lgssm_params(*map(jnp.asarray, arrays)), jnp.c_[problem["y"]])
    numpyro.factor("y", filtered.marginal_loglik)


compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiling.append(seconds) if "/compile/" in event else None
)
began = time.perf_counter()
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
mcmc.run(jax.random.key(0))
draws = np.column_stack([mcmc.get_samples()[site] for site in ("observation", "states")])
run_seconds = time.perf_counter() - began - sum(compiling)
json.dump({"draws": draws.tolist(), "run_seconds": run_seconds}, sys.stdout)
