"""The oracle: all states and observations as one joint Gaussian, with no recursion over data.

It shares no code with jdlm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag


@dataclass
class Arrays:
    """A DLM with every array spelt out for each time, and vector observations."""

    F: np.ndarray
    G: np.ndarray
    V: np.ndarray
    W: np.ndarray
    m0: np.ndarray
    C0: np.ndarray
    observation_offset: np.ndarray
    state_offset: np.ndarray


def spelt_out(T, F, G, V, W, m0, C0, observation_offset=None, state_offset=None):
    """From DLM keywords; anything with an `.array` varies over time."""

    def over_time(value, *shape):
        value = 0.0 if value is None else value
        if hasattr(value, "array"):
            return np.asarray(value.array, float).reshape(T, *shape)
        return np.broadcast_to(np.asarray(value, float), (T, *shape))

    n = len(m0)
    F = np.asarray(F.array, float) if hasattr(F, "array") else np.array([F] * T, float)
    F = F.reshape(T, -1, n)
    q = F.shape[1]
    independent = q > 1 and np.size(getattr(V, "array", [V])[0]) == q
    V = over_time(V, q)[:, :, None] * np.eye(q) if independent else over_time(V, q, q)
    start = np.asarray(m0, float), np.asarray(C0, float)
    offsets = over_time(observation_offset, q), over_time(state_offset, n)
    return Arrays(F, over_time(G, n, n), V, over_time(W, n, n), *start, *offsets)


def arrays_of(dlm, T):
    names = ("F", "G", "V", "W", "m0", "C0", "observation_offset", "state_offset")
    return spelt_out(T, **{name: getattr(dlm, name) for name in names})


class Joint:
    def __init__(self, a):
        self.T, self.q, self.n = T, _, n = a.F.shape
        # Each state is linear in the initial state and the noises.
        loading, mean, loadings, means = np.eye(n, (T + 1) * n), a.m0, [], []
        for t in range(T):
            loading = a.G[t] @ loading + np.eye(n, (T + 1) * n, (t + 1) * n)
            mean = a.G[t] @ mean + a.state_offset[t]
            loadings.append(loading)
            means.append(mean)
        L, H = np.vstack(loadings), block_diag(*a.F)
        self.state_mean = np.concatenate(means)
        self.state_cov = L @ block_diag(a.C0, *a.W) @ L.T
        self.y_mean = H @ self.state_mean + a.observation_offset.ravel()
        self.cross = self.state_cov @ H.T
        self.y_cov = H @ self.cross + block_diag(*a.V)

    def _seen(self, y, upto=None):
        y = np.array(y, float).reshape(self.T, self.q)
        y[self.T if upto is None else upto :] = np.nan
        seen = ~np.isnan(y.ravel())
        return seen, y.ravel()[seen] - self.y_mean[seen], self.y_cov[np.ix_(seen, seen)]

    def log_likelihood(self, y):
        seen, error, cov = self._seen(y)
        log_det = np.linalg.slogdet(cov)[1]
        return -0.5 * float(
            error @ np.linalg.solve(cov, error) + log_det + seen.sum() * np.log(2 * np.pi)
        )

    def states(self, y, upto=None):
        """The mean (T n,) and covariance (T n, T n) of all the states, given y[:upto]."""
        seen, error, cov = self._seen(y, upto)
        gain = np.linalg.solve(cov, self.cross[:, seen].T).T
        return self.state_mean + gain @ error, self.state_cov - gain @ self.cross[:, seen].T

    def observations(self, y):
        """The mean and covariance of all the observations, given those that are not NaN."""
        seen, error, cov = self._seen(y)
        gain = np.linalg.solve(cov, self.y_cov[seen]).T
        return self.y_mean + gain @ error, self.y_cov - gain @ self.y_cov[seen]

    def smoothed(self, y, upto=None):
        mean, cov = self.states(y, upto)
        blocks = cov.reshape(self.T, self.n, self.T, self.n)
        return mean.reshape(self.T, self.n), np.einsum("titj->tij", blocks)

    def filtered(self, y):
        steps = [[part[t] for part in self.smoothed(y, t + 1)] for t in range(self.T)]
        return tuple(np.array(part) for part in zip(*steps, strict=True))

    def draw(self, rng):
        return rng.multivariate_normal(self.y_mean, self.y_cov, method="eigh")


class FlatJoint(Joint):
    """With a flat prior on the states `flat` at time 0, by generalised least squares."""

    def __init__(self, a, flat):
        super().__init__(a)
        effects = [a.G[0][:, flat]]
        for G in a.G[1:]:
            effects.append(G @ effects[-1])
        self.effect, self.first = np.vstack(effects), effects[0]
        self.design = block_diag(*a.F) @ self.effect

    def _regression(self, y, upto=None):
        seen, error, cov = self._seen(y, upto)
        weighted = np.linalg.solve(cov, self.design[seen])
        information = self.design[seen].T @ weighted
        return weighted, information, np.linalg.solve(information, weighted.T @ error)

    def log_likelihood(self, y):
        """The integral over the states at time 1."""
        _, information, best = self._regression(y)
        volume = np.linalg.slogdet(self.first.T @ self.first)[1]
        volume -= np.linalg.slogdet(information / (2 * np.pi))[1]
        return super().log_likelihood(np.ravel(y) - self.design @ best) + volume / 2

    def states(self, y, upto=None):
        (weighted, information, best), seen = self._regression(y, upto), self._seen(y, upto)[0]
        left, (mean, cov) = self.effect - self.cross[:, seen] @ weighted, super().states(y, upto)
        return mean + left @ best, cov + left @ np.linalg.solve(information, left.T)
