"""The exact diffuse start, against generalised least squares, statsmodels and KFAS."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jdlm
from jdlm import Diffuse, Fourier, Level, Model, Normal, Regression, Seasonal, Trend
from tests.support.compare import assert_close, gaussian_z
from tests.support.dense import FlatJoint, Joint, arrays_of

pytestmark = pytest.mark.usefixtures("x64")
FLAT = Diffuse()


def oracle(dlm, T):
    return FlatJoint(arrays_of(dlm, T), list(dlm.diffuse))


def random_problem(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    W, V, C0 = (
        root @ root.T * scale**2 for root in map(rng.standard_normal, [(3, 2), (2, 2), (3, 3)])
    )
    F, G = jdlm.Varying(rng.normal(size=(8, 2, 3))), np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    y = scale * rng.normal(size=(8, 2))
    y[0], y[3, 1] = np.nan, np.nan
    return jdlm.DLM(F, G, V, W, scale * rng.normal(size=3), C0, diffuse=[0, 2]), y


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e9]))
def test_random_models_match_generalised_least_squares(seed, scale):
    with jax.enable_x64(True):
        dlm, y = random_problem(seed, scale)
        exact = oracle(dlm, len(y))
        assert_close(jdlm.log_likelihood(dlm, y), exact.log_likelihood(y))
        for ours, theirs in zip(jdlm.smooth_states(dlm, y), exact.smoothed(y), strict=True):
            assert_close(ours, theirs)
        for ours, theirs in zip(jdlm.filter_states(dlm, y), exact.smoothed(y, 5), strict=True):
            assert_close(ours[4], theirs[4])


def test_the_score_and_curvature_match_differences_of_the_oracle():
    dlm, y = random_problem(1)
    V = np.diag(dlm.V)

    def at(x):
        changes = {"V": V * x[:2], "W": dlm.W * x[2], "C0": dlm.C0 * x[3], "m0": dlm.m0 * x[4]}
        return dlm.replace(**changes)

    def exact(x):
        return oracle(at(x), len(y)).log_likelihood(y)

    x, steps = np.ones(5), 1e-3 * np.eye(5)
    both = jax.jit(lambda x: jax.jvp(jax.grad(lambda x: jdlm.log_likelihood(at(x), y)), (x,), (x,)))
    gradient, bend = both(x)
    assert_close(gradient, [(exact(x + step) - exact(x - step)) / 2e-3 for step in steps], 1e-5)
    assert_close(bend.sum(), (exact(1.001 * x) - 2 * exact(x) + exact(0.999 * x)) / 1e-6, 1e-4)


def test_draws_have_the_joint_law():
    dlm, y = random_problem(0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.vmap(lambda key: jdlm.sample_states(key, dlm, y))(keys)
    assert gaussian_z(draws, *oracle(dlm, len(y)).states(y)) < 4.5
    proper = Joint(arrays_of(dlm, len(y)))
    assert gaussian_z(draws, *proper.states(y)) > 10


def test_the_nile_likelihood_is_that_of_kfas():
    dlm = Model(Level(1469.18**0.5, initial=FLAT), Normal(15098.5**0.5)).to_dlm()
    assert float(jdlm.log_likelihood(dlm, jdlm.datasets.nile())) == pytest.approx(
        -632.5456, abs=1e-4
    )


def test_a_structural_model_matches_statsmodels():
    y, sd = np.log(jdlm.datasets.uk_gas().to_numpy()), np.array([0.04, 0.01, 0.003, 0.06])
    y[[1, 50]] = np.nan
    peer = UnobservedComponents(y, "local linear trend", seasonal=4, use_exact_diffuse=True)
    peer.ssm.tolerance = 0  # Or it freezes the covariances once they change little.
    peer = peer.smooth(sd**2)

    def build(sd):
        parts = Trend(sd[1], sd[2], initial=FLAT) + Seasonal(4, sd[3], initial=FLAT)
        return Model(parts, Normal(sd[0])).to_dlm()

    value, gradient = jax.value_and_grad(lambda sd: jdlm.log_likelihood(build(sd), y))(sd)
    assert_close(value, peer.llf_obs.sum() + 5 * np.log(2 * np.pi) / 2)
    shifts = [
        [peer.model.loglike((sd + s * step) ** 2) for s in (1, -1)] for step in 1e-5 * np.diag(sd)
    ]
    assert_close(gradient, -np.diff(shifts)[:, 0] / (2e-5 * sd), 1e-5)
    mean, cov = jdlm.smooth_states(build(sd), y)
    assert_close(mean, peer.smoothed_state.T)
    assert_close(cov, np.moveaxis(peer.smoothed_state_cov, 2, 0))
    variances = np.diagonal(jdlm.filter_states(build(sd), y).cov, axis1=1, axis2=2)
    assert np.isinf(variances[:5]).any(axis=1).all()
    assert np.isfinite(variances[5:]).all()
    assert_close(jdlm.forecast_moments(build(sd), y, 3).observations.mean, peer.forecast(3))


def test_nearly_collinear_first_rows_cost_no_accuracy():
    rng = np.random.default_rng(0)
    X, y = {"x": 1e3 + rng.normal(size=400)}, rng.normal(size=400)
    parts = Level(0.1, initial=FLAT) + Fourier(365.25, 3, 0.0, initial=FLAT)
    dlm = Model(parts + Regression("x", initial=FLAT), Normal(1.0)).to_dlm(X)
    assert_close(jdlm.log_likelihood(dlm, y), oracle(dlm, 400).log_likelihood(y))


def test_with_no_observation_error_it_is_the_likelihood_of_the_differences():
    y = np.random.default_rng(0).normal(size=12)
    dlm = Model(Trend(0.0, 2.0, initial=FLAT), Normal(0.0)).to_dlm()
    assert_close(jdlm.log_likelihood(dlm, y), dist.Normal(0, 2).log_prob(np.diff(y, 2)).sum())
    assert_close(jdlm.sample_states(jax.random.key(0), dlm, y)[:, 0], y)


def test_float32():
    y = np.asarray(jdlm.datasets.nile(), np.float32)
    with jax.enable_x64(False):
        dlm = Model(Level(1469.18**0.5, initial=FLAT), Normal(15098.5**0.5)).to_dlm()
        value = jdlm.log_likelihood(dlm, y)
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(-632.5456, abs=2e-3)


def test_what_has_no_answer_is_refused():
    dlm, key = Model(Trend(1.0, 1.0, initial=FLAT), Normal(1.0)).to_dlm(), jax.random.key(0)
    y = np.array([1.0, np.nan])
    with pytest.raises(ValueError, match="do not determine the diffuse states"):
        jdlm.sample_states(key, dlm, y)
    assert jax.jit(jdlm.log_likelihood)(dlm, y) == -np.inf
    cov = jdlm.smooth_states(dlm, y).cov
    assert (float(cov[0, 0, 0]), float(cov[0, 1, 1])) == (pytest.approx(1), np.inf)
    with pytest.raises(ValueError, match="Simulating needs a proper prior"):
        jdlm.simulate(key, dlm, 3)
    with pytest.raises(ValueError, match=r"diffuse states \['level', 'one'\]"):
        jdlm.fit(
            Level(initial=FLAT) + Regression("one", initial=FLAT), [1, 3, 2], X={"one": [1] * 3}
        )
