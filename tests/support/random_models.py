"""Random DLMs of every kind that the kernels accept, with data drawn by the oracle."""

import numpy as np

import jdlm
from tests.support.dense import Joint, spelt_out

EVERYTHING = ("F", "G", "V", "W", "observation_offset", "state_offset")
KINDS = {
    "scalar": {},
    "one state": {"n": 1},
    "scalar, all varying": {"varying": EVERYTHING},
    "scalar, singular": {"ranks": {"W": 1, "C0": 2}},
    "scalar, error-free": {"ranks": {"V": 0, "W": 2}},
    "one-vector": {"q": 1},
    "vector": {"q": 2, "varying": ("G",)},
    "vector, all varying": {"q": 3, "varying": EVERYTHING},
    "vector, singular": {"q": 3, "ranks": {"V": 1, "C0": 0}},
    "wide vector": {"q": 5, "ranks": {"W": 2, "V": 4}},
    "independent errors": {"q": 4, "independent": True, "varying": ("V", "F")},
    "many states": {"n": 22, "T": 6},
}


def random_case(seed, n=3, q=None, T=9, varying=(), ranks=None, independent=False):
    """DLM keywords, a series with whole and partial gaps, and their joint Gaussian."""
    rng, width = np.random.default_rng(seed), q or 1
    vector = () if q is None else (q,)

    def covariance(name, size):
        root = rng.normal(size=(size, (ranks or {}).get(name, size + 1)))
        return root @ root.T / size

    makers = {
        "F": lambda: rng.normal(size=(*vector, n)),
        "G": lambda: rng.normal(size=(n, n)) * 0.8 / np.sqrt(n),
        "V": lambda: (
            rng.gamma(2, size=q) if independent else covariance("V", width).reshape(vector * 2)
        ),
        "W": lambda: covariance("W", n),
        "m0": lambda: rng.normal(size=n),
        "C0": lambda: covariance("C0", n),
        "observation_offset": lambda: rng.normal(size=vector),
        "state_offset": lambda: rng.normal(size=n),
    }
    keywords = {
        name: jdlm.Varying(np.array([make() for _ in range(T)])) if name in varying else make()
        for name, make in makers.items()
    }
    joint = Joint(spelt_out(T, **keywords))
    y = joint.draw(rng).reshape(T, *vector)
    y[rng.random(y.shape) < 0.2] = np.nan
    y[T // 2] = np.nan
    return keywords, y, joint
