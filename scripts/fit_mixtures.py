"""Fit the normal mixtures of the auxiliary sampler, and rewrite ``log_gamma_mixtures.txt``.

For ``g ~ Gamma(ν)`` the law of ``u = -√ν log(g / ν)`` depends smoothly on ``1 / √ν``. Each fit
starts from, and is held near, its neighbour, so that rows can be interpolated. It minimises the
squared log ratio of the densities, weighted towards the bulk.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax

COMPONENTS = 8
SKEWS = np.linspace(0, 2**0.5, 65)
# The sampler leaves the mixture once the log density has fallen by about 7.
DEEPEST = 10.0
STIFFNESS = 2e-3
TABLE = Path(__file__).parents[1] / "jdlm" / "models" / "families" / "log_gamma_mixtures.txt"


def depth(u: np.ndarray, skew: float) -> np.ndarray:
    return u**2 / 2 if skew == 0 else (np.expm1(-skew * u) + skew * u) / skew**2


def fitted(skew: float, start: np.ndarray, stiffness: float) -> np.ndarray:
    u = np.linspace(-5, 16, 700)
    u = u[depth(u, skew) < DEEPEST]
    exact = -depth(u, skew)
    weights = np.sqrt(softmax(exact / 2))

    def residuals(x: np.ndarray) -> np.ndarray:
        heights, means, log_sds = x.reshape(3, COMPONENTS, 1)
        mixture = logsumexp(heights - ((u - means) / np.exp(log_sds)) ** 2 / 2, axis=0)
        return np.concatenate([weights * (mixture - exact), stiffness * (x - start)])

    return least_squares(residuals, start, max_nfev=300).x


def main() -> None:
    means = np.linspace(-1.6, 9, COMPONENTS)
    x = np.concatenate([-depth(means, SKEWS[-1]), means, np.log(0.3 + 0.15 * (means + 1.6))])
    x, rows = fitted(SKEWS[-1], x, 1e-5), []
    for skew in SKEWS[::-1]:
        rows.append(x := fitted(skew, x, STIFFNESS))
    header = "Written by scripts/fit_mixtures.py. By 1/sqrt(shape): log heights, means, log sds."
    np.savetxt(TABLE, rows[::-1], "%.6f", header=header)


if __name__ == "__main__":
    main()
