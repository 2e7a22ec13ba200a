"""The case study of Frühwirth-Schnatter (1992), with its answers by quadrature."""

import numpy as np
import numpyro.distributions as dist

import jdlm

Y = jdlm.datasets.seewinkel()
_PRIOR = jdlm.Variance(dist.InverseGamma(0.01, 1e-5))
_START = dist.Normal(np.array([125.0, 0.0]), np.sqrt([10.0, 1.0]))
MODEL = jdlm.Model(jdlm.Polynomial(2, _PRIOR, initial=_START), jdlm.Normal(_PRIOR))

LOG_EVIDENCE = -19.8568
# Level, slope and observation.
MEAN_LOG_VARIANCES = np.array([-4.419, -5.768, -5.502])
LAST_SLOPE_MEAN, LAST_SLOPE_SD = -0.0026, 0.1254


def log_variances(fit):
    """(3, chain, draw), in the paper's order."""
    sds = [*np.moveaxis(fit.draws["polynomial_sd"], 2, 0), fit.draws["observation_sd"]]
    return 2 * np.log(sds)
