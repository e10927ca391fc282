"""What is measured or solved is the function that the user's own call computes."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import metricgcb as gcb
from metricgcb.operators.autodiff._choose import automatic_derivatives, differentiable_map

X = np.random.default_rng(0).normal(size=(5, 3))
KERNEL = np.array([[[0.3, -0.2]]], np.float32)


def convolved(x):
    return jax.lax.conv(x[None, None], KERNEL, (1,), [(1, 0)])[0, 0]


def looped(x):
    def step(y, _):
        return jax.lax.cond(y[0] > 9, jnp.cos, jax.checkpoint(convolved), y), None

    y = jax.lax.scan(step, x, length=2)[0].at[jnp.array([0, 0])].add(x[:2] / 7)
    return jnp.linalg.solve(jnp.eye(3) + 0.1, jax.nn.softmax(jax.nn.relu(y)))


@pytest.mark.parametrize(
    "part",
    [
        lambda x: jax.random.normal(jax.random.PRNGKey(0), (3, 3)) @ x / 2,
        lambda x: x + 1e6 * jnp.finfo(x.dtype).eps,
        lambda x: jnp.maximum(x, 0.1 if x.dtype == jnp.float32 else 0.0) * (x < 5) + 0 * x,
        looped,
    ],
)
def test_a_solution_is_that_of_the_users_own_call(part):
    def V(x):
        return 3 * x + jnp.tanh(part(x)) - 0.3

    with nullcontext() if part is looped else pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        result = gcb.solve(V, np.full(3, 6.0), autodiff="jax", tol=1e-13)
    assert result.success
    assert abs(jax.jit(V)(result.x)).max() < 1e-6


def test_float32_weights_are_used_in_float64():
    values, pull_back = differentiable_map("jax", convolved, False).linearised(X)
    matrix = np.diag(np.full(2, KERNEL[0, 0, 0]), -1) + KERNEL[0, 0, 1] * np.eye(3)
    assert_allclose(values, X @ matrix.T, rtol=1e-14)
    assert_allclose(pull_back(X), X @ matrix, rtol=1e-14)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_cast_does_not_round(dtype):
    sine = jax.jit(lambda x: jnp.sin(x.astype(dtype)))
    values, pull_back = differentiable_map("jax", sine, True).linearised(X)
    assert_allclose([values, pull_back(X)], [np.sin(X), X * np.cos(X)], rtol=1e-14)


def test_attention_in_half_precision_does_not_round_either():
    def attention(x):
        tokens = x.astype(jnp.bfloat16).reshape(1, 3, 1, 1)
        return jax.nn.dot_product_attention(tokens, tokens, tokens).ravel()

    weights = np.exp(X[:, :, None] * X[:, None])
    expected = (weights * X[:, None]).sum(axis=2) / weights.sum(axis=2)
    assert_allclose(differentiable_map("jax", attention, False)(X), expected, rtol=1e-12)


def test_reverse_mode_is_enough_for_every_order():
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (jnp.exp(x), x), lambda x, at_value: (jnp.exp(x) * at_value,))
    ours, (x, h, w) = automatic_derivatives("jax", exp, (3,)), X[:3]
    assert_allclose(ours.products(x, X), X * np.exp(x))
    assert_allclose(ours.matrix(2, x, h), np.diag(np.exp(x) * h))
    value, pull_back = ours.linearised(2, x, h)
    assert_allclose([value, *pull_back(w)], np.exp(x) * [h * h, w * h * h, 2 * w * h])


def test_a_stopped_gradient_is_reported():
    with pytest.warns(RuntimeWarning, match="stop_gradient"):
        differentiable_map("jax", lambda x: x * jax.lax.stop_gradient(x), True)(X)


def test_padding_keeps_to_the_batch_size():
    sizes = []
    differentiable_map("jax", lambda x: (sizes.append(len(x)), x)[1], True, batch_size=3)(X[:3])
    assert set(sizes) == {3}
