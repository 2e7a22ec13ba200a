"""Marginal likelihoods of subsets of columns, against the dense Gaussian."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jdlm.search.regression import Normals, all_models, solve

GROUPS = np.array([2, 0, 3, 1, 1, 1, 3])


@jax.jit
def both_ways(columns, y, weights, mean, variance):
    normals = Normals.of(columns, y, weights).with_prior(mean, 1 / variance)
    models, logs = all_models(normals, GROUPS, 3)
    masks = np.column_stack([models, np.ones(8, bool)])[:, GROUPS]
    return masks, logs, jax.vmap(lambda mask: solve(normals, mask).log_marginal(normals))(masks)


@given(st.integers(0, 10**6))
def test_every_subset(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 6, 7)
    columns, y, weights = rng.normal(size=(9, 7)) * units, rng.normal(size=9), rng.gamma(2, size=9)
    mean, variance = rng.normal(size=7) / units, rng.gamma(2, size=7) / units**2
    with jax.enable_x64(True):
        masks, *ours = jax.device_get(both_ways(columns, y, weights, mean, variance))
    empty = stats.norm.logpdf(y, 0, weights**-0.5).sum()
    laws = [
        (columns @ (m * mean), columns * (m * variance) @ columns.T + np.diag(1 / weights))
        for m in masks
    ]
    exact = [stats.multivariate_normal(*law).logpdf(y) - empty for law in laws]
    assert len(np.unique(masks, axis=0)) == 8
    np.testing.assert_allclose(ours, [exact, exact], rtol=1e-8, atol=1e-8)
