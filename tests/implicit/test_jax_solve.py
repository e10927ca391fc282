"""A solution as a JAX function: under transforms, in either precision, and compiled once."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import metricgcb as gcb
from metricgcb import convex
from metricgcb.jax import solve


def cubic(x, parameters, power=3):
    return x**power + x - parameters["a"]


def test_under_every_transform_with_one_trace():
    traces = []

    def V(x, parameters, power):
        traces.append(power)
        return cubic(x, parameters, power)

    def root(a):
        return solve(V, jnp.ones(1), ({"a": a, "name": "any"}, 3), psi=convex.Box(0))[0]

    a = jnp.array([2.0, 10, -1])
    assert_allclose([root(each) for each in a], [1, 2, 0], rtol=1e-5)
    assert_allclose(jax.grad(root)(a[1]), 1 / 13, rtol=1e-5)
    assert_allclose(jax.jit(jax.vmap(jax.grad(root)))(a), [1 / 4, 1 / 13, 0], rtol=1e-5)
    assert_allclose(jax.grad(lambda a: jax.vmap(root)(a).sum())(a), [1 / 4, 1 / 13, 0], rtol=1e-5)
    assert traces == [3]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_closed_over_arrays_have_gradients_on_a_face_that_float32_cannot_hold(transform):
    psi, index = convex.Polyhedron([[1, 1, 1]], 0.7, lower=0.1), np.array([2, 1, 0])

    def solution(q):
        return solve(lambda x, index: x - q[index], np.zeros(3, np.float32), index, psi=psi)

    found = transform(jax.jacrev(solution))(jnp.array([-5.0, 1.1, 1.0]))
    assert found.dtype == jnp.float32
    assert_allclose(found, [[0, -0.5, 0.5], [0, 0.5, -0.5], [0, 0, 0]], atol=1e-6)


def test_a_layer_too_large_to_store_its_jacobian():
    rng = np.random.default_rng(0)
    W, inputs = (jnp.asarray(rng.normal(size=s), "float32") for s in [(256, 256), (24, 256)])

    def layer(z, W):
        return jnp.tanh(z @ W / 32 + inputs)

    def unrolled(W):
        return (jax.lax.fori_loop(0, 50, lambda _, z: layer(z, W), 0 * inputs) ** 2).sum()

    def implicit(W):
        return (solve(lambda z, W: 5 * (z - layer(z, W)), 0 * inputs, W) ** 2).sum()

    assert_allclose(jax.jit(jax.grad(implicit))(W), jax.grad(unrolled)(W), atol=1e-4)


def test_a_change_to_what_v_reads_is_not_ignored():
    class Market:
        def V(self, x):
            return x - self.demand - shift[0] - offset

    market, shift, offset, found = Market(), np.zeros(1, np.float32), 0.0, []
    for market.demand, shift[0], offset in (1.0, 0, 0), (2.0, 0, 0), (2.0, 1, 0), (2.0, 1, 5):  # noqa: B007
        found.append(solve(market.V, 0.0))
    assert_allclose(found, [1, 2, 3, 8])


LEVEL = 1.0


def test_nor_is_a_change_that_v_reaches_less_directly(monkeypatch):
    class Base:
        shared = 1.0

    class Market(Base):
        __slots__ = ("own",)

        def __call__(self, x, other, default=np.ones(1)):  # noqa: B008
            nested = sum(LEVEL for _ in range(1))
            return (x - default)[0] - self.own - self.shared - other.own - nested - settings.level

    market, other, settings = Market(), Market(), ModuleType("settings")
    market.own = other.own = settings.level = 1.0
    assert solve(market, 0.0, other) == pytest.approx(6)
    changes = (market, "own"), (other, "own"), (Base, "shared"), (settings, "level")
    for count, (owner, name) in enumerate(changes, 7):
        setattr(owner, name, 2.0)
        assert solve(market, 0.0, other) == pytest.approx(count)
    Market.__call__.__defaults__[0][0] = 2
    assert solve(market, 0.0, other) == pytest.approx(11)
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert solve(market, 0.0, other) == pytest.approx(12)


def test_nor_is_a_change_in_place_to_an_array_that_jax_must_convert():
    level = np.ones(2)
    for expected in 1, 2:
        assert_allclose(solve(lambda x: x - level, np.zeros(2)), expected)
        assert_allclose(solve(jnp.subtract, np.zeros(2), level), expected)
        level[:] += 1


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_nor_is_a_change_in_place_to_an_array_with_no_axes(dtype):
    level = np.array(1, dtype)

    def V(x):
        return x - level

    def nested(x):
        return jax.checkpoint(lambda y: y - level)(x)

    for expected in 1, 2:
        assert_allclose([solve(V, 0.0), solve(nested, 0.0)], expected)
        level[()] += 1


def test_a_failure_raises_or_is_nan_for_its_own_row():
    def root(a):
        return solve(lambda x, a: x * x - a, 1.0, a, max_iter=20)

    with pytest.raises(RuntimeError) as caught:
        root(-1.0)
    assert not caught.value.result.success
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(root)))(jnp.array([4.0, -1]))
    assert_allclose([values, slopes], [[2, np.nan], [0.25, np.nan]], rtol=1e-5)
    assert np.isnan(jax.jit(lambda: root(-1.0))())


@pytest.mark.parametrize("autodiff", [None, "jax"])
@pytest.mark.parametrize("where", ["x0", "args", "closure"])
def test_plain_solve_under_a_transform_points_here(where, autodiff):
    def plain(a):
        x0, given, closed = (a if where == name else 1.0 for name in ("x0", "args", "closure"))
        return gcb.solve(lambda x, b: x - b * closed, x0, (given,), autodiff=autodiff).x

    for transform in jax.jit, jax.grad:
        with pytest.raises(TypeError, match=r"metricgcb\.jax\.solve"):
            transform(plain)(2.0)
