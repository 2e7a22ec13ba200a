"""``python non_centred_run.py MODEL DATA.npz SAMPLES.npz``: time NUTS without jdlm."""

import sys
import time

import jax
import non_centred
import numpy as np
from numpyro.infer import MCMC, NUTS


def main(model: str, source: str, destination: str) -> None:
    jax.config.update("jax_enable_x64", True)
    data, key = list(np.load(source).values()), jax.random.key(0)
    mcmc = MCMC(
        NUTS(getattr(non_centred, model)), num_warmup=500, num_samples=2000, progress_bar=False
    )
    compiled = (
        jax.jit(lambda key: (mcmc.run(key, *data), mcmc.get_samples())[1]).lower(key).compile()
    )
    began, samples = time.perf_counter(), jax.device_get(compiled(key))
    np.savez(destination, seconds=time.perf_counter() - began, **samples)


if __name__ == "__main__":
    main(*sys.argv[1:])
