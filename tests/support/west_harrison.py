"""The discount recursions as printed, and the dense Student-t law that they amount to."""

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


def wander(length, gaps=()):
    rng = np.random.default_rng(1)
    y = 10 + 0.4 * rng.normal(size=length).cumsum() + rng.normal(size=length)
    y[list(gaps)] = np.nan
    return y


def recursions(y, F, G, m, C, factor, df, variance, beta=1.0, law=lambda t, f: 1.0, edits=None):
    """In the data's units. `W` is per unit of variance; `edits[t]` changes a prior."""
    F, n, S, rows, fresh = np.array(F, float), df, variance, [], True
    for t, value in enumerate(y):
        a, P = G @ m, G @ C @ G.T
        if fresh:
            W, n = P * (1 / factor - 1), beta * n
        a, R = (edits or {}).get(t, lambda a, R: (a, R))(a, P + W)
        f, unit_W = F @ a, W / S
        Q, m, C, fresh = F @ R @ F + S * law(t, f), a, R, not np.isnan(value)
        if fresh:
            A, ratio = R @ F / Q, (n + (value - f) ** 2 / Q) / (n + 1)
            m, C, n, S = a + A * (value - f), ratio * (R - np.outer(A, A) * Q), n + 1, ratio * S
        rows.append({"m": m, "C": C, "n": n, "S": S, "f": f, "Q": Q, "W": unit_W, "a": a, "R": R})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class Dense:
    """All the states and then all the observations, given an observation variance of 1."""

    def __init__(self, F, G, W, m0, C0, V=1.0):
        T, n = len(W), len(m0)
        powers = [np.linalg.matrix_power(G, k) for k in range(T + 1)]
        states = np.block(
            [[powers[t - s] * (s <= t) for s in range(T + 1)] for t in range(1, T + 1)]
        )
        self.first, whole = T * n, np.vstack([states, np.kron(np.eye(T), F) @ states])
        self.mean, self.cov = whole[:, :n] @ m0, whole @ block_diag(C0, *W) @ whole.T
        self.cov[-T:, -T:] += np.eye(T) * V

    def _seen(self, y):
        rows = self.first + np.flatnonzero(~np.isnan(y))
        return rows, y[~np.isnan(y)] - self.mean[rows], self.cov[np.ix_(rows, rows)]

    def log_evidence(self, y, df, variance):
        _, errors, cov = self._seen(y)
        return stats.multivariate_t(shape=variance * cov, df=df).logpdf(errors)

    def student_t(self, y, df, variance):
        rows, errors, cov = self._seen(y)
        gain, new = np.linalg.solve(cov, self.cov[rows]).T, df + len(rows)
        estimate = (df * variance + errors @ np.linalg.solve(cov, errors)) / new
        return self.mean + gain @ errors, estimate * (self.cov - gain @ self.cov[rows]), new
