"""What a model accepts, how it reads, and what it says to a mistake."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jdlm
from jdlm import ARMA, Custom, Cycle, Fourier, Level, Model, Normal, Regression, Seasonal, Trend


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Level(-1), r"Level\(sd=\) must be finite and in \[0, inf\]"),
        (lambda: Level(np.nan), "must be finite"),
        (lambda: Level("small"), "takes a number, a NumPyro distribution or None"),
        (lambda: Level([1, 2]), "a single value"),
        (lambda: Level(dist.Poisson(1.0)), "continuous prior"),
        (lambda: Level(dist.Uniform(-1, 1)), "reaches outside.*HalfNormal"),
        (lambda: Level(initial=dist.Cauchy()), "Normal or MultivariateNormal"),
        (lambda: Level(jdlm.Variance(2.0)), "square root"),
        (lambda: Level(sigma=1), "sigma"),
        (lambda: Trend(damping=1.2), r"in \[0, 1\]"),
        (lambda: Trend(damping=jdlm.Variance(dist.Beta(1, 1))), "not a standard deviation"),
        (lambda: Trend(initial=dist.Normal(np.zeros(3), 1)), "2 states"),
        (lambda: jdlm.Polynomial(2, [None] * 3), "one value or 2"),
        (lambda: Seasonal(1), "at least 2"),
        (lambda: Seasonal(52.18), "Fourier"),
        (lambda: Fourier(12, 7), "at most 6 harmonics"),
        (lambda: Fourier(None, 2), "Cycle can learn"),
        (lambda: Cycle(1.5), "at least 2"),
        (lambda: Cycle(damping=1), "no stationary start"),
        (lambda: ARMA(2, 0, ar=[0.5, 0.5]), "not stationary"),
        (lambda: ARMA(1, 0, ma=0.5), "order q is 0"),
        (lambda: ARMA(2, 0, ar=[0.5, None]), "one prior for all"),
        (lambda: Regression(np.ones((5, 2))), "column names"),
        (lambda: Regression(["a", "a"]), "distinct"),
        (
            lambda: Model(Custom(np.ones((5, 2)), np.eye(2), np.eye(2)), Normal(1)).to_dlm(),
            "Varying",
        ),
        (lambda: Custom([1], [[1]], [[-1]]), "negative variance"),
        (lambda: Level() + Normal(), "is a family"),
        (lambda: Level() + Trend, "call it"),
        (lambda: Model([]), "at least one component"),
        (lambda: Model(Level(), Normal(1)) + Model(Trend(), Normal(2)), "Both models"),
        (lambda: Model(Level(1) + Seasonal(4)).to_dlm(), "observation_sd, seasonal_sd"),
        (lambda: Model(Regression("x"), Normal(1)).to_dlm(), "regressor 'x'"),
        (lambda: Model(Regression("x"), Normal(1)).to_dlm({"x": [1, np.nan]}), "'x'.*row 1"),
        (lambda: Model(jdlm.Step(3), Normal(1)).to_dlm(), "needs the times"),
        (lambda: jdlm.MCMC(chains=0), "chains must be a whole number"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_reprs_read_as_code():
    model = Trend(slope_sd=0) + Seasonal(12, dist.HalfNormal(0.5)) + Regression("price")
    expected = "Trend(slope_sd=0) + Seasonal(12, sd=HalfNormal(scale=0.5)) + Regression(['price'])"
    assert repr(model) == expected
    assert repr(Model(Fourier(12, 6), Normal(2))) == "Model(Fourier(12, 6), Normal(sd=2))"


def test_a_sum_keeps_its_family():
    assert (Level() + Model(Seasonal(4), Normal(2.0)) + Cycle()).family.sd == 2.0


def test_a_prior_that_reaches_outside_is_truncated():
    prior = Trend(damping=dist.Normal(0.9, 0.2)).damping
    assert (prior.support.lower_bound, prior.support.upper_bound) == (0, 1)
