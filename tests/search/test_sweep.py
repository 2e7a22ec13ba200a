"""Geweke's joint-distribution test of the search, indicators included. NumPy simulates it all."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import expit, inv_boxcox

import jdlm
from jdlm import Model, Regression, Search, Trend
from jdlm.search import regression, sweep
from jdlm.search.collapsed import Guide
from jdlm.search.priors import search_problem
from tests.support.compare import departure
from tests.support.tasks import task_for

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
T, N, LIMIT, SLAB, LEVEL = 6, 10_000, 4.2, 0.1, 1.0
X = {"x": np.array([1.0, -2, 0.5, 2, -1, 3]), "z": np.array([2.0, 1, -1, 0, 3, -2])}
SD = dist.LogNormal(-1.0, 0.3)
FAMILIES = {
    "Normal": (jdlm.Normal(SD), lambda rng, signal, sd: rng.normal(signal, sd)),
    "Student-t": (jdlm.StudentT(3.0, SD), lambda rng, s, sd: s + sd * rng.standard_t(3, s.shape)),
    "Box-Cox": (jdlm.BoxCox(0.02, SD), lambda rng, s, sd: inv_boxcox(rng.normal(s, sd), 0.02)),
    "Poisson": (jdlm.Poisson(), lambda rng, signal, sd: rng.poisson(np.exp(signal))),
    "Bernoulli": (jdlm.Bernoulli(), lambda rng, signal, sd: rng.binomial(1, expit(signal))),
}


def geweke_z(name, moves):
    (family, draw), rng, has_sd = (
        FAMILIES[name],
        np.random.default_rng(0),
        name not in ("Poisson", "Bernoulli"),
    )
    method = Search(SLAB, level_variance=LEVEL, prior=dist.Beta(2.0, 1.0), moves=moves)
    task = task_for(
        Model(Regression("x") + Trend() + Regression("z", None), family),
        [1.0, 1, 1, 1, 1, 0.0 if not has_sd else 2],
        X,
    )
    problem = search_problem(task, method)[0]
    assert problem.structure.names == ("x", "slope", "z", "level_sd", "slope_sd", "z_sd")
    active = rng.random((N, 6)) < np.repeat(rng.beta(2, 1, (N, 2)), 3, axis=1)
    sd = rng.lognormal(-1, 0.3, (N, 1)) if has_sd else np.ones((N, 1))
    # The level, slope, z and x, then the three sds.
    coefficients = sd * rng.normal(size=(N, 7)) * np.sqrt([LEVEL] + [SLAB] * 6)
    logs = np.log(abs(coefficients[:, 4:]))
    coefficients[:, 1:] *= active[:, [1, 2, 0, 3, 4, 5]]
    normals = rng.normal(size=(N, T, 3))
    walks, fixed = (
        normals.cumsum(axis=1),
        np.column_stack([np.ones(T), 1 + np.arange(T), X["z"], X["x"]]),
    )
    moving = np.stack(
        [walks[..., 0], walks[..., 1].cumsum(axis=1) - walks[..., 1], walks[..., 2] * X["z"]],
        axis=2,
    )
    signals = coefficients[:, :4] @ fixed.T + (moving @ coefficients[:, 4:, None])[..., 0]
    y = np.where(np.arange(T) == 2, np.nan, draw(rng, signals, sd))
    points = np.column_stack([np.log(sd)[:, : has_sd * 1], logs])
    problem = problem._replace(
        posterior=jdlm.kalman.varying.resize_time(problem.posterior, T), static=problem.static[:T]
    )
    spare = np.full(points.shape[1], -2.0), np.ones(points.shape[1])
    guide = jax.device_put(Guide.fitted(problem, spare, points[:2000], active[:2000]))

    def features(state):
        sds = problem.shown(state.point, state.active)
        return jnp.concatenate(
            [state.active, jnp.exp(sds), state.coefficients[:4], state.signal[-1]]
        )

    def replicate(row):
        key, y, point, active, coefficients, normals, signal = row
        own = problem._replace(posterior=problem.posterior._replace(y=y))
        context = sweep.Context(own, guide, jnp.array(True), jnp.array(True), 0, T - 1)
        state = sweep.State(
            point,
            active,
            coefficients - problem.shift,
            normals,
            jnp.zeros(3),
            signal[:, None],
            0 * point,
            0,
        )
        last = jax.lax.scan(
            lambda s, key: (sweep.step(key, s, context)[0], None), state, jax.random.split(key, 4)
        )[0]
        return features(state), features(last)

    rows = jax.random.split(jax.random.key(0), N), y, points, active, coefficients, normals, signals
    return departure(*jax.device_get(jax.jit(lambda rows: jax.lax.map(replicate, rows))(rows)))


@pytest.mark.parametrize(
    ("name", "moves"),
    [
        ("Normal", "single"),
        pytest.param("Normal", "all", marks=slow),
        pytest.param("Student-t", "all", marks=slow),
        pytest.param("Box-Cox", "all", marks=slow),
        pytest.param("Poisson", "all", marks=slow),
        pytest.param("Bernoulli", "single", marks=slow),
    ],
)
def test_sweeps_keep_the_joint_law(name, moves):
    assert geweke_z(name, moves) < LIMIT


@slow
def test_the_test_catches_a_missing_determinant(monkeypatch):
    monkeypatch.setattr(regression.Normals, "_gain", lambda self, column, pivot: 0 * pivot)
    assert geweke_z("Normal", "all") > 3 * LIMIT
