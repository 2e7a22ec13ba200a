"""An oracle for any Gaussian model: write it as sums of independent normals, then condition."""

import numpy as np
from scipy import stats


class Noises:
    """A random array is its loadings: a last axis of one constant and then the normals."""

    def __init__(self, most=700):
        self.most, self.used = most, 1

    def __call__(self, sd, *shape):
        count = int(np.prod(shape))
        loadings = np.eye(count, self.most, self.used).reshape(*shape, self.most)
        self.used += count
        assert self.used <= self.most
        return loadings * np.asarray(sd, float)[..., None]

    def constant(self, value):
        return np.multiply.outer(value, np.eye(self.most)[0])

    def correlated(self, cov):
        return np.linalg.cholesky(cov) @ self(1, len(cov))


def draw(variable, rng):
    return variable @ np.r_[1, rng.normal(size=variable.shape[-1] - 1)]


def log_density(variable, values):
    seen = variable[~np.isnan(values)]
    law = stats.multivariate_normal(seen[:, 0], seen[:, 1:] @ seen[:, 1:].T)
    return law.logpdf(values[~np.isnan(values)])


def conditional(targets, variable, values):
    """The mean and covariance of the flattened targets, given the values that are not NaN."""
    target = np.vstack([part.reshape(-1, part.shape[-1]) for part in targets])
    seen, data = variable[~np.isnan(values)], values[~np.isnan(values)]
    A, B = target[:, 1:], seen[:, 1:]
    gain = np.linalg.solve(B @ B.T, B @ A.T).T
    return target[:, 0] + gain @ (data - seen[:, 0]), A @ A.T - gain @ B @ A.T
