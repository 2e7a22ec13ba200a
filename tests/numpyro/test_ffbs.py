"""`states`, the FFBS block, and the collapsed kernel."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Gibbs, HMCGibbs, Predictive
from numpyro.infer.util import compute_log_probs
from scipy import stats

import jdlm
from jdlm.numpyro import FFBS, Marginal, collapsed, sites, states
from tests.support.compare import assert_close, batch_mean_z, gaussian_z
from tests.support.dense import Joint, arrays_of
from tests.support.geweke import FIXED_STEPS, geweke_z
from tests.support.local_level import EXACT, PRIOR, Y, level_dlm, sample_dlm, states_model
from tests.support.random_models import KINDS, random_case

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def centred(model, names=("theta",), **options):
    return Gibbs([(FFBS(model), list(names)), (NUTS(model, **options), None)])


def run(kernel, *arguments, draws=4000, warmup=300, **options):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False, **options)
    mcmc.run(KEY, *arguments)
    return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}


@pytest.mark.parametrize("kind", ["scalar, singular", "vector, all varying", "vector, singular"])
def test_the_two_sites_have_the_dense_densities(kind):
    keywords, y, joint = random_case(0, **KINDS[kind] | {"T": 4})
    dlm = jdlm.DLM(**keywords)
    path = jdlm.sample_states(KEY, dlm, y)

    def densities(path):
        return compute_log_probs(lambda: states("theta", dlm, y), (), {}, {"theta": path})[0]

    if kind != "scalar, singular":
        prior = stats.multivariate_normal(joint.state_mean, joint.state_cov)
        assert_close(densities(path)["theta"], prior.logpdf(path.ravel()))
    else:
        # On the support, the noises have the density of a degenerate normal.
        G, W, shift = keywords["G"], keywords["W"], keywords["state_offset"]
        first = stats.multivariate_normal(joint.state_mean[:3], joint.state_cov[:3, :3])
        noises = stats.multivariate_normal(shift, W, allow_singular=True)
        expected = first.logpdf(path[0]) + noises.logpdf(path[1:] - path[:-1] @ G.T).sum()
        assert_close(densities(path)["theta"], expected)
        assert densities(path.at[2, 0].add(1e-3))["theta"] == -np.inf
    a, expected = arrays_of(dlm, 4), 0
    for t, row in enumerate(y.reshape(4, -1)):
        if (seen := ~np.isnan(row)).any():
            errors = stats.multivariate_normal(cov=a.V[t][seen][:, seen], allow_singular=True)
            expected += errors.logpdf((row - a.F[t] @ path[t] - a.observation_offset[t])[seen])
    assert_close(densities(path)["theta_y"], expected)


def test_predictive_simulates_the_model():
    keywords, _, joint = random_case(0, q=2, T=4)
    model = Predictive(lambda: states("theta", jdlm.DLM(**keywords), length=4), num_samples=10_000)
    assert gaussian_z(model(KEY)["theta_y"], joint.y_mean, joint.y_cov) < 4.5


KERNELS = {
    "Gibbs": lambda: centred(states_model),
    "HMCGibbs": lambda: HMCGibbs(NUTS(states_model), FFBS(states_model).gibbs_fn(Y), ["theta"]),
    "collapsed": lambda: collapsed(states_model),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_agree_with_quadrature(name):
    samples = run(KERNELS[name](), Y)
    for i in range(2):
        assert batch_mean_z(samples["sd"][:, i], EXACT.sd[i]) < 4
    assert batch_mean_z(samples["theta"][:, -1, 0], EXACT.forecast) < 4


def observed(values):
    return values["theta"][:, 0], values["sd"][0]


@pytest.mark.parametrize("make", [centred, collapsed])
def test_geweke(make):
    assert geweke_z(make(states_model, **FIXED_STEPS), states_model, Y.shape, observed) < 4


def test_geweke_catches_draws_that_are_too_wide(monkeypatch):
    def too_wide(key, dlm, y):
        return 1.1 * jdlm.sample_states(key, dlm, y) - 0.1 * jdlm.smooth_states(dlm, y).mean

    monkeypatch.setattr(sites, "sample_states", too_wide)
    assert geweke_z(centred(states_model, **FIXED_STEPS), states_model, Y.shape, observed) > 4


def seasonal_dlm():
    sd, start = numpyro.sample("sd", PRIOR.expand([3])), dist.Normal(0, 3)
    parts = jdlm.Trend(sd[0], 0, initial=start) + jdlm.Seasonal(4, sd[1], initial=start)
    return jdlm.Model(parts, jdlm.Normal(sd[2])).to_dlm()


@pytest.mark.slow
def test_singular_noise_and_a_second_dlm_agree_with_nuts_on_marginal():
    def model():
        states("seasonal", seasonal_dlm(), Y)
        with numpyro.plate("series", 2):
            states("pair", level_dlm([0.5, 0.5]), np.stack([Y, -Y]))

    ours = run(centred(model, ["seasonal", "pair"]), draws=8000)
    peer = run(
        NUTS(lambda: numpyro.sample("y", Marginal(seasonal_dlm(), len(Y)), obs=Y)), draws=8000
    )
    for i in range(3):
        assert batch_mean_z(ours["sd"][:, i] - peer["sd"][:, i], 0) < 4
    assert np.ptp(ours["seasonal"][:, :, 1], axis=1).max() < 1e-12
    joint = Joint(arrays_of(level_dlm([0.5, 0.5]), len(Y)))
    assert gaussian_z(ours["pair"][:, 1], *joint.states(-Y)) < 4.5


@pytest.mark.parametrize("second", ["site", "dlm"])
def test_whatever_depends_on_the_states_is_corrected_for(second):
    y, other, dlm = Y[:6], np.full(6, 2.0), level_dlm([1.0, 0.5])

    def model():
        theta = states("theta", dlm, y)
        if second == "site":
            numpyro.sample("other", dist.Normal(theta[:, 0], 0.7), obs=other)
        else:
            white = jdlm.DLM([1], [[0]], 0.24, [[0.25]], [0], [[0]], jdlm.Varying(theta[:, 0]))
            states("noise", white, other)

    draws = run(FFBS(model), draws=20_000)["theta"][:, :, 0]
    both = dlm.replace(F=np.ones((2, 1)), V=np.array([1, 0.49]))
    mean, cov = Joint(arrays_of(both, 6)).states(np.column_stack([y, other]))
    assert abs(mean - Joint(arrays_of(dlm, 6)).states(y)[0]).min() > 0.5
    for t in range(6):
        assert batch_mean_z(draws[:, t], mean[t]) < 4
        assert batch_mean_z((draws[:, t] - mean[t]) ** 2, cov[t, t]) < 4


@pytest.mark.slow
def test_collapsing_cures_slow_mixing_of_a_small_variance():
    y = np.random.default_rng(0).normal(size=200)

    def model():
        states("theta", level_dlm(numpyro.sample("sd", dist.HalfNormal().expand([2]))), y)

    slow, fast = (run(make(model), draws=2000)["sd"][None, :, 1] for make in (centred, collapsed))
    assert effective_sample_size(fast) > 10 * effective_sample_size(slow)


def with_dependent(y):
    numpyro.sample("total", dist.Normal(states_model(y).sum(), 1), obs=3.0)


def with_decay(y):
    transfer = jdlm.Transfer("x", numpyro.sample("decay", dist.Uniform()), initial=dist.Normal())
    states("theta", jdlm.Model(transfer, jdlm.Normal(1.0)).to_dlm({"x": np.ones(len(y))}), y)


def scaled(y):
    with numpyro.handlers.scale(scale=0.5):
        states_model(y)


def broadcast(y):
    dlm = sample_dlm()
    with numpyro.plate("series", 2):
        states("theta", dlm, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: collapsed(with_dependent), r"\['total'\] depend on the states 'theta'"),
        (lambda: centred(with_decay), "'decay' enters a noise-free equation of 'theta'"),
        (lambda: centred(scaled), "'theta' is scaled, masked or broadcast"),
        (lambda: collapsed(broadcast), "'theta' is scaled, masked or broadcast"),
        (lambda: centred(states_model, ["sd"]), "cannot update 'sd'"),
    ],
)
def test_what_would_be_wrong_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        run(make(), Y, draws=2, warmup=2, num_chains=2, chain_method=jax.vmap)


CHAINS = """
import sys, jax, numpy as np
from numpyro.infer import MCMC, NUTS, Gibbs
import jdlm
from tests.support.local_level import Y, states_model as model
kernel = Gibbs([(jdlm.numpyro.FFBS(model), ["theta"]), (NUTS(model), None)])
method = jax.vmap if sys.argv[1] == "vectorised" else sys.argv[1]
chains = {"num_chains": 4, "chain_method": method}
mcmc = MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False, **chains)
mcmc.run(jax.random.key(0), Y)
np.save(sys.argv[2], mcmc.get_samples(group_by_chain=True)["sd"])
"""


@pytest.mark.parametrize(
    "method", [pytest.param("sequential", marks=pytest.mark.slow), "vectorised", "parallel"]
)
@pytest.mark.slow
def test_four_chains_in_float32(method, tmp_path):
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-c",
        CHAINS,
        method,
        tmp_path / "sd.npy",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    chains = np.load(tmp_path / "sd.npy")[..., 1]
    assert len(set(chains[:, -1])) == 4
    assert max(batch_mean_z(chain, EXACT.sd[1]) for chain in chains) < 4
