"""Maximum likelihood against published answers, statsmodels and ordinary least squares."""

import numpy as np
import pytest
import statsmodels.api as sm

import jdlm
from jdlm import Diffuse, Level, MaximumLikelihood, Model, Normal, Regression, Seasonal, Trend

FLAT, NILE, METHOD = Diffuse(), jdlm.datasets.nile(), MaximumLikelihood()


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e9, 0), (1e-9, 0), (1, 1e9)])
def test_the_nile_in_any_units(scale, shift):
    fit = jdlm.fit(Level(initial=FLAT), scale * NILE + shift, method=METHOD)
    np.testing.assert_allclose((fit.summary()["mean"] / scale) ** 2, [15098.5, 1469.18], rtol=1e-4)
    assert fit.log_likelihood() + 99 * np.log(scale) == pytest.approx(-632.5456, abs=1e-4)


def test_a_diffuse_fit_has_no_first_residual_and_no_evidence():
    fit = jdlm.fit(Level(initial=FLAT), NILE, method=METHOD)
    residuals = fit.residuals()
    assert residuals["residual"].isna().tolist() == [True] + [False] * 99
    assert residuals["forecast"].iloc[1] == pytest.approx(NILE.iloc[0])
    assert (residuals["standardized"] ** 2).mean() == pytest.approx(1, abs=1e-5)
    with pytest.raises(ValueError, match=r"initial state of level is Diffuse"):
        fit.evidence()


@pytest.mark.slow
def test_a_variance_that_is_best_at_zero():
    y = np.log(jdlm.datasets.air_passengers())
    fit = jdlm.fit(Trend(initial=FLAT) + Seasonal(12, initial=FLAT), y, method=METHOD)
    peer = sm.tsa.UnobservedComponents(y.to_numpy(), "lltrend", seasonal=12, use_exact_diffuse=True)
    ours, table = fit.log_likelihood() - 13 * np.log(2 * np.pi) / 2, fit.summary()
    assert ours == pytest.approx(peer.loglike(table["mean"].to_numpy() ** 2), abs=1e-4)
    assert ours > peer.fit(disp=False).llf - 1e-4
    assert table.loc["slope_sd", "mean"] < 1e-3 * table.loc["slope_sd", "sd"]
    assert table.loc["slope_sd", "lower"] == 0


@pytest.mark.slow
def test_a_static_regression_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    X = {"one": np.ones(30), "x": rng.normal(size=30), "w": rng.uniform(0.2, 5, 30)}
    y = 1 + 2 * X["x"] + rng.normal(size=30) / X["w"] ** 0.5
    model = Model(Regression(["one", "x"], initial=FLAT), Normal(weights="w"))
    fit = jdlm.fit(model, y, X=X, method=METHOD)
    peer = sm.WLS(y, np.column_stack([X["one"], X["x"]]), X["w"]).fit()
    np.testing.assert_allclose(fit.summary()["mean"], [peer.scale**0.5, *peer.params], rtol=1e-6)
    np.testing.assert_allclose(fit.summary()["sd"][1:], peer.bse, rtol=1e-6)
    variances = fit.forecast(2, {"one": [0, 0], "x": [0, 0], "w": [1, 100]}).paths.var(axis=0)
    np.testing.assert_allclose(variances * [1, 100], peer.scale, rtol=4 * (2 / 4000) ** 0.5)
    with pytest.raises(ValueError, match="weights column 'w' is 0 at row 31"):
        fit.forecast(2, {"one": [0, 0], "x": [0, 0], "w": [1, 0]})


@pytest.mark.slow
def test_arma_matches_statsmodels():
    y = sm.tsa.arma_generate_sample(
        [1, -0.5, 0.3], [1, 0.4], 300, distrvs=np.random.default_rng(0).normal
    )
    fit = jdlm.fit(Model(jdlm.ARMA(2, 1), Normal(0)), y, method=METHOD)
    peer = sm.tsa.ARIMA(y, order=(2, 0, 1), trend="n").fit(cov_type="approx")
    assert 0 <= fit.log_likelihood() - peer.llf < 1e-4
    np.testing.assert_allclose(
        fit.summary()[["mean", "sd"]][:3].T, [peer.params[:3], peer.bse[:3]], rtol=5e-3
    )


def test_parameters_that_the_data_cannot_tell_apart_warn():
    with pytest.warns(jdlm.ConvergenceWarning, match="do not determine every parameter"):
        fit = jdlm.fit(Level() + jdlm.ARMA(0), NILE, method=METHOD)
    assert np.isinf(fit.summary()["sd"]).tolist() == [True, False, True]
