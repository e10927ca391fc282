"""Derivatives from JAX. Float64 is switched on for the duration of each call only.

The stand-in is the function traced with 64-bit types. Its judge, and its replacement where it is
another function or cannot be traced, is the user's own trace with its arithmetic widened.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..._arrays import EPS, Array
from ._interface import (
    AutomaticDerivatives,
    DifferentiableMap,
    Function,
    PullBack,
    UserFunction,
    require_shape,
)
from ._jax_compiler import Compiler, import_jax

# Each size of batch is compiled apart, so batches are cut or padded to these few.
_BATCH_SIZES = 8, 128
_MOST_PADDING = 4  # a batch is padded to at most this many times its size, or the least size


class _JaxFunction(UserFunction):
    name = "jax"
    _hidden_by = "stop_gradient, or a custom_vjp whose rule is wrong"
    _alternative: ClassVar[str]  # what to do with a function that cannot be traced

    def __init__(self, f: Function, *options: Any) -> None:
        super().__init__(f, *options)
        self._as_written, self._has_judge = False, True
        self._compiler = Compiler(self._subject, self._alternative)

    @property
    def own_precision(self) -> float:
        double = import_jax().config.jax_enable_x64 or not self._has_judge
        return EPS if double else float(np.finfo(np.float32).eps)

    @property
    def stands_in(self) -> bool:
        return not self._as_written and self.own_precision > EPS

    def _replace_stand_in(self, difference: float) -> None:
        self._as_written, name = True, self._subject
        warnings.warn(
            f"{name} is another function with 64-bit types: its values change by {difference:.3g}, "
            "which is more than rounding. A random key draws other numbers there, and a large "
            f"constant loses digits in float32. So {name} is now traced in float32, as your own "
            'call is. If you mean the other, set jax.config.update("jax_enable_x64", True) first.',
            RuntimeWarning,
            stacklevel=2,
        )

    def _may_hide_derivatives(self) -> bool:
        return self._reverse_only or "stop_gradient" in self._compiler.primitives

    @property
    def _reverse_only(self) -> bool:
        return any(name.startswith("custom_vjp") for name in self._compiler.primitives)

    def _run(self, name: Any, function: Function, *arguments: Array) -> Array:
        try:
            return self._compiler.run(name, function, self._as_written, *arguments)
        except TypeError as error:
            # Much of `lax` refuses to mix float32 weights with a float64 input.
            if self.examined or self._as_written or "float32" not in str(error):
                raise
        self._as_written = True
        return self._run(name, function, *arguments)

    def _judge(self, name: Any, function: Function, *arguments: Array) -> Array:
        try:
            return self._compiler.run(name, function, True, *arguments)
        except (TypeError, ValueError, OverflowError):  # it was written for 64-bit types alone
            self._has_judge = False
            return self._run(name, function, *arguments)


class JaxDerivatives(_JaxFunction, AutomaticDerivatives):
    """A matrix is the Jacobian of k - 1 nested directional derivatives, so nothing larger than n
    by n is formed. Each is compiled at its first call.
    """

    _alternative = "pass jac= and derivatives= instead"

    def _own(self, points: Array) -> Array:
        value, rows = partial(self._nested, 0), points.reshape(len(points), -1)
        return np.array([self._judge(("along", 0), value, x, x) for x in rows])

    def _along(self, k: int, x: Array, h: Array) -> Array:
        return self._run(("along", k), partial(self._nested, k), x, h)

    def _matrix(self, k: int, x: Array, h: Array) -> Array:
        return self._run(("matrix", k), partial(self._jacobian, k), x, h)

    def _products(self, x: Array, directions: Array) -> Array:
        def products(x: Any, directions: Any) -> Any:
            return import_jax().vmap(partial(self._nested, 1, x))(directions)

        return self._run("products", products, x, directions)

    def _linearised(
        self, k: int, x: Array, h: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        def gradients(x: Any, h: Any, at_value: Any) -> Any:
            jax = import_jax()
            return jax.numpy.stack(jax.vjp(partial(self._nested, k), x, h)[1](at_value))

        def pull_back(at_value: Array) -> tuple[Array, Array]:
            at_x, at_h = self._run(("gradients", k), gradients, *point, at_value)
            return at_x, at_h

        point = x.copy(), h.copy()
        return self._along(k, x, h), pull_back

    def _jacobian(self, k: int, x: Any, h: Any) -> Any:
        jacobian = import_jax().jacrev if self._reverse_only else import_jax().jacfwd
        return jacobian(partial(self._nested, k - 1))(x, h)

    def _nested(self, order: int, x: Any, h: Any) -> Any:
        if order == 0:
            return self._flat_value(x)
        jax, lower = import_jax(), partial(self._nested, order - 1, h=h)
        if not self._reverse_only:
            return jax.jvp(lower, (x,), (h,))[1]
        value, transposed = jax.vjp(lower, x)  # it is linear, and its own transpose gives Jh
        return jax.vjp(transposed, jax.numpy.zeros_like(value))[1]((h,))[0]

    def _flat_value(self, x: Any) -> Any:
        value = import_jax().numpy.asarray(self._f(x.reshape(self._shape)))
        require_shape(value.shape, self._shape)
        if value.dtype != x.dtype:
            raise ValueError(
                f"V(x) has type {value.dtype} although x is {x.dtype}. Remove the cast from V: "
                "its derivatives are needed in double precision."
            )
        return value.ravel()


class JaxMap(_JaxFunction, DifferentiableMap):
    _alternative = "leave autodiff out"

    def _own(self, points: Array) -> Array:
        return self._in_pieces(self._judge, self._traced_values, points)

    def _values(self, points: Array) -> Array:
        return self._in_pieces(self._run, self._traced_values, points)

    def _linearised(self, points: Array) -> tuple[Array, PullBack]:
        pull_back = partial(self._in_pieces, self._run, self._traced_gradients, points.copy())
        return self._values(points), pull_back

    def _in_pieces(self, run: Function, function: Function, *arguments: Array) -> Array:
        results = []
        for start, used, size in _pieces(len(arguments[0]), self._batch_size):
            rows = start + np.arange(size) % used
            padded = (argument[rows] for argument in arguments)
            results.append(run(function.__name__, function, *padded)[:used])
        return np.concatenate(results)

    def _traced_values(self, points: Any) -> Any:
        jax = import_jax()

        def f(x: Any) -> Any:
            return jax.numpy.asarray(self._f(x))

        values = jax.vmap(f)(points) if self._takes_rows else f(points)
        if values.shape[:1] != points.shape[:1]:
            raise ValueError(
                f"f returned shape {values.shape} for a batch of shape {points.shape}. With "
                "vectorized=True it must return one point of the codomain for each row."
            )
        return values.astype(complex if values.dtype.kind == "c" else float)

    def _traced_gradients(self, points: Any, at_values: Any) -> Any:
        values, pull_back = import_jax().vjp(self._traced_values, points)
        # JAX's complex gradients are the conjugates of ours.
        at_values = at_values.conj() if values.dtype.kind == "c" else at_values.real
        return pull_back(at_values.astype(values.dtype))[0].conj()


def _pieces(count: int, largest: int | None) -> Iterator[tuple[int, int, int]]:
    """The first row of each piece, how many it holds, and the size that it is padded to."""
    sizes, start = [min(size, largest or size) for size in _BATCH_SIZES], 0
    while left := count - start:
        size = max([sizes[0], *(n for n in sizes if n <= _MOST_PADDING * left)])
        yield start, min(size, left), size
        start += min(size, left)
