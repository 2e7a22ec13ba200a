"""Gibbs sampling and data augmentation, as users call them."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jdlm
from jdlm import DataAugmentation, Gibbs, Level, Model, Normal, Seasonal, Trend, Variance
from tests.support import seewinkel
from tests.support.compare import batch_mean_z

NILE = jdlm.datasets.nile()
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def augmented():
    method = DataAugmentation(start=dist.InverseGamma(3, 0.02))
    return jdlm.fit(seewinkel.MODEL, seewinkel.Y, method=method)


@pytest.mark.parametrize(
    "method",
    [
        Gibbs(thin=20),
        None,
        pytest.param(Gibbs(thin=200, interweave=False, collapse=False), marks=slow),
        pytest.param(Gibbs("precision", thin=20), marks=slow),
        pytest.param(Gibbs("single-site", thin=400), marks=slow),
    ],
    ids=repr,
)
def test_seewinkel(method):
    fit = jdlm.fit(seewinkel.MODEL, seewinkel.Y, method=method)
    for logs, exact in zip(seewinkel.log_variances(fit), seewinkel.MEAN_LOG_VARIANCES, strict=True):
        assert batch_mean_z(logs, exact) < 4
    evidence = fit.evidence()
    assert abs(evidence.log - seewinkel.LOG_EVIDENCE) < 4 * evidence.se < 0.05
    slopes = fit.sample_states(4000)[:, -1, 1]
    assert batch_mean_z(slopes, seewinkel.LAST_SLOPE_MEAN) < 4
    assert batch_mean_z((slopes - seewinkel.LAST_SLOPE_MEAN) ** 2, seewinkel.LAST_SLOPE_SD**2) < 4


def test_seewinkel_on_the_papers_schedule(augmented):
    logs, worth = seewinkel.log_variances(augmented)[:, 0], augmented.summary()["ess"].min()
    errors = abs(logs.mean(axis=1) - seewinkel.MEAN_LOG_VARIANCES)
    assert (errors < 4 * logs.std(axis=1) / worth**0.5).all()
    table = augmented.iterations()
    assert table["paths"].tolist() == [100] * 40 + [500] * 20 + [2000]
    assert abs(table["log_evidence"].iloc[-1] - seewinkel.LOG_EVIDENCE) < 0.1
    assert abs(augmented.evidence().log - seewinkel.LOG_EVIDENCE) < 0.1


@pytest.mark.slow
def test_the_mixture_is_a_density_that_its_draws_follow(augmented):
    density = augmented.variance_density()
    assert density.names == (
        "observation_variance",
        "polynomial_variance[0]",
        "polynomial_variance[1]",
    )
    logs, draws = np.linspace(-17, 3, 201), density.sample(4000, seed=1)
    grid = np.exp(np.stack(np.meshgrid(logs, logs, indexing="ij"), axis=-1))
    pair = density.marginal(*density.names[:0:-1])
    masses = np.exp(pair.log_density(grid)) * grid.prod(axis=-1) * 0.1**2
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    cdf = np.cumsum(masses.sum(axis=1))
    slope = np.log(draws[density.names[2]])
    assert stats.kstest(slope, lambda x: np.interp(x, logs + 0.05, cdf)).pvalue > 1e-3
    assert density.log_density([1.0, 0.0, 1.0]) == -np.inf
    assert [ax.get_xscale() for ax in density.plot()] == ["log"] * 3


def test_the_smoothing_density_of_the_slope(augmented):
    density = augmented.state_density("polynomial[1]")
    last, worth = density.to_frame().iloc[-1], augmented.summary()["ess"].min()
    means, squares = density.means[:, -1], density.means[:, -1] ** 2 + density.sds[:, -1] ** 2
    assert abs(last["mean"] - seewinkel.LAST_SLOPE_MEAN) < 4 * means.std() / worth**0.5
    assert abs(last["sd"] ** 2 - seewinkel.LAST_SLOPE_SD**2) < 4 * squares.std() / worth**0.5
    ends = density.regions(0.95).iloc[-1].to_numpy()
    inside = np.diff(stats.norm.cdf(ends[:, None], means, density.sds[:, -1]).mean(axis=1))
    assert inside == pytest.approx([0.95], abs=1e-4)
    heights = density.density(ends).iloc[-1].to_numpy()
    assert heights[0] == pytest.approx(heights[1], rel=0.01)
    assert density.plot().get_ylabel() == "polynomial[1]"


def test_a_density_with_two_peaks_has_two_regions(augmented):
    one = augmented.state_density("polynomial[0]")
    two = type(one)("x", one.index[:1], np.array([[-9.0], [9.0]]), np.ones((2, 1)))
    np.testing.assert_allclose(two.regions(), [[-10.96, -7.04], [7.04, 10.96]], atol=5e-3)


@slow
def test_the_iteration_as_printed_converges_on_a_longer_schedule():
    method = DataAugmentation([500] * 1500, collapse=False)
    logs = seewinkel.log_variances(jdlm.fit(seewinkel.MODEL, seewinkel.Y, method=method))[:, 0]
    errors = abs(logs.mean(axis=1) - seewinkel.MEAN_LOG_VARIANCES)
    assert (errors < 4 * logs.std(axis=1) / 500**0.5).all()


def test_a_short_schedule_warns():
    method = DataAugmentation([50], start=dist.InverseGamma(3, 200.0))
    with pytest.warns(jdlm.ConvergenceWarning, match="Lengthen the schedule"):
        jdlm.fit(seewinkel.MODEL, seewinkel.Y, method=method)


@pytest.mark.slow
def test_missing_values_do_not_count_towards_the_variance():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(200) < 0.4, np.nan, 100 + rng.normal(size=200))
    fit = jdlm.fit(Level(), y, method=Gibbs(thin=3))
    assert abs(np.mean(fit.draws["observation_sd"] ** 2) - np.nanvar(y, ddof=1)) < 0.05
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.forecast(2).paths, fit.forecast(2).paths)


@slow
def test_mixing_at_a_small_signal_to_noise_ratio():
    """V = 1 and W = 0.01, as in Figure 2 of Migon et al."""
    rng, prior = np.random.default_rng(0), dist.HalfNormal(1.0)
    y, model = (
        0.1 * rng.normal(size=100).cumsum() + rng.normal(size=100),
        Model(Level(prior), Normal(1)),
    )

    def ess(states, interweave):
        method = Gibbs(states, draws=100_000, interweave=interweave, collapse=False)
        return jdlm.fit(model, y, method=method).summary().loc["level_sd", "ess"]

    single, block, woven = ess("single-site", False), ess("ffbs", False), ess("ffbs", True)
    print(f"ESS of level_sd in 400,000 sweeps: {single:.0f}, {block:.0f}, {woven:.0f}")
    assert woven > 3 * block > 3 * single


@slow
@pytest.mark.parametrize("states", ["ffbs", "precision", "single-site"])
def test_a_diffuse_start_and_an_unknown_damping_agree_with_the_default(states):
    model = Trend(damping=dist.Uniform(0.2, 1), initial=jdlm.Diffuse())
    y, method = seewinkel.Y, Gibbs(states, thin=1000 if states == "single-site" else 30)
    ours, default = jdlm.fit(model, y, method=method).draws, jdlm.fit(model, y).draws
    for name in default:
        assert batch_mean_z(ours[name] - default[name], 0) < 4


def test_poor_mixing_warns_with_a_remedy():
    with pytest.warns(jdlm.ConvergenceWarning, match=r"Gibbs\(thin=10\)"):
        jdlm.fit(seewinkel.MODEL, seewinkel.Y, method=Gibbs(draws=100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gibbs("fbbs"), "states must be one of"),
        (
            lambda: jdlm.fit(Seasonal(4), NILE, method=Gibbs("precision")),
            "no noise of its own.*ffbs",
        ),
        (
            lambda: jdlm.fit(Model(Level(), Normal(0)), NILE, method=Gibbs("single-site")),
            "singular",
        ),
        (
            lambda: jdlm.fit(Level(), NILE, method=DataAugmentation()),
            "observation_sd is not.*Gibbs",
        ),
        (lambda: DataAugmentation([(40, 100)]), "number of paths in each"),
        (lambda: jdlm.fit(jdlm.numpyro.Panel(Level()), NILE, method=Gibbs()), "jdlm.MCMC"),
        (lambda: Level(dist.InverseWishart(3.0, np.eye(2))), "jdlm.Variance"),
        (lambda: jdlm.fit(Trend(Variance(np.eye(2))), NILE), r"shape \(2, 2\), but it covers 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
