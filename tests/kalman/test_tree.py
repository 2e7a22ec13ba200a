"""The sweeps on a tree against the dense joint Gaussian."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import sqrtm

import jdlm
from jdlm.kalman.tree import Tree
from tests.support import linear
from tests.support.compare import assert_close, gaussian_z
from tests.support.dense import spelt_out
from tests.support.random_models import EVERYTHING, random_case

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("dimensions", "kind"),
    [(1, {"T": 4, "q": 2, "varying": EVERYTHING}), (2, {"T": 3, "ranks": {"W": 1}})],
    ids=["dyadic", "quad"],
)
def test_likelihood_smoother_and_draws(dimensions, kind):
    keywords, series, _ = random_case(0, n=2, **kind)
    a, noise, rng = spelt_out(len(series), **keywords), linear.Noises(), np.random.default_rng(1)
    states, data = [], []
    above = (noise.constant(a.m0) + noise.correlated(a.C0))[(None,) * dimensions]
    for level in range(len(series)):
        nodes = (2**level,) * dimensions
        parents = above[np.ix_(*[np.arange(2**level) // 2] * dimensions)]
        values, vectors = np.linalg.eigh(a.W[level])
        above = a.G[level] @ parents + vectors * values.clip(0) ** 0.5 @ noise(1, *nodes, 2)
        above += noise.constant(a.state_offset[level])
        errors = sqrtm(a.V[level]) @ noise(1, *nodes, a.F.shape[1])
        states.append(above)
        data.append(a.F[level] @ above + noise.constant(a.observation_offset[level]) + errors)
    stacked = np.vstack([level.reshape(-1, noise.most) for level in data])
    values = np.where(rng.random(len(stacked)) < 0.25, np.nan, linear.draw(stacked, rng))
    y = np.split(values, np.cumsum([level[..., 0].size for level in data])[:-1])
    y = [part.reshape((2**i,) * dimensions + series.shape[1:]) for i, part in enumerate(y)]
    y[1][:] = np.nan
    y[1], tree = None, Tree(jdlm.DLM(**keywords), dimensions)

    assert_close(tree.log_likelihood(y), linear.log_density(stacked, values))
    mean, cov = linear.conditional(states, stacked, values)
    smoothed = tree.smooth_states(y)
    assert_close(np.concatenate([level.mean.ravel() for level in smoothed]), mean)
    blocks = np.einsum("aiaj->aij", cov.reshape(len(mean) // 2, 2, -1, 2))
    assert_close(np.concatenate([level.cov.reshape(-1, 2, 2) for level in smoothed]), blocks)
    draws = jax.vmap(lambda key: tree.sample_states(key, y))(
        jax.random.split(jax.random.key(0), 10_000)
    )
    assert gaussian_z(np.hstack([level.reshape(10_000, -1) for level in draws]), mean, cov) < 4.5


@pytest.mark.parametrize("V", [1e-20, 1e-200])
def test_tiny_errors_lose_no_digits(V):
    y, dlm = np.array([103.0, 101.5]), jdlm.DLM([1], [[1]], V, [[1]], [100], [[1]])
    expected = stats.multivariate_normal([100, 100], 2 + np.eye(2)).logpdf(y)
    assert_close(Tree(dlm, 1).log_likelihood([None, y]), expected, 1e-12)


def test_mistakes_are_named():
    dlm = jdlm.DLM([1], [[1]], 1.0, [[1]], [0], [[1]])
    with pytest.raises(ValueError, match=r"Level 1 of y must have shape \(2, 2\)"):
        Tree(dlm).log_likelihood([None, np.zeros(2)])
    with pytest.raises(ValueError, match="V must be positive"):
        Tree(dlm.replace(V=0.0)).log_likelihood([np.zeros((1, 1))])
