"""JAX works in float64 for us, whatever the user has run before, and in float32 for them after."""

import gc
import math
import threading

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from metricgcb._deadline import OutOfTime, time_limit
from metricgcb.operators.autodiff import _jax_compiler
from metricgcb.operators.autodiff._choose import automatic_derivatives, differentiable_map

X = np.array([0.3, 0.4])


def operator(style):
    """A new V with constants of its own, and its value at X."""
    M, q = np.array([[2.1, 1.3], [-1.7, 2.9]]), np.array([0.1, 0.7])

    def plain(x):
        return M @ x - q + jnp.sinh(x)

    def product(x):
        return M @ x + jnp.sinh(x) - jnp.array([0.1, 0.7])

    def body(x, _):
        return plain(x), None

    styles = {"plain": plain, "jitted": jax.jit(plain), "jitted product": jax.jit(product)}
    styles["scan"] = lambda x: jax.lax.scan(body, x, length=1)[0]
    return styles[style], M @ X - q + np.sinh(X), M + np.diag(np.cosh(X))


@pytest.mark.parametrize("style", ["plain", "jitted", "jitted product", "scan"])
@pytest.mark.parametrize("user_first", [False, True])
def test_neither_side_gets_the_constants_of_the_other(style, user_first):
    V, value, jacobian = operator(style)
    theirs = jax.jit(V)
    if user_first:
        theirs(X)
    ours = automatic_derivatives("jax", V, (2,))
    assert_allclose(ours.value(X), value, rtol=1e-14)
    later = jax.jit(lambda x: 2 * V(x))(X)
    assert later.dtype == np.float32
    assert_allclose(later, 2 * value, rtol=1e-5)
    assert_allclose(ours.matrix(1, X, X), jacobian, rtol=1e-14)
    assert_allclose(theirs(X), value, rtol=1e-5)


def test_a_constant_that_jax_folds_is_not_rounded_either():
    tenth = np.array(0.1)
    V = jax.jit(lambda x: x * jnp.asarray(tenth))
    V(X)
    assert_allclose(automatic_derivatives("jax", V, (2,)).value(X), X / 10, rtol=1e-15)


def test_a_plain_function_costs_the_user_no_compiled_code(monkeypatch):
    V, value, _ = operator("plain")
    jax.clear_caches()
    gc.collect()
    other = jax.jit(lambda x, W=np.array([0.3, 0.9]): jnp.tanh(W * x) / 3)  # noqa: B008
    other(X)
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the caches were cleared"))
    assert_allclose(automatic_derivatives("jax", V, (2,)).value(X), value, rtol=1e-14)


def test_a_fresh_twin_sees_a_changed_parameter():
    scale = [1.0]
    ours = automatic_derivatives("jax", lambda x: scale[0] * x, (2,))
    ours.value(X)
    scale[0] = 3.0
    assert_allclose(ours.fresh().value(X), 3 * X)


def test_products_need_no_matrix():
    ours = automatic_derivatives("jax", lambda x: jnp.sinh(x) + jnp.roll(x, 1), (10**5,))
    h = np.random.default_rng(0).normal(size=(2, 10**5))
    assert_allclose(ours.products(np.zeros(10**5), h), h + np.roll(h, 1, axis=1))


def test_nothing_larger_than_a_matrix_is_formed():
    ours = automatic_derivatives("jax", lambda x: jnp.sin(x) * x.sum(), (7,))
    with _jax_compiler.precision(double=True):
        program = jax.make_jaxpr(lambda x: ours._jacobian(4, x, x))(np.ones(7))
    assert max(math.prod(v.aval.shape) for step in program.eqns for v in step.outvars) == 49


def test_a_copy_for_a_worker_compiles_its_own_code():
    ours = automatic_derivatives("jax", lambda x: jnp.sinh(x), (2,))
    ours.value(X)
    assert_allclose(cloudpickle.loads(cloudpickle.dumps(ours)).value(X), np.sinh(X), rtol=1e-14)


def test_a_time_limit_abandons_a_compilation():
    release = threading.Event()
    with pytest.raises(OutOfTime), time_limit(0):
        _jax_compiler._in_the_background(lambda: release.wait(30))
    release.set()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_map_takes_any_batch_and_pulls_gradients_back(vectorized):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(3, 2))
    ours = differentiable_map("jax", lambda x: jnp.tanh(x @ W), vectorized)
    for count in 1, 9, 200:
        x, g = rng.normal(size=(count, 3)), rng.normal(size=(count, 2))
        values, pull_back = ours.linearised(x)
        assert_allclose(values, np.tanh(x @ W), atol=1e-14)
        assert_allclose(pull_back(g), (g / np.cosh(x @ W) ** 2) @ W.T, atol=1e-13)


def test_a_complex_gradient_points_uphill():
    z, g = np.array([1 + 2j]), np.array([3 - 1j])
    assert_allclose(
        differentiable_map("jax", jnp.square, True).linearised(z)[1](g), 2 * z.conj() * g
    )
    assert_allclose(differentiable_map("jax", jnp.imag, True).linearised(z)[1](np.ones(1)), 1j)


def test_a_map_that_loses_the_batch_is_explained():
    with pytest.raises(ValueError, match="one point of the codomain for each row"):
        differentiable_map("jax", jnp.sum, True)(np.ones((3, 2)))
