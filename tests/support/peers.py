"""The same DLM in statsmodels, whose prior is on time 1 and whose transition leads from t."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def statsmodels_smoother(a, y):
    T, q, n = a.F.shape
    smoother = KalmanSmoother(q, n, n, tolerance=0)
    smoother.bind(np.array(y, float).reshape(T, q))

    def time_last(array, lead=0):
        return np.asfortranarray(np.moveaxis(np.roll(array, -lead, axis=0), 0, -1))

    smoother["design"], smoother["obs_cov"] = time_last(a.F), time_last(a.V)
    smoother["obs_intercept"] = time_last(a.observation_offset)
    smoother["transition"], smoother["state_cov"] = time_last(a.G, 1), time_last(a.W, 1)
    smoother["state_intercept"], smoother["selection"] = time_last(a.state_offset, 1), np.eye(n)
    G = a.G[0]
    smoother.initialize_known(G @ a.m0 + a.state_offset[0], G @ a.C0 @ G.T + a.W[0])
    return smoother
