"""Derivatives from JAX. Float64 is switched on for the duration of each call only."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ._interface import AutomaticDerivatives, DifferentiableMap, Function, PullBack
from ._jax_compiler import Compiler, import_jax

# Each size of batch is compiled apart, so batches are cut or padded to these few.
_BATCH_SIZES = 8, 128
_MOST_PADDING = 4  # a batch is padded to at most this many times its size, or the least size


class JaxDerivatives(AutomaticDerivatives):
    """A matrix is the forward-mode Jacobian of k - 1 nested directional derivatives, so nothing
    larger than n by n is formed. Each is compiled at its first call.
    """

    name = "jax"

    def __init__(self, V: Function, shape: tuple[int, ...], token: str | None = None) -> None:
        super().__init__(V, shape)
        self._jax, self._token = import_jax(), token or uuid.uuid4().hex
        self._compiler = _compiler(token, "V", "pass jac= and derivatives= instead")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._V, self._shape, self._token)

    def value(self, x: Array) -> Array:
        return self._compiler.run(0, self._flat_value, np.ravel(x)).reshape(self._shape)

    def matrix(self, k: int, x: Array, h: Array) -> Array:
        return self._compiler.run(k, partial(self._matrix, k), np.ravel(x), np.ravel(h))

    def products(self, x: Array, directions: Array) -> Array:
        rows = np.asarray(directions, dtype=np.float64)
        return self._compiler.run("products", self._products, np.ravel(x), rows)

    def _matrix(self, k: int, x: Any, h: Any) -> Any:
        return self._jax.jacfwd(partial(self._along, k - 1))(x, h)

    def _products(self, x: Any, directions: Any) -> Any:
        return self._jax.vmap(partial(self._along, 1, x))(directions)

    def _along(self, order: int, x: Any, h: Any) -> Any:
        if order == 0:
            return self._flat_value(x)
        return self._jax.jvp(lambda y: self._along(order - 1, y, h), (x,), (h,))[1]

    def _flat_value(self, x: Any) -> Any:
        value = self._jax.numpy.asarray(self._V(x.reshape(self._shape)))
        self._require_shape(value.shape)
        if value.dtype != np.float64:
            raise ValueError(
                f"V(x) has type {value.dtype} although x is float64. Remove the cast from V: "
                "its derivatives are needed in double precision."
            )
        return value.ravel()


class JaxMap(DifferentiableMap):
    name = "jax"

    def __init__(self, f: Function, vectorized: bool, token: str | None = None) -> None:
        super().__init__(f, vectorized)
        self._jax, self._token = import_jax(), token or uuid.uuid4().hex
        self._compiler = _compiler(token, "f", "leave autodiff out")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._f, self._vectorized, self._token)

    def __call__(self, points: Array) -> Array:
        return self._in_pieces(self._values, points)

    def linearised(self, points: Array) -> tuple[Array, PullBack]:
        return self(points), partial(self._in_pieces, self._gradients, points.copy())

    def _in_pieces(self, function: Function, *arguments: Array) -> Array:
        results = []
        for start, used, size in _pieces(len(arguments[0])):
            rows = start + np.arange(size) % used
            padded = (argument[rows] for argument in arguments)
            results.append(self._compiler.run(function.__name__, function, *padded)[:used])
        return np.concatenate(results)

    def _values(self, points: Any) -> Any:
        jnp = self._jax.numpy

        def f(x: Any) -> Any:
            return jnp.asarray(self._f(x))

        values = f(points) if self._vectorized else self._jax.vmap(f)(points)
        if values.shape[:1] != points.shape[:1]:
            raise ValueError(
                f"f returned shape {values.shape} for a batch of shape {points.shape}. With "
                "vectorized=True it must return one point of the codomain for each row."
            )
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)

    def _gradients(self, points: Any, at_values: Any) -> Any:
        values, pull_back = self._jax.vjp(self._values, points)
        # JAX's complex gradients are the conjugates of ours.
        at_values = at_values.conj() if values.dtype.kind == "c" else at_values.real
        return pull_back(at_values.astype(values.dtype))[0].conj()


def _pieces(count: int) -> Iterator[tuple[int, int, int]]:
    """The first row of each piece, how many it holds, and the size that it is padded to."""
    start = 0
    while left := count - start:
        size = max([_BATCH_SIZES[0], *(n for n in _BATCH_SIZES if n <= _MOST_PADDING * left)])
        yield start, min(size, left), size
        start += min(size, left)


def _compiler(token: str | None, subject: str, alternative: str) -> Compiler:
    if token is None:
        return Compiler(subject, alternative)
    return _shared_compiler(token, subject, alternative)


@lru_cache(maxsize=8)
def _shared_compiler(token: str, subject: str, alternative: str) -> Compiler:
    """A worker unpickles the same object for every task, and should compile it only once."""
    return Compiler(subject, alternative)
