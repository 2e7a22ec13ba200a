"""The kernels against the dense joint Gaussian and statsmodels."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jdlm
from jdlm.kalman import sampling
from tests.support.compare import assert_close, gaussian_z
from tests.support.dense import spelt_out
from tests.support.peers import statsmodels_smoother
from tests.support.random_models import KINDS, random_case

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 20_000
# In standard errors, for the worst of some hundreds of means and covariances.
LIMIT = 4.5
KEYS = jax.random.split(jax.random.key(0), DRAWS)


@pytest.mark.parametrize("kind", KINDS)
def test_moments_and_likelihood(kind):
    for seed in range(5):
        keywords, y, joint = random_case(seed, **KINDS[kind])
        dlm = jdlm.DLM(**keywords)
        peer = statsmodels_smoother(spelt_out(len(y), **keywords), y).smooth()
        assert_close(jdlm.log_likelihood(dlm, y), joint.log_likelihood(y))
        assert_close(jdlm.log_likelihood(dlm, y), peer.llf_obs.sum())
        filtered, smoothed = jdlm.filter_states(dlm, y), jdlm.smooth_states(dlm, y)
        for ours, dense in zip(
            (*filtered, *smoothed), joint.filtered(y) + joint.smoothed(y), strict=True
        ):
            assert_close(ours, dense)
        assert_close(filtered.mean, peer.filtered_state.T)
        assert_close(filtered.cov, peer.filtered_state_cov.T)
        assert_close(smoothed.mean, peer.smoothed_state.T)
        assert_close(smoothed.cov, peer.smoothed_state_cov.T)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "many states"])
def test_state_draws_match_the_dense_law_across_time(kind):
    keywords, y, joint = random_case(0, **KINDS[kind])
    draws = jax.vmap(jdlm.sample_states, (0, None, None))(KEYS, jdlm.DLM(**keywords), y)
    assert gaussian_z(draws, *joint.states(y)) < LIMIT


def test_the_draw_check_catches_errors_left_unperturbed(monkeypatch):
    honest = sampling._draw_noise
    monkeypatch.setattr(sampling, "_draw_noise", lambda *a: (*honest(*a)[:2], 0 * honest(*a)[2]))
    keywords, y, joint = random_case(0, T=7)
    draws = jax.vmap(jdlm.sample_states, (0, None, None))(KEYS, jdlm.DLM(**keywords), y)
    sampling._sample_states.clear_cache()
    assert gaussian_z(draws, *joint.states(y)) > LIMIT


@pytest.mark.parametrize("kind", ["scalar, singular", "vector, all varying", "independent errors"])
def test_simulate_matches_the_dense_prior(kind):
    keywords, y, joint = random_case(1, **KINDS[kind])
    dlm = jdlm.DLM(**keywords)
    states, data = jax.vmap(lambda key: jdlm.simulate(key, dlm, len(y)))(KEYS)
    assert data.shape == (DRAWS, *y.shape)
    both = np.hstack([states.reshape(DRAWS, -1), data.reshape(DRAWS, -1)])
    cov = np.block([[joint.state_cov, joint.cross], [joint.cross.T, joint.y_cov]])
    assert gaussian_z(both, np.concatenate([joint.state_mean, joint.y_mean]), cov) < LIMIT


@pytest.mark.parametrize("kind", ["scalar", "vector, all varying", "independent errors"])
def test_k_step_forecasts(kind):
    keywords, y, joint = random_case(2, **KINDS[kind])
    y[-3:] = np.nan
    forecast = jdlm.forecast_moments(jdlm.DLM(**keywords), y[:-3], 3)
    mean, cov = joint.observations(y)
    cov = np.einsum("titj->tij", cov.reshape(joint.T, joint.q, joint.T, joint.q))
    assert_close(forecast.observations.mean, mean.reshape(y.shape)[-3:])
    assert_close(forecast.observations.cov, cov[-3:].reshape(3, *y.shape[1:] * 2))
    assert_close(forecast.states.cov, joint.smoothed(y)[1][-3:])


@given(
    seed=st.integers(0, 10**6),
    ranks=st.fixed_dictionaries({"W": st.integers(0, 3), "C0": st.integers(0, 3)}),
    exponent=st.integers(-12, 12),
)
def test_any_ranks_and_units(seed, ranks, exponent):
    keywords, y, joint = random_case(seed, q=2, ranks=ranks)
    unit = 10.0**exponent
    powers = {"V": 2, "W": 2, "C0": 2, "F": 0, "G": 0}
    dlm = jdlm.DLM(**{k: v * unit ** powers.get(k, 1) for k, v in keywords.items()})
    jacobian = np.isfinite(y).sum() * np.log(unit)
    assert_close(jdlm.log_likelihood(dlm, unit * y) + jacobian, joint.log_likelihood(y))
    mean, cov = jdlm.smooth_states(dlm, unit * y)
    assert_close(mean / unit, joint.smoothed(y)[0])
    assert_close(cov / unit**2, joint.smoothed(y)[1])


def test_kurit_sales(reference):
    y = reference("kurit_sales")["sales"][:9]
    dlm = jdlm.DLM(F=[1], G=[[1]], V=100, W=[[5]], m0=[130], C0=[[400]])
    mean, cov = jdlm.filter_states(dlm, y)
    assert (mean[-1, 0], cov[-1, 0, 0]) == pytest.approx((143.052268, 20.736680), abs=5e-7)


def test_the_transform_behind_every_normal_draw():
    from jdlm.kalman.normals import box_muller

    uniforms = np.random.default_rng(0).random((2, 1000))
    uniforms[0, :3] = 0, 2.0**-52, 1 - 2.0**-52
    radius, angle = np.sqrt(-2 * np.log(1 - uniforms[0])), 2 * np.pi * (uniforms[1] - 0.5)
    with jax.enable_x64(True):
        found = jax.jit(box_muller)(uniforms)
    assert_close(found, [radius * np.cos(angle), radius * np.sin(angle)], 1e-14)
