"""Non-centred NumPyro models for NUTS, which share no code with jdlm."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def walk(length: int, sd_scale: float, initial_sd: float) -> jax.Array:
    steps = numpyro.sample("steps", dist.Normal().expand([length]))
    sd = numpyro.sample("level_sd", dist.HalfNormal(sd_scale))
    return numpyro.sample("start", dist.Normal(0, initial_sd)) + sd * jnp.cumsum(steps)


def counts(y: np.ndarray, X: np.ndarray) -> None:
    """A level with a HalfNormal(1) sd, and N(0, 10²) for its start and each coefficient."""
    coefficients = numpyro.sample("coefficients", dist.Normal(0, 10).expand([X.shape[1]]))
    numpyro.sample("y", dist.Poisson(jnp.exp(walk(len(y), 1.0, 10.0) + X @ coefficients)), obs=y)


def successes(y: np.ndarray, trials: np.ndarray) -> None:
    level = numpyro.deterministic("level", walk(len(y), 1.0, 10.0))
    numpyro.sample("y", dist.Binomial(trials, logits=level), obs=y)


def volatility(y: np.ndarray) -> None:
    """The priors of Kim, Shephard and Chib (1998), with N(0, 10²) for the mean."""
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    phi = numpyro.deterministic("arma_ar", 2 * numpyro.sample("share", dist.Beta(20, 1.5)) - 1)
    sd = numpyro.deterministic(
        "arma_sd", numpyro.sample("variance", dist.InverseGamma(2.5, 0.025)) ** 0.5
    )
    steps = numpyro.sample("steps", dist.Normal().expand([len(y) + 1]))
    first = steps[0] / jnp.sqrt(1 - phi**2)
    path = jax.lax.scan(lambda h, step: (phi * h + step,) * 2, first, steps[1:])[1]
    numpyro.sample("y", dist.Normal(0, jnp.exp((mean + sd * path) / 2)), obs=y)
