"""Comparisons with stated tolerances."""

import numpy as np
from scipy import stats


def assert_close(actual, expected, tolerance=1e-8):
    """Equal to within `tolerance` of the largest expected entry, and of the same shape."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def gaussian_z(draws, mean, cov):
    """The largest error of the draws' means and covariances, in Monte Carlo standard errors."""
    draws, mean, cov = map(np.asarray, (draws, mean, cov))
    count, centred = len(draws), np.reshape(draws, (len(draws), -1)) - mean
    # Directions with no variance are compared at the oracle's own rounding.
    variances = np.maximum(np.diag(cov), 1e-12 * cov.max())
    of_means = centred.mean(axis=0) / np.sqrt(variances / count)
    errors = np.sqrt((np.outer(variances, variances) + cov**2) / count)
    return max(np.abs(of_means).max(), np.abs((centred.T @ centred / count - cov) / errors).max())


def batch_mean_z(draws, expected, expected_se=0.0):
    """The error of the mean of (chain, draw) values, in batch-means standard errors."""
    batches = np.reshape(draws, (40, -1)).mean(axis=1)
    return abs(batches.mean() - expected) / np.hypot(stats.sem(batches), expected_se)


def departure(before, after):
    """The worst change, in standard errors, of the means of the columns and their products."""
    assert (before != after).mean() > 0.5
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0) / len(before) - 1
    rows, columns = np.triu_indices(ranks.shape[1])
    before, after = np.split(np.column_stack([ranks, ranks[:, rows] * ranks[:, columns]]), 2)
    return abs((after - before).mean(axis=0) / stats.sem(after - before)).max()
