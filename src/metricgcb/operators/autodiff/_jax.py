"""Derivatives of every order from JAX, which is imported on first use."""

from __future__ import annotations

import importlib
import math
import uuid
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import Array

Function = Callable[..., Any]


class JaxDerivatives:
    """V and the matrices D^k V(x)[h]^(k-1), each compiled at its first call, in float64.

    A matrix is the forward-mode Jacobian of k - 1 nested directional derivatives, so nothing
    larger than n by n is formed. Float64 is switched on for the duration of each call only.
    """

    def __init__(self, V: Function, shape: tuple[int, ...], token: str | None = None) -> None:
        self._jax = _import_jax()
        self._V, self._shape = V, shape
        self._token = token or uuid.uuid4().hex
        self._compiled: dict[int, Function] = _compiled_in_this_process(token) if token else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._V, self._shape, self._token)

    def value(self, x: Array) -> Array:
        """V(x), shaped like `x`."""
        return self._run(0, x, x).reshape(self._shape)

    def matrix(self, k: int, x: Array, h: Array) -> Array:
        """D^k V(x)[h]^(k-1) on flattened points; `h` is not used for k = 1."""
        return self._run(k, x, h)

    def _run(self, k: int, x: Array, h: Array) -> Array:
        jax = self._jax
        if k not in self._compiled:
            self._compiled[k] = jax.jit(self._derivative(k))
        float64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
        try:
            with float64(True):
                return np.array(self._compiled[k](np.ravel(x), np.ravel(h)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                'autodiff="jax" could not trace V. Write it with jax.numpy in place of numpy, and '
                "with jax.numpy.where in place of an `if` or a mask that depends on x; or pass "
                "jac= and derivatives= instead."
            ) from error

    def _derivative(self, k: int) -> Function:
        jax = self._jax

        def along(order: int, x: Any, h: Any) -> Any:
            if order == 0:
                return self._flat_value(x)
            return jax.jvp(lambda y: along(order - 1, y, h), (x,), (h,))[1]

        if k == 0:
            return lambda x, h: along(0, x, h)
        return jax.jacfwd(lambda x, h: along(k - 1, x, h))

    def _flat_value(self, x: Any) -> Any:
        value = self._jax.numpy.asarray(self._V(x.reshape(self._shape)))
        if value.shape != self._shape and not value.size == math.prod(self._shape) == 1:
            raise ValueError(
                f"V(x) has shape {value.shape}, but x has shape {self._shape}. "
                "V must return one number for each entry of x."
            )
        if value.dtype != np.float64:
            raise ValueError(
                f"V(x) has type {value.dtype} although x is float64. Remove the cast from V: "
                "its derivatives are needed in double precision."
            )
        return value.ravel()


@lru_cache(maxsize=8)
def _compiled_in_this_process(token: str) -> dict[int, Function]:
    """A worker unpickles the same object for every task, and should compile it only once."""
    return {}


def _import_jax() -> Any:
    try:
        jax = importlib.import_module("jax")
        importlib.import_module("jax.experimental")
    except ImportError as error:
        raise ImportError('autodiff="jax" needs JAX. Install it with: pip install jax') from error
    return jax
