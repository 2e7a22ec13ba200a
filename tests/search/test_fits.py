"""Searches as users run them."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jdlm
from jdlm import Level, Model, Normal, Regression, Search, Seasonal, Step, Trend
from tests.support.compare import batch_mean_z

slow = pytest.mark.slow
RNG, TIMES = np.random.default_rng(0), np.arange(1, 33)
X = pd.DataFrame({"x": RNG.normal(size=32)}, pd.period_range("2000", periods=32, freq="Q"))
Y = (0.25 * X["x"] + 0.05 * RNG.normal(size=32).cumsum() + 0.5 * RNG.normal(size=32))[:30]
Y.iloc[[4, 29]] = np.nan
MODEL = Model(Level() + Regression("x"), Normal(0.5))


@pytest.fixture(scope="module")
def fit():
    return jdlm.fit(MODEL, Y, X=X, method=Search(slab=0.5, level_variance=9.0, prior={"x": 0.3}))


def exact():
    """Each model's evidence, the probabilities, and the mean of the forecast two steps ahead."""
    seen, x, sds = (
        np.flatnonzero(Y.notna()),
        X["x"].to_numpy(),
        stats.halfnorm.ppf((np.arange(400) + 0.5) / 400),
    )
    logs, means = np.zeros((2, 2)), np.zeros((2, 2))
    for has_x, moves in np.ndindex(2, 2):
        cov = (
            9
            + np.eye(32)
            + 0.5
            * (
                has_x * np.outer(x, x)
                + moves * sds[:, None, None] ** 2 * np.minimum.outer(TIMES, TIMES)
            )
        )
        past, y = 0.25 * cov[:, seen][:, :, seen], Y.dropna().to_numpy()
        solved = np.linalg.solve(past, y[:, None])[..., 0]
        each = -(solved @ y + np.linalg.slogdet(2 * np.pi * past)[1]) / 2
        logs[has_x, moves] = special.logsumexp(each) - np.log(len(each))
        means[has_x, moves] = special.softmax(each) @ (0.25 * cov[:, -1, seen] * solved).sum(axis=1)
    joint = logs + np.log([[0.35], [0.15]])
    return (
        logs,
        special.logsumexp(joint),
        special.softmax(joint),
        np.sum(special.softmax(joint) * means),
    )


def test_everything_averages_over_the_models(fit):
    *_, shares, forecast = exact()
    assert shares.min() > 0.02
    assert batch_mean_z(fit.draws["x"] != 0, shares[1].sum()) < 4
    assert batch_mean_z(fit.draws["level_sd"] > 0, shares[:, 1].sum()) < 4
    assert fit.inclusion().to_dict() == {
        name: (fit.draws[name] != 0).mean() for name in ("x", "level_sd")
    }
    table = fit.models()
    assert table["probability"].is_monotonic_decreasing
    assert table["probability"] @ table["x"] == pytest.approx(fit.inclusion()["x"])
    assert batch_mean_z(fit.forecast(2, X).paths[:, 1], forecast) < 4
    np.testing.assert_allclose(fit.components().sum(axis=1), fit.fitted())
    assert "units of observation_sd" not in repr(fit)
    assert "units of observation_sd" in repr(fit.priors)


def test_the_evidence_of_each_model_and_of_all(fit):
    logs, overall, shares, _ = exact()
    table, found = fit.model_evidence().sort_values(["x", "level_sd"]), fit.evidence()
    assert (abs(table["log_evidence"] - logs.ravel()) < 4 * table["se"] + 1e-4).all()
    np.testing.assert_allclose(table["probability"], shares.ravel(), atol=0.005)
    assert abs(found.log - overall) < 4 * found.se


def test_plots_and_the_sign_switch(fit):
    assert [label.get_text() for label in fit.plot_inclusion().get_yticklabels()] == [
        "x",
        "level_sd",
    ]
    assert fit.plot_signed_sds()[0].get_xlabel() == "± level_sd"
    signs = np.sign(fit._outcome.details.signed_sds[..., 0])
    assert batch_mean_z(signs[:, 1:][:, :4990] * signs[:, :4990], 0) < 4


@pytest.mark.slow
def test_the_default_prior_has_no_units():
    y, model = (
        Y + np.resize([1, 0, -2, 1], 30),
        Trend() + Seasonal(4) + Regression("x") + Step("2004"),
    )
    method = Search(draws=2000, force="x")
    first = jdlm.fit(model, y, X=X, method=method)
    second = jdlm.fit(model, 1e-9 * y + 1, X=1e6 * X, method=method, seed=1)
    assert first.inclusion().index.tolist() == [
        "slope",
        "seasonal",
        "x",
        "step",
        "level_sd",
        "slope_sd",
        "seasonal_sd",
    ]
    assert first.inclusion()["x"] == 1
    for name in ("step", "level_sd", "seasonal_sd"):
        assert batch_mean_z(1.0 * (first.draws[name] != 0) - (second.draws[name] != 0), 0) < 4


@slow
def test_fifty_regressors_with_drift_and_harmonics():
    rng, times = np.random.default_rng(1), np.arange(200)
    X = pd.DataFrame(rng.normal(size=(200, 51))).add_prefix("x")
    y = (
        X["x3"]
        - X["x40"]
        + X["x50"] * np.sin(times / 25)
        + np.cos(2 * np.pi * times / 6)
        + 0.5 * rng.normal(size=200)
    )
    model = Level() + jdlm.Fourier(12, 3) + Regression(X.columns[:50]) + Regression("x50", None)
    found = jdlm.fit(
        model, y, X=X, method=Search(prior=dist.Beta(1.0, 1.0), draws=2000)
    ).inclusion()
    assert set(found.index[found > 0.5]) - {"x50"} == {"x3", "x40", "fourier[2]", "x50_sd"}


@slow
@pytest.mark.parametrize("moving", [False, True])
def test_one_model_agrees_with_the_default_sampler(moving):
    """Stationary starts, unknowns in G, known noise and a learned shape, with nothing to select."""
    rng, start = np.random.default_rng(2), {"initial": dist.Normal(1.0, 1.0)}
    y = rng.negative_binomial(3, 1 / (1 + np.exp(np.sin(TIMES / 3))))
    ar = jdlm.ARMA(1, ar=dist.Uniform(0, 0.9), sd=dist.HalfNormal(0.5) if moving else 0.4)
    model = Model(
        Level(0.05 if moving else dist.HalfNormal(0.1), **start) + ar, jdlm.NegativeBinomial()
    )
    method = Search(force="arma_sd" if moving else "level_sd", draws=1000, thin=30)
    ours, default = jdlm.fit(model, y, method=method), jdlm.fit(model, y)
    for name, draws in default.draws.items():
        assert batch_mean_z(np.log(ours.draws[name] / draws), 0) < 4


@slow
@pytest.mark.parametrize(
    "name", ["multinomial", "volatility", "Box-Cox", "Gamma", "mixture", "probit"]
)
def test_other_families_find_a_step(name):
    rng, signal = np.random.default_rng(3), 1.5 * (np.arange(300) >= 150)
    shares = special.softmax(np.column_stack([0 * signal, signal, -signal]), axis=1)
    family, y = {
        "multinomial": (jdlm.Multinomial(), rng.multinomial(5, shares)),
        "volatility": (jdlm.StochasticVolatility(), rng.normal(0, np.exp(signal / 2))),
        "Box-Cox": (jdlm.BoxCox(), rng.lognormal(signal, 0.5)),
        "Gamma": (jdlm.Gamma(), rng.gamma(2, np.exp(signal))),
        "mixture": (jdlm.NormalMixture(), signal + rng.standard_t(3, 300)),
        "probit": (jdlm.Bernoulli(link="probit"), 1 * (rng.normal(signal) > 1)),
    }[name]
    fit = jdlm.fit(Model(Trend() + Step(150), family), y, method=Search())
    assert (fit.inclusion() > 0.5).tolist() == [False, True, False, False]
    assert np.isfinite(fit.forecast(2).paths).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Search(slab=1, fraction=0.01), "not both"),
        (lambda: Search(slab=0), "slab must be above 0"),
        (lambda: Search(prior=1.0), "use force="),
        (lambda: jdlm.fit(Trend(), Y, method=Search(force="level")), "no indicator 'level'"),
        (lambda: jdlm.fit(Level(0), Y, method=Search()), "nothing to select"),
        (lambda: jdlm.fit(Level(dist.Gamma(1, 1)), Y, method=Search()), "give a HalfNormal"),
        (lambda: jdlm.fit(jdlm.ARMA(1), Y, method=Search(fraction=0.01)), "a value for arma_ar"),
        (lambda: jdlm.fit(Level(), X.assign(z=TIMES), method=Search()), "vector of Gaussian"),
        (lambda: jdlm.fit(Level(), Y, method=jdlm.MAP()).inclusion(), "method=jdlm.Search"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
