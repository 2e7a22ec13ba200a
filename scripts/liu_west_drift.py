"""Print how far Liu and West's filter lies from MCMC, as a volatility series grows."""

import jax
import numpy as np
import numpyro.distributions as dist

import jdlm

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
signal = np.asarray(
    jdlm.simulate(
        jax.random.key(0), jdlm.Model(jdlm.ARMA(1, ar=0.95, sd=0.25), jdlm.Normal(0)).to_dlm(), 4000
    )[1]
)
y = rng.normal(0, np.exp(signal / 2))
priors = {"mu": 0.0, "phi": dist.Uniform(0.5, 1.0), "sigma": dist.HalfNormal(0.5)}
model = jdlm.Model(jdlm.ARMA(1, ar=priors["phi"], sd=priors["sigma"]), jdlm.StochasticVolatility())
runs = [
    jdlm.smc.liu_west(jax.random.key(seed), jdlm.smc.stochastic_volatility(), y, priors, 2000)
    for seed in range(8)
]
for length in (100, 1000, 4000):
    exact = jdlm.fit(model, y[:length], method=jdlm.MCMC(draws=400)).draws["arma_sd"]
    means, sds = np.array(
        [
            (run.mean["params"]["sigma"][length - 1], run.sd["params"]["sigma"][length - 1])
            for run in runs
        ]
    ).T
    gap = np.sqrt(np.mean((means - exact.mean()) ** 2)) / exact.std()
    print(
        f"T = {length}: mean off by {gap:.2f} posterior sds; sd ratio "
        f"{sds.mean() / exact.std():.2f}"
    )
