"""`Marginal` as a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density

import jdlm
from jdlm.numpyro import Marginal
from tests.support.compare import assert_close, batch_mean_z, gaussian_z
from tests.support.local_level import EXACT, Y, level_dlm, marginal_model
from tests.support.random_models import random_case

KEY = jax.random.key(0)


def batch_of(**kind):
    cases = [random_case(seed, **kind) for seed in range(3)]
    dlms = jax.tree.map(lambda *x: jnp.stack(x), *(jdlm.DLM(**case[0]) for case in cases))
    return dlms, np.stack([case[1] for case in cases]), [case[2] for case in cases]


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("kind", [{"n": 6}, {"q": 2, "varying": ("G",)}], ids=["scalar", "vector"])
def test_batches_broadcast_and_nan_is_missing(kind, validate, x64):
    dlms, ys, joints = batch_of(**kind)
    with numpyro.validation_enabled(validate):
        law = Marginal(dlms, 9)
        assert (law.batch_shape, law.event_shape) == ((3,), ys.shape[1:])
        expected = [[joint.log_likelihood(y) for joint in joints] for y in ys]
        assert_close(jax.jit(lambda law: law.log_prob(ys[:, None]))(law), expected)
        assert law.support(ys).all()


def test_samples_and_moments(x64):
    dlms, _, joints = batch_of(q=2)
    law = Marginal(dlms, 9)
    draws = law.sample(KEY, (2, 5000))
    assert draws.shape == (2, 5000, 3, 9, 2)
    assert gaussian_z(draws[:, :, 1].reshape(10_000, -1), joints[1].y_mean, joints[1].y_cov) < 4.5
    assert_close(law.mean[1].ravel(), joints[1].y_mean)
    assert_close(law.variance[1].ravel(), np.diag(joints[1].y_cov))


@pytest.mark.parametrize("batched", [True, False])
def test_plate_and_mask(batched, x64):
    dlms, ys, joints = batch_of()
    dlm = dlms if batched else jax.tree.map(lambda x: x[0], dlms)

    def model():
        with numpyro.plate("series", 3), numpyro.handlers.mask(mask=np.array([True, False, True])):
            numpyro.sample("y", Marginal(dlm, 9), obs=ys)

    expected = sum(joints[i * batched].log_likelihood(ys[i]) for i in (0, 2))
    assert_close(log_density(model, (), {}, {})[0], expected)
    paths = jdlm.numpyro.sample_paths(KEY, model, {"unused": np.zeros(2)})["y"]
    assert paths.states.shape == (2, 3, 9, 3)
    assert (paths.y[:, 0] == ys[0][None]).sum() == 2 * np.isfinite(ys[0]).sum()
    assert not (paths.y[:, 1] == ys[1][None]).any()


def test_paths_fill_gaps_and_forecast_jointly(x64):
    keywords, y, joint = random_case(0, q=3, ranks={"V": 2})
    y[-2:] = np.nan

    def model(y):
        numpyro.sample("y", Marginal(jdlm.DLM(**keywords), len(y)), obs=y)

    samples = {"unused": np.zeros(10_000)}
    paths = jdlm.numpyro.sample_paths(KEY, model, samples, y[:-2], horizon=2)["y"]
    assert gaussian_z(paths.states, *joint.states(y)) < 4.5
    assert gaussian_z(paths.y, *joint.observations(y)) < 4.5


@pytest.mark.slow
def test_nuts_predictive_and_log_likelihood_in_float32():
    mcmc = MCMC(NUTS(marginal_model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, Y)
    samples = mcmc.get_samples()
    for i in range(2):
        assert batch_mean_z(samples["sd"][:, i], EXACT.sd[i]) < 4
    paths = jdlm.numpyro.sample_paths(KEY, marginal_model, samples, Y, horizon=1)["y"]
    assert batch_mean_z(paths.y[:, -1], EXACT.forecast) < 4
    replicated = Predictive(marginal_model, samples)(KEY, None)["y"]
    assert batch_mean_z(replicated[:, 0] ** 2, 9 + EXACT.variances.sum()) < 4
    pointwise = log_likelihood(marginal_model, samples, Y)["y"]
    assert_close(pointwise[7], jdlm.log_likelihood(level_dlm(samples["sd"][7]), Y), 1e-6)


def test_svi_with_optax(x64):
    guide = AutoNormal(marginal_model)
    svi = SVI(marginal_model, guide, optax.adam(0.02), Trace_ELBO(4))
    median = guide.median(svi.run(KEY, 1500, Y, progress_bar=False).params)["sd"]
    assert (abs(median - EXACT.sd) < np.sqrt(EXACT.variances - EXACT.sd**2) / 2).all()


def test_mistakes_are_named():
    law = Marginal(level_dlm([1.0, 1.0]), 3)
    with pytest.raises(ValueError, match=r"end in shape \(3,\)"):
        law.log_prob(np.zeros(4))
    with pytest.raises(ValueError, match=r"infinite at \[1\]"):
        law.log_prob([0, np.inf, 0])
    with pytest.raises(ValueError, match="future regressors"):
        Marginal(law.dlm.replace(V=jdlm.Varying(np.ones(3))), 3).sample_paths(KEY, np.zeros(3), 2)
    with pytest.raises(ValueError, match="no draws of the latent site 'sd'"):
        jdlm.numpyro.sample_paths(KEY, marginal_model, {"other": np.zeros(2)}, Y)
