"""One small local level problem as NumPyro models, with its posterior by quadrature."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist

import jdlm
from tests.support.quadrature import local_level

_rng = np.random.default_rng(0)
Y = 0.6 * _rng.normal(size=25).cumsum() + 0.6 * _rng.normal(size=25)
Y[[3, 11]] = np.nan
PRIOR = dist.LogNormal(-0.5, 0.5)


def level_dlm(sd):
    level = jdlm.Level(sd[1], initial=dist.Normal(0, 3))
    return jdlm.Model(level, jdlm.Normal(sd[0])).to_dlm()


def sample_dlm(name="sd"):
    return level_dlm(numpyro.sample(name, PRIOR.expand([2]).to_event(1)))


def marginal_model(y):
    numpyro.sample("y", jdlm.numpyro.Marginal(sample_dlm(), len(Y)), obs=y)


def states_model(y):
    return jdlm.numpyro.states("theta", sample_dlm(), y, length=len(Y))


def _exact():
    def log_prior(*sds):
        return sum(-2 * (np.log(sd) + 0.5) ** 2 - np.log(sd) for sd in sds)

    *sds, weights, cov = local_level(Y, 0, 3, (2.5, 2.5), log_prior, horizon=1)
    seen = np.flatnonzero(~np.isnan(Y))
    means = (
        np.linalg.solve(cov[:, seen][:, :, seen], Y[seen, None])[..., 0] * cov[:, -1, seen]
    ).sum(1)
    sds = np.array(sds)
    return SimpleNamespace(sd=sds @ weights, variances=sds**2 @ weights, forecast=weights @ means)


EXACT = _exact()
