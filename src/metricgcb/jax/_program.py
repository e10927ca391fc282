"""V traced once, as a function of x and of every array that it is given or closes over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..operators.autodiff._interface import imported, require_shape
from ..operators.autodiff._jax_widening import literals
from ._state import same_state, state_of

jax = imported("jax", "JAX")
jnp = jax.numpy

_REMEMBERED = 32  # compiled programs


class Program:
    """The `operands` of its functions are the arrays among `args`, and then the `constants`."""

    def __init__(self, V: Callable[..., Any], tree: Any, kinds: tuple[Any, ...], x: Any) -> None:
        """A kind is the shape and dtype of an array in `args`, or else the leaf with its type."""
        self._tree, self._kinds, self.shape, self.dtype = tree, kinds, x.shape, x.dtype
        arrays = [kind for kind in kinds if not isinstance(kind, tuple)]
        traced, result = jax.make_jaxpr(
            lambda x, *leaves: V(x, *self.arguments(leaves)), return_shape=True
        )(x, *arrays)
        if not (hasattr(result, "dtype") and jnp.issubdtype(result.dtype, jnp.floating)):
            raise TypeError(f"V(x) must be one array of real floats, but is {result}.")
        require_shape(result.shape, x.shape)
        self.constants, self.value_dtype = tuple(map(_own, traced.consts)), result.dtype
        jaxpr, count = traced.jaxpr, len(arrays)
        for literal in literals(jaxpr):  # an array with no axes is written into the program
            if isinstance(literal.val, np.ndarray):
                literal.val = _own(literal.val)

        def value(x: Any, operands: Sequence[Any]) -> Any:
            (found,) = jax.core.eval_jaxpr(jaxpr, operands[count:], x, *operands[:count])
            return found.reshape(x.shape)

        def times(x: Any, operands: Sequence[Any], v: Any) -> Any:
            # By transposing twice, since a custom_vjp has no forward mode.
            transposed = jax.vjp(lambda x: value(x, operands), x)[1]
            return jax.vjp(transposed, jnp.zeros(x.shape, result.dtype))[1]((v,))[0]

        def pulled_back(x: Any, operands: Sequence[Any], w: Any) -> Any:
            found = jax.vjp(lambda operands: value(x, operands), operands)[1](w)[0]
            return tuple(None if each.dtype == jax.dtypes.float0 else each for each in found)

        def transposed_times(x: Any, operands: Sequence[Any], w: Any) -> Any:
            return jax.vjp(lambda x: value(x, operands), x)[1](w)[0]

        self.value, self.pulled_back = jax.jit(value), jax.jit(pulled_back)
        self.times = _product(times, x.dtype)
        self.transposed_times = _product(transposed_times, result.dtype)

    def arguments(self, operands: Sequence[Any]) -> Any:
        arrays = iter(operands)
        leaves = [kind[0] if isinstance(kind, tuple) else next(arrays) for kind in self._kinds]
        return jax.tree_util.tree_unflatten(self._tree, leaves)


def _product(function: Callable[..., Any], dtype: Any) -> Callable[..., Array]:
    """``function(x, operands, v)`` compiled, for a flat v or for each row of a matrix."""
    one, many = jax.jit(function), jax.jit(jax.vmap(function, (None, None, 0)))

    def product(x: Any, operands: Sequence[Any], v: Array) -> Array:
        shaped = v.astype(dtype).reshape(v.shape[:-1] + x.shape)
        return flat((one if v.ndim == 1 else many)(x, operands, shaped)).reshape(v.shape)

    return product


_remembered: dict[Any, tuple[Program, list[Any]]] = {}  # with the state of V after its trace


def program_of(V: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> tuple[Program, Any]:
    """With its operands. V is traced again only for new kinds of argument, or a new state."""
    leaves, tree = jax.tree_util.tree_flatten(args)
    kinds, arrays = [], []
    for leaf in leaves:
        if isinstance(leaf, float | np.ndarray | np.number | jax.Array):
            arrays.append(array := jnp.asarray(_own(leaf)))
            weak = bool(getattr(array, "weak_type", False))
            kinds.append(jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=weak))
        else:
            kinds.append((leaf, type(leaf)))
    key = V, tree, tuple(kinds), jax.ShapeDtypeStruct(x.shape, x.dtype)
    static = [V, *(kind[0] for kind in kinds if isinstance(kind, tuple))]
    try:
        program, state = _remembered.pop(key, (None, []))
    except TypeError:  # V or a static leaf cannot be hashed
        program = Program(*key)
    else:
        if program is None or not same_state(state, state_of(static)):
            program = Program(*key)
        if not is_traced(program.constants):  # which belong to a transform that will end
            _remembered[key] = program, state_of(static)
        for old in list(_remembered)[:-_REMEMBERED]:
            _remembered.pop(old, None)
    return program, (*arrays, *program.constants)


def _own(array: Any) -> Any:
    """A copy of a NumPy array, since JAX reuses its conversion of one while anything holds that.

    It does so even after the array has changed in place.
    """
    return array if isinstance(array, jax.Array | float) else np.array(array)


def is_traced(arrays: Sequence[Any]) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


class Model:
    """A program at concrete operands."""

    def __init__(self, program: Program, operands: Sequence[Any]) -> None:
        self.program, self.operands = program, tuple(map(jnp.asarray, operands))
        self.eps = max(float(jnp.finfo(t).eps) for t in (program.dtype, program.value_dtype))

    def shaped(self, x: Array, dtype: Any = None) -> Any:
        return x.astype(dtype or self.program.dtype).reshape(self.program.shape)

    def value(self, x: Array) -> Array:
        return flat(self.program.value(self.shaped(x), self.operands))

    def linearised(self, x: Array) -> _Linearisation:
        return _Linearisation(self.program, self.shaped(x), self.operands)

    def call(self, function: Callable[..., Any], x: Array) -> Any:
        matrix = function(jnp.asarray(self.shaped(x)), *self.program.arguments(self.operands))
        return np.array(matrix, np.float64) if isinstance(matrix, jax.Array) else matrix


class _Linearisation:
    def __init__(self, program: Program, x: Any, operands: Sequence[Any]) -> None:
        self._program, self._at = program, (x, operands)

    @cached_property
    def value(self) -> Array:
        return flat(self._program.value(*self._at))

    def times(self, v: Array) -> Array:
        return self._program.times(*self._at, v)

    def transposed_times(self, w: Array) -> Array:
        return self._program.transposed_times(*self._at, w)


def flat(array: Any) -> Array:
    return np.array(array, dtype=np.float64).ravel()
