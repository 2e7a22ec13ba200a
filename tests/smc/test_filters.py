import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jdlm
from jdlm import Level, Model, smc
from jdlm.smc.resampling import SCHEMES
from tests.support.compare import assert_close
from tests.support.west_harrison import wander

pytestmark = pytest.mark.usefixtures("x64")
KEY, Y = jax.random.key(0), wander(12, [4]) - 10
AR = smc.StateSpace(
    lambda p: dist.Normal(0.0, 1.0),
    lambda x, t, p: dist.Normal(0.9 * x, 0.5),
    lambda x, t, p: dist.Normal(x, 1.0),
)


def dlm():
    return jdlm.DLM([1.0], [[0.9]], 1.0, [[0.25]], [0.0], [[1.0]])


def best(x, y, t, p):
    return dist.Normal(0.8 * 0.9 * x + 0.2 * y, 0.2**0.5)


def replicated(function, count=2000):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def z(samples, expected):
    return np.max(abs(np.mean(samples, axis=0) - expected) / stats.sem(np.asarray(samples)))


def likelihood_z(function, exact):
    logs = replicated(
        lambda key: jax.lax.map(
            lambda below: function(key, below).log_likelihood, jnp.array([0, 0.1, 0.5, 1])
        )
    )
    return z(np.exp(logs - exact), 1)


FILTERS = {
    **{
        name: lambda k, b, name=name: smc.bootstrap(k, AR, Y, None, 30, b, resampling=name)
        for name in SCHEMES
    },
    "guided": lambda k, b: smc.guided(k, AR, Y, None, 30, b, proposal=best),
    "auxiliary": lambda k, b: smc.auxiliary(k, AR, Y, None, 30, b),
    "adapted": lambda k, b: smc.auxiliary(
        k,
        AR,
        Y,
        None,
        30,
        b,
        proposal=best,
        look_ahead=lambda x, y, t, p: -0.4 * (y - 0.9 * x) ** 2,
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_the_likelihood_is_unbiased_at_every_threshold(name):
    assert likelihood_z(FILTERS[name], jdlm.log_likelihood(dlm(), Y)) < 4


def test_that_catches_a_scheme_that_keeps_the_best(monkeypatch):
    monkeypatch.setitem(SCHEMES, "greedy", lambda key, w: SCHEMES["systematic"](key, w**1.5))
    assert (
        likelihood_z(
            lambda k, b: smc.bootstrap(k, AR, Y, None, 30, b, resampling="greedy"),
            jdlm.log_likelihood(dlm(), Y),
        )
        > 4
    )


def test_a_vector_model_with_singular_noise_regressors_and_gaps():
    start, rng = {"initial": dist.Normal(0.0, 0.3)}, np.random.default_rng(0)
    model = Model(
        jdlm.Trend(0.3, 0, **start) + jdlm.Regression("x", **start),
        jdlm.Normal(jdlm.Variance(np.array([[1, 0.5], [0.5, 2]]))),
    )
    y, X = rng.normal(size=(5, 2)), {"x": rng.normal(size=5)}
    y[1, 0] = y[3] = np.nan
    logs = replicated(lambda key: smc.bootstrap(key, model, y, particles=50, X=X).log_likelihood)
    assert z(np.exp(logs - jdlm.log_likelihood(model.to_dlm(X, y=y), y)), 1) < 4


@pytest.mark.parametrize(
    ("family", "y", "expected"),
    [
        (jdlm.Poisson("n"), 3, stats.poisson.logpmf(3, 5 * np.e)),
        (jdlm.NegativeBinomial(dispersion=2), 3, stats.nbinom.logpmf(3, 2, 2 / (2 + np.e))),
        (jdlm.Binomial("n", link="probit"), 3, stats.binom.logpmf(3, 5, stats.norm.cdf(1))),
        (jdlm.Bernoulli(), 1, -np.log1p(1 / np.e)),
        (jdlm.Gamma(2), 3, stats.gamma.logpdf(3, 2, scale=np.e / 2)),
        (jdlm.StudentT(4, 2), 3, stats.t.logpdf(3, 4, 1, 2)),
        (jdlm.NormalMixture(sd=1), 3, np.log(stats.norm.pdf(3, 1, [1, 5]) @ [0.95, 0.05])),
        (jdlm.BoxCox(0, 2), 3, stats.lognorm.logpdf(3, 2, scale=np.e)),
        (jdlm.StochasticVolatility(), 3, stats.norm.logpdf(3, 0, np.e**0.5)),
        (jdlm.Multinomial(), [2, 3], stats.binom.logpmf(3, 5, np.e / (1 + np.e))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_family_has_its_whole_density(family, y, expected):
    model = Model(Level(0, initial=dist.Normal(1, 1e-12)), family)
    found = smc.bootstrap(
        KEY, model, np.array([y, np.nan * np.array(y)]), particles=2, X={"n": [5, 5]}
    )
    assert_close(found.log_likelihood, expected)


_resamplers = {name: jax.jit(jax.vmap(scheme, (0, None))) for name, scheme in SCHEMES.items()}


@given(
    st.sampled_from(list(SCHEMES)),
    st.lists(st.sampled_from([0, 0.1, 1, 3.0]), min_size=6, max_size=6).filter(any),
)
def test_offspring_are_in_proportion_to_the_weights(name, weights):
    with jax.enable_x64(True):
        ancestors = np.asarray(
            _resamplers[name](jax.random.split(KEY, 4000), np.array(weights, float))
        )
    counts, expected = (
        (ancestors[..., None] == np.arange(6)).sum(axis=1),
        6 * np.array(weights) / sum(weights),
    )
    assert (counts.sum(axis=1) == 6).all()
    # No scheme is noisier than the multinomial one.
    assert (abs(counts.mean(axis=0) - expected) <= 4 * (expected / 4000) ** 0.5).all()


def test_moments_converge_at_the_monte_carlo_rate():
    mean, cov = (np.ravel(x) for x in jdlm.filter_states(dlm(), Y))
    few, many = (
        replicated(lambda k, n=n: smc.bootstrap(k, AR, Y, particles=n, quantiles=[0.9]), 200)
        for n in (100, 1600)
    )
    assert 3.4 < np.std(few.mean - mean[None]) / np.std(many.mean - mean[None]) < 4.7
    assert (
        max(
            z(many.mean, mean),
            z(many.sd, cov**0.5),
            z(many.quantiles[..., 0], mean + 1.28155 * cov**0.5),
        )
        < 4
    )
    assert many.history is None


@pytest.mark.slow
def test_smoothers_and_forecasts_match_kalman():
    def all_three(key):
        keys = jax.random.split(key, 3)
        found = smc.bootstrap(keys[0], AR, Y, particles=500, history=True)
        paths, ahead = (
            smc.backward_paths(keys[1], AR, found, draws=10),
            smc.forecast(keys[2], AR, found, 2)[1],
        )
        return (
            paths.mean(0),
            (paths**2).mean(0),
            smc.fixed_lag(key, AR, Y, lag=2).mean,
            (ahead**2).mean(0),
        )

    paths, squares, lagged, ahead = replicated(all_three, 200)
    (mean, cov), future = (
        map(np.ravel, jdlm.smooth_states(dlm(), Y)),
        jdlm.forecast_moments(dlm(), Y, 2).observations,
    )
    cut = [
        jdlm.smooth_states(dlm(), np.where(np.arange(12) <= t + 2, Y, np.nan)).mean[t, 0]
        for t in range(12)
    ]
    assert (
        max(
            z(paths, mean),
            z(squares, mean**2 + cov),
            z(lagged, np.array(cut)),
            z(ahead, future.mean**2 + future.cov),
        )
        < 4
    )


def test_streaming_and_model_comparison():
    whole, cloud = smc.bootstrap(KEY, AR, Y), smc.start(jax.random.split(KEY)[0], AR)
    for value in Y:
        cloud, report = smc.step(KEY, AR, cloud, value)
    assert_close([cloud.log_likelihood, report.mean], [whole.log_likelihood, whole.mean[-1]])
    other = dlm().replace(V=2.0)
    results = [
        smc.importance_sampling(KEY, model, Y, particles=100_000) for model in (dlm(), other)
    ]
    odds = np.exp(jdlm.log_likelihood(dlm(), Y) - jdlm.log_likelihood(other, Y)) * 3
    error = np.sqrt(sum(1 / result.ess[-1] for result in results)) / 4
    assert abs(smc.model_probabilities(results, [3, 1])[-1, 0] - odds / (1 + odds)) < 4 * error


@pytest.mark.slow
def test_a_far_observation_and_an_impossible_one():
    sharp = Model(Level(0.1, initial=dist.Normal(0, 0.1)), jdlm.Normal(0.1))
    found = smc.bootstrap(KEY, sharp, [1000.0], particles=500)
    assert np.isfinite(found.log_likelihood)
    assert found.ess[0] < 1.01
    box = smc.StateSpace(AR.initial, AR.transition, lambda x, t, p: dist.Uniform(x - 1, x + 1))
    for method in (smc.bootstrap, smc.auxiliary):
        found = method(KEY, box, [0.0, 1000.0, 0.0], particles=500)
        assert (found.log_likelihood, found.impossible_at, found.ess[1]) == (-np.inf, 1, 0)
        assert np.isfinite(found.mean).all()


def test_pound_dollar(reference):
    y, params = (
        reference("pound_dollar")["pdx"].to_numpy(),
        {"mu": -0.87, "phi": 0.978, "sigma": 0.158},
    )
    logs = replicated(
        lambda key: smc.bootstrap(key, smc.stochastic_volatility(), y, params, 5000).log_likelihood,
        8,
    )
    print(logs.mean(), stats.sem(logs))
    assert abs(logs.mean() + 923.5) < 4 * stats.sem(logs) + 0.05


def test_regimes_are_recovered_in_float32():
    rng, regimes = np.random.default_rng(0), np.repeat([0, 1, 0, 1], 75)
    y = rng.normal(0, np.exp((np.array([-2.0, 2.0])[regimes] + 0.2 * rng.normal(size=300)) / 2))
    params = {
        "alpha": [-1.0, 1.0],
        "phi": 0.5,
        "sigma": 0.2,
        "transitions": [[0.99, 0.01], [0.01, 0.99]],
    }
    with jax.enable_x64(False):
        found = smc.fixed_lag(KEY, smc.switching_volatility(), y, params, 2000, lag=8)
    assert (found.mean["regime"].argmax(axis=1) == regimes).mean() > 0.95
    assert len(jdlm.plot_regimes(y, found.mean["regime"])) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smc.bootstrap(KEY, Level(), Y), "needs a value for observation_sd"),
        (lambda: smc.bootstrap(KEY, AR, Y, resample_below=500), "share"),
        (lambda: smc.bootstrap(KEY, AR, Y, resampling="best"), "systematic"),
        (lambda: smc.bootstrap(KEY, AR, [1, np.inf]), "row 1"),
        (lambda: smc.backward_paths(KEY, AR, smc.bootstrap(KEY, AR, Y)), "history=True"),
        (lambda: smc.liu_west(KEY, AR, Y), "Nothing can be learned"),
        (lambda: smc.storvik(KEY, Level(), Y), "InverseGamma"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
