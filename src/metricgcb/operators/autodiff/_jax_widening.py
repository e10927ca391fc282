"""Runs a program that JAX traced in the user's own precision, with float64 arithmetic.

Whatever the code decided from its types is kept: its epsilons, its constants and its random bits.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._interface import imported

# These only call the program that they hold, once the derivatives have been taken.
_CALLS = "jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "custom_"
# These read the bits of a number, or hand it to code that expects its type.
_TYPED = "bitcast_convert_type", "pure_callback", "io_callback", "ffi_call", "nextafter"


def run_widened(jaxpr: Any, held: Any, *arguments: Any) -> list[Any]:
    """The outputs of `jaxpr`. Call it under a trace with 64-bit types enabled."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(inputs, map(_widened, [*held, *arguments]), strict=True))

    def read(variable: Any) -> Any:
        if hasattr(variable, "val"):
            return _widened(np.asarray(variable.val, variable.aval.dtype))
        return known[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, map(_widened, results), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All the operations in `jaxpr`, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner, _ in _programs(equation):
            yield from equations(inner)


def literals(jaxpr: Any) -> list[Any]:
    """The operands, at any depth, that hold a number of their own as `val`."""
    operands = [*jaxpr.outvars, *(v for equation in equations(jaxpr) for v in equation.invars)]
    return [variable for variable in operands if hasattr(variable, "val")]


def constants(closed: Any) -> list[Any]:
    """The NumPy constants and the literals of a closed jaxpr, at any depth."""
    inner = [c for e in equations(closed.jaxpr) for _, held in _programs(e) for c in held]
    arrays = [c for c in [*closed.consts, *inner] if isinstance(c, np.ndarray)]
    return arrays + [literal.val for literal in literals(closed.jaxpr)]


def rounds(equation: Any) -> bool:
    """Whether it takes a 64-bit floating-point number in a shorter type."""
    if equation.primitive.name != "convert_element_type":
        return _names_its_types(equation.params.get("precision"))
    source, target = equation.invars[0].aval, equation.params["new_dtype"]
    # A weak type is that of a Python number.
    return source.dtype == _wider(target) != target and not source.weak_type


def _names_its_types(parameter: Any) -> bool:
    """A product may name an algorithm such as BF16_BF16_F32, which casts its operands itself."""
    return hasattr(parameter, "accumulation_type")


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name.startswith(_CALLS) and primitive.name != "custom_linear_solve":
        for inner, held in _programs(equation):
            return run_widened(inner, held, *operands)
    if primitive.name in _TYPED:
        operands = [x.astype(v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True)]
    else:
        parameters = {name: _widened_parameter(value) for name, value in parameters.items()}
    results = primitive.bind(*operands, **parameters)
    return results if primitive.multiple_results else [results]


def _programs(equation: Any) -> Iterator[tuple[Any, Any]]:
    for parameter in equation.params.values():
        for value in parameter if isinstance(parameter, tuple) else [parameter]:
            if hasattr(value, "eqns"):
                yield getattr(value, "jaxpr", value), getattr(value, "consts", ())


def _widened_parameter(value: Any) -> Any:
    """The types, and the programs of loops and branches, that an operation holds."""
    if isinstance(value, tuple):
        parts = [_widened_parameter(part) for part in value]
        if all(part is old for part, old in zip(parts, value, strict=True)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, np.dtype):
        return _wider(value)
    if _names_its_types(value):
        return None
    if not hasattr(value, "eqns"):
        return value
    jax, inner = imported("jax", "JAX"), getattr(value, "jaxpr", value)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, _wider(v.aval.dtype)) for v in inner.invars]
    closed = jax.make_jaxpr(lambda *a: run_widened(inner, getattr(value, "consts", ()), *a))(
        *shapes
    )
    return closed if hasattr(value, "consts") else closed.jaxpr


def _wider(dtype: Any) -> Any:
    jnp = imported("jax.numpy", "JAX")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if jnp.issubdtype(dtype, jnp.floating) else dtype


def _widened(value: Any) -> Any:
    value = value if hasattr(value, "astype") else np.asarray(value)
    return value if _wider(value.dtype) == value.dtype else value.astype(_wider(value.dtype))
