"""A Gibbs sweep against pybuc, and maximum likelihood against statsmodels: log air passengers."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import numpyro.distributions as dist
from statsmodels.tools.sm_exceptions import ConvergenceWarning as PeerWarning
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jdlm
from benchmarks.report import Row, best_times

SWEEPS, PEER_SWEEPS, ROUNDS = 20_000, 3000, 3
SHAPE, SCALE = 2.0, 1e-4
Y = np.log(jdlm.datasets.air_passengers())


def measure_gibbs() -> Iterator[Row]:
    from pybuc.buc import BayesianUnobservedComponents

    prior = jdlm.Variance(dist.InverseGamma(SHAPE, SCALE))
    model = jdlm.Model(jdlm.Trend(prior, prior) + jdlm.Seasonal(12, prior), jdlm.Normal(prior))
    peer = BayesianUnobservedComponents(Y, level=True, trend=True, dummy_seasonal=(12,), seed=1)
    priors = {}
    for kind, value in (("shape", SHAPE), ("scale", SCALE)):
        priors |= {f"{part}_var_{kind}_prior": value for part in ("response", "level", "trend")}
        priors[f"dum_season_var_{kind}_prior"] = (value,)
    # One chain, so one core, as for the peer.
    gibbs = partial(jdlm.Gibbs, chains=1, draws=SWEEPS // 10, warmup=0, thin=10)
    calls = {
        "peer": partial(peer.sample, PEER_SWEEPS, **priors),
        "as printed": partial(jdlm.fit, model, Y, method=gibbs(interweave=False, collapse=False)),
        "default": partial(jdlm.fit, model, Y, method=gibbs()),
    }
    results, seconds = {}, dict.fromkeys(calls, np.inf)
    for _ in range(ROUNDS):
        for name, call in calls.items():
            began, results[name] = time.perf_counter(), call()
            sweeps = PEER_SWEEPS if name == "peer" else SWEEPS
            seconds[name] = min(seconds[name], (time.perf_counter() - began) / sweeps)
    theirs = results.pop("peer")
    variances = np.diagonal(theirs.state_error_covariance, axis1=1, axis2=2)
    sds = np.sqrt(np.column_stack([theirs.response_error_variance[:, 0], variances]))[200:]
    for name, fit in results.items():
        # pybuc restarts each sweep from its last initial state, so the posteriors differ a little.
        table = fit.summary()
        np.testing.assert_array_less(abs(table["mean"] - sds.mean(axis=0)), table["sd"])
        shown = (f"{seconds[side] * 1e6:.0f} µs" for side in (name, "peer"))
        yield Row(f"Gibbs sweep, {name}", *shown, seconds["peer"] / seconds[name], 10)


def measure_likelihood() -> Iterator[Row]:
    calls = {}
    for diffuse in (False, True):
        initial = jdlm.Diffuse() if diffuse else None
        model = jdlm.Trend(initial=initial) + jdlm.Seasonal(12, initial=initial)
        peer = UnobservedComponents(Y.to_numpy(), "lltrend", seasonal=12, use_exact_diffuse=diffuse)
        ours, theirs = (
            partial(jdlm.fit, model, Y, method=jdlm.MaximumLikelihood()),
            partial(peer.fit, disp=False),
        )
        # Both estimates are judged by the peer's own likelihood.
        reached = peer.loglike(ours().summary()["mean"].to_numpy() ** 2)
        np.testing.assert_array_less(theirs().llf - 1e-4, reached)
        calls |= {f"ours {diffuse}": ours, f"peer {diffuse}": theirs}
    times = best_times(calls, rounds=6)
    for what, ours, theirs, must in (
        ("Maximum likelihood", False, False, 5),
        ("The same with `Diffuse()`", True, False, 5),
        ("That, against the peer's exact diffuse start", True, True, None),
    ):
        pair = times[f"ours {ours}"], times[f"peer {theirs}"]
        yield Row(what, *(f"{seconds * 1e3:.3g} ms" for seconds in pair), pair[1] / pair[0], must)


def measure() -> list[Row]:
    with warnings.catch_warnings():
        # The short chains and statsmodels' own search both warn; the checks above judge them.
        warnings.simplefilter("ignore", jdlm.ConvergenceWarning)
        warnings.simplefilter("ignore", PeerWarning)
        return [*measure_gibbs(), *measure_likelihood()]
