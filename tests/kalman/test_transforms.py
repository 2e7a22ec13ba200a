"""jit, vmap, grad and jvp, and what the compiler makes of the kernels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdlm
from tests.support.compare import assert_close
from tests.support.dense import Joint, spelt_out
from tests.support.random_models import KINDS, random_case

pytestmark = pytest.mark.usefixtures("x64")
NOISE_SIDE = ("V", "W", "m0", "C0", "observation_offset", "state_offset")


def moved(keywords, names, size):
    """The keywords moved along one fixed direction, in which covariances stay covariances."""
    rng = np.random.default_rng(7)

    def move(name, array):
        direction = rng.normal(size=np.shape(array))
        if name in ("V", "W", "C0") and np.ndim(array) > 1 and array.shape[-1] == array.shape[-2]:
            mixing = np.broadcast_to(np.eye(array.shape[-1]), array.shape) + size * direction
            return mixing @ array @ mixing.swapaxes(-1, -2)
        return array * (1 + size * direction)

    return keywords | {
        name: jax.tree.map(lambda array, name=name: move(name, array), keywords[name])
        for name in names
    }


def difference(function, step=1e-3):
    """A fourth-order central difference at zero."""
    near, far = function(step) - function(-step), function(2 * step) - function(-2 * step)
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("scalar", NOISE_SIDE),
        ("scalar, all varying", NOISE_SIDE),
        ("scalar, error-free", NOISE_SIDE),
        ("independent errors", NOISE_SIDE),
        ("scalar, singular", ("F", "G", *NOISE_SIDE)),
        ("vector, singular", ("F", "G", *NOISE_SIDE)),
    ],
)
def test_likelihood_derivatives_match_differences_of_the_oracle(kind, names):
    keywords, y, _ = random_case(3, **KINDS[kind])

    def ours(size):
        return jdlm.log_likelihood(jdlm.DLM(**moved(keywords, names, size)), y + size)

    def dense(size):
        joint = Joint(spelt_out(len(y), **moved(keywords, names, size)))
        return joint.log_likelihood(y + size)

    expected = difference(dense, 1e-4)
    assert_close(jax.jit(jax.grad(ours))(0.0), expected, 1e-7)
    assert_close(jax.jit(lambda: jax.jvp(ours, (0.0,), (1.0,))[1])(), expected, 1e-7)


def test_hessian():
    keywords, y, _ = random_case(3)

    def dense(size):
        return Joint(spelt_out(len(y), **moved(keywords, NOISE_SIDE, size))).log_likelihood(y)

    def ours(size):
        return jdlm.log_likelihood(jdlm.DLM(**moved(keywords, NOISE_SIDE, size)), y)

    expected = difference(lambda at: difference(lambda size: dense(at + size)))
    assert_close(jax.jit(jax.hessian(ours))(0.0), expected, 1e-6)
    assert_close(jax.jit(jax.grad(jax.grad(ours)))(0.0), expected, 1e-6)


@pytest.mark.parametrize("kind", ["scalar, singular", "vector"])
@pytest.mark.parametrize("function", ["filter", "smooth", "sample", "simulate", "forecast"])
@pytest.mark.slow
def test_every_function_has_derivatives(kind, function):
    keywords, y, _ = random_case(4, **KINDS[kind])
    call = {
        "filter": lambda dlm: jdlm.filter_states(dlm, y),
        "smooth": lambda dlm: jdlm.smooth_states(dlm, y),
        "sample": lambda dlm: jdlm.sample_states(jax.random.key(0), dlm, y),
        "simulate": lambda dlm: jdlm.simulate(jax.random.key(0), dlm, len(y)),
        "forecast": lambda dlm: jdlm.forecast_moments(dlm, y[:-2], 2),
    }[function]

    def total(size):
        results = call(jdlm.DLM(**moved(keywords, ("F", "G", *NOISE_SIDE), size)))
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(results))

    both = jax.jit(jax.value_and_grad(total))
    assert_close(both(0.0)[1], difference(lambda size: both(size)[0], 1e-5), 1e-6)


def test_vmap_over_models_and_series():
    cases = [random_case(seed, q=2) for seed in range(3)]
    dlms = jax.tree.map(lambda *x: jnp.stack(x), *(jdlm.DLM(**case[0]) for case in cases))
    ys = np.stack([case[1] for case in cases])
    values = jax.vmap(jdlm.log_likelihood)(dlms, ys)
    assert_close(values, [joint.log_likelihood(y) for _, y, joint in cases])
    means = jax.vmap(jdlm.smooth_states)(dlms, ys).mean
    assert_close(means, [joint.smoothed(y)[0] for _, y, joint in cases])


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_over_series_of_one_model(kind):
    keywords, y, joint = random_case(0, **KINDS[kind])
    batched = jax.jit(jax.vmap(jdlm.log_likelihood, (None, 0)))
    same_gaps = y + np.random.default_rng(0).normal(size=(131, *y.shape))
    other_gaps = same_gaps.copy()
    other_gaps[-1, -1] = np.nan
    other_gaps[1, 0] = np.nan
    for ys in (same_gaps, other_gaps):
        rows = np.array([0, 1, 66, 130])
        found = batched(jdlm.DLM(**keywords), ys)
        assert_close(found[rows], [joint.log_likelihood(y) for y in ys[rows]])


def structured(sd, period):
    model = jdlm.Trend(sd[0], sd[1]) + jdlm.Seasonal(period, sd[2])
    return jdlm.Model(model, jdlm.Normal(sd[3])).to_dlm()


def compiled(function, period, T):
    def likelihood(sd, y):
        return jdlm.log_likelihood(structured(sd, period), y)

    return jax.jit(function(likelihood)).lower(jnp.ones(4), jnp.zeros(T)).compile()


@pytest.mark.parametrize("function", [lambda f: f, jax.value_and_grad], ids=["value", "gradient"])
def test_memory_holds_no_covariance_history_and_code_does_not_grow_with_length(function):
    short, long = compiled(function, 52, 100), compiled(function, 52, 10_000)
    assert long.memory_analysis().temp_size_in_bytes < 0.1 * 10_000 * 53**2 * 8
    assert len(long.as_text()) < 1.5 * len(short.as_text())


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a property of the CPU backend")
@pytest.mark.parametrize("period", [4, 12, 52])
def test_the_loops_compile_to_single_kernels(period):
    text = compiled(jax.value_and_grad, period, 1000).as_text()
    assert text.count('xla_cpu_small_call="true"') == len(re.findall(r" while\(", text)) == 2


def test_results_keep_the_inputs_dtype():
    keywords, y, joint = random_case(0)
    single = jax.tree.map(np.float32, keywords) | {"V": float(keywords["V"])}
    dlm, y, key = jdlm.DLM(**single), np.float32(y), jax.random.key(0)
    results = (
        jdlm.log_likelihood(dlm, y),
        jdlm.smooth_states(dlm, y),
        jdlm.sample_states(key, dlm, y),
        jdlm.simulate(key, dlm, 3),
    )
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype("float32")}
    assert_close(results[0], joint.log_likelihood(y), 1e-5)
