"""Building a DLM, and the errors for arrays that do not make one."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jdlm
from jdlm.kalman.linalg import covariance_root
from jdlm.kalman.normals import box_muller, standard_normals
from tests.support.compare import assert_close

pytestmark = pytest.mark.usefixtures("x64")
EYE = np.eye(2)
GOOD = {"F": np.array([1.0, 0.0]), "G": EYE, "V": 1.0, "W": EYE, "m0": np.zeros(2), "C0": EYE}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"G": np.ones((5, 2, 2))}, r"pass jdlm.Varying\(G\)"),
        ({"V": np.ones(5)}, r"pass jdlm.Varying\(V\)"),
        ({"F": np.ones((5, 2))}, r"pass jdlm.Varying\(F\)"),
        ({"F": np.ones(3)}, r"F must have shape \(2,\)"),
        ({"W": 1.0}, r"W must have shape \(2, 2\)"),
        ({"m0": 0.0}, "m0 must have shape"),
        ({"V": -1.0}, "V holds the negative variance"),
        ({"W": [[1, 0], [0.5, 1]]}, "W is not symmetric"),
        ({"C0": [[1e-20, 2e-10], [2e-10, 1]]}, "C0 is not positive semi-definite"),
        ({"G": [[1, np.nan], [0, 1]]}, r"G holds NaN or infinity at \[0, 1\]"),
        ({"C0": jdlm.Varying(np.ones((3, 2, 2)))}, "time 0"),
        ({"V": jdlm.Varying(1.0)}, "time as its first axis"),
        ({"V": jdlm.Varying(np.ones(3)), "F": jdlm.Varying(np.ones((4, 2)))}, "covers 3 times"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jdlm.DLM(**GOOD | change)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1.0, 2.0, np.inf], "infinite at row 2"),
        (np.ones((3, 2)), r"shape \(T,\)"),
        ([], "T ≥ 1"),
        (np.ones(4), "covers 3 times, but y has 4"),
    ],
)
def test_bad_series_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        jdlm.log_likelihood(jdlm.DLM(**GOOD | {"V": jdlm.Varying(np.ones(3))}), y)


def test_a_traced_infinity_gives_minus_infinity():
    assert jax.jit(jdlm.log_likelihood)(jdlm.DLM(**GOOD), np.array([1, np.inf, 2])) == -np.inf


def test_a_model_is_not_a_dlm():
    with pytest.raises(TypeError, match="to_dlm"):
        jdlm.log_likelihood(jdlm.Level(1.0), [1.0])


def test_a_batch_needs_vmap():
    batch = jax.vmap(lambda V: jdlm.DLM(**GOOD | {"V": V}))(np.ones(3))
    with pytest.raises(ValueError, match="batch of DLMs"):
        jdlm.log_likelihood(batch, [1.0])


def test_whole_numbers_take_the_precision_of_the_data():
    dlm, y = jdlm.DLM([1], [[1]], 1, [[1]], [0], [[1]]), np.ones(1, np.float32)
    assert jdlm.log_likelihood(dlm, y).dtype == np.float32
    assert jax.grad(jdlm.log_likelihood)(dlm, y).m0 == pytest.approx(1 / 3)


def test_arrays_read_back_and_survive_pickle():
    given = GOOD | {"V": jdlm.Varying(np.arange(3.0)), "observation_offset": 2.0}
    dlm = pickle.loads(pickle.dumps(jdlm.DLM(**given)))
    for name, value in given.items():
        jax.tree.map(np.testing.assert_array_equal, getattr(dlm, name), value)
    assert repr(dlm) == "DLM(2 states, scalar y, varying V)"


def test_replace_keeps_the_structure_of_the_rest():
    def build(sd):
        return jdlm.Model(jdlm.Level(0.3) + jdlm.Seasonal(4, 0.1), jdlm.Normal(sd)).to_dlm()

    replaced, y = build(1.0).replace(V=4.0), np.arange(9.0)
    assert jax.tree.structure(replaced) == jax.tree.structure(build(2.0))
    assert jdlm.log_likelihood(replaced, y) == jdlm.log_likelihood(build(2.0), y)


def test_normals_are_box_and_mullers():
    u = np.random.default_rng(0).random((2, 1000))
    radius, angle = np.sqrt(-2 * np.log(1 - u[0])), 2 * np.pi * (u[1] - 0.5)
    assert_close(np.array(box_muller(u)), radius * np.array([np.cos(angle), np.sin(angle)]), 1e-14)
    assert stats.kstest(standard_normals(jax.random.key(0), 100_001, float), "norm").pvalue > 1e-3


@given(seed=st.integers(0, 10**6), rank=st.integers(0, 6), decades=st.integers(0, 12))
def test_roots_of_singular_matrices_in_mixed_units(seed, rank, decades):
    rng = np.random.default_rng(seed)
    factor, units = rng.normal(size=(6, rank)), 10 ** rng.uniform(-decades, decades, 6)
    root = jax.jit(covariance_root)(factor @ factor.T * np.outer(units, units)) / units[:, None]
    assert_close(root @ root.T, factor @ factor.T, 1e-12)
    assert np.count_nonzero(abs(root).sum(axis=0)) == rank
