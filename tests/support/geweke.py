"""Geweke's (2004) joint-distribution test, with independent replicates.

A draw of parameters and data from the prior is a draw from that data's posterior. A correct kernel
started there keeps the parameters' prior law, so every difference below has mean zero.
"""

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.gibbs import latent_sample_sites
from scipy import stats

import jdlm
from jdlm.numpyro.inspection import gaussian_sites

FIXED_STEPS = {
    "adapt_step_size": False,
    "adapt_mass_matrix": False,
    "step_size": 0.2,
    "max_tree_depth": 4,
}


def geweke_z(kernel, model, shape, observed, replicates=1500, sweeps=3):
    """The worst departure, in standard errors. `observed(values)` gives the signal and its sd."""
    nothing = np.full(shape, np.nan)

    def with_deterministic(values, y):
        sites = handlers.trace(handlers.condition(model, values)).get_trace(y)
        return {name: site["value"] for name, site in sites.items()}

    def replicate(key):
        keys = jax.random.split(key, 4)
        sites = handlers.trace(handlers.seed(model, keys[0])).get_trace(nothing)
        names = [name for name in latent_sample_sites(sites) if name not in gaussian_sites(sites)]
        truth = {name: sites[name]["value"] for name in names}
        block = jdlm.numpyro.FFBS(handlers.condition(model, truth))
        states = block.init(keys[1], 0, None, (jax.numpy.full(shape, np.nan),), {}).z
        signal, sd = observed(with_deterministic(truth | states, nothing))
        y = signal + sd * jax.random.normal(keys[2], shape)
        start = {name: biject_to(sites[name]["fn"].support).inv(truth[name]) for name in names}
        state = kernel.init(keys[3], 0, start, (y,), {})
        state = jax.lax.fori_loop(0, sweeps, lambda _, s: kernel.sample(s, (y,), {}), state)
        signal, sd = observed(with_deterministic(kernel.get_constrain_fn((y,), {})(state.z), y))
        before, after = (
            jax.numpy.concatenate([z[n].ravel() for n in names]) for z in (start, state.z)
        )
        return before, after, (((y - signal) / sd) ** 2).mean()

    keys = jax.random.split(jax.random.key(0), replicates)
    before, after, misfit = map(
        np.asarray, jax.jit(lambda keys: jax.lax.map(replicate, keys))(keys)
    )
    assert (before != after).mean() > 0.5
    centre = before.mean(axis=0)
    gaps = np.column_stack(
        [after - before, (after - centre) ** 2 - (before - centre) ** 2, misfit - 1]
    )
    return abs(gaps.mean(axis=0) / stats.sem(gaps)).max()
