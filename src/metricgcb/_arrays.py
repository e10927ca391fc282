"""Array types and the argument checks that every layer shares."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]
Seed = int | np.random.Generator | np.random.SeedSequence | None

EPS = float(np.finfo(np.float64).eps)


def _as_array(value: Any) -> NDArray[Any]:
    """NumPy cannot read a tensor that requires grad, lies on a device, or is of bfloat16."""
    try:
        return np.asarray(value)
    except (RuntimeError, TypeError):
        if isinstance(value, list | tuple):
            return np.asarray([_as_array(part) for part in value])
        if not hasattr(value, "detach"):
            raise
    return (value if value.is_complex() else value.cpu().double()).numpy(force=True)


def real_array(value: ArrayLike, name: str) -> Array:
    """`value` as float64. It may share memory with the caller's array, so never write to it."""
    return number_array(value, name, np.float64)


def number_array(value: ArrayLike, name: str, dtype: type) -> Array:
    """`value` as float64 or complex128. It may be a column of arrays, as pandas holds matrices."""
    kinds, numbers = ("biufcO", "numbers") if dtype is np.complex128 else ("biufO", "real numbers")
    try:
        array = _as_array(value)
        if array.dtype.kind == "O" and array.ndim:
            array = _stacked(array)
        if array.dtype.kind in kinds and value is not None:
            return array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of {numbers}: {error}") from None
    found = "None" if value is None else f"values of type {array.dtype}"
    raise ValueError(f"{name} must be an array of {numbers}, but got {found}.")


def _stacked(cells: NDArray[Any]) -> NDArray[Any]:
    if not any(np.ndim(cell) for cell in cells.flat):
        return cells
    # Arrow and Parquet give a matrix as a column of its rows.
    arrays = [np.asarray(cell) for cell in cells.flat]
    arrays = [_stacked(a) if a.dtype.kind == "O" else a for a in arrays]
    for i, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"its first entry has shape {arrays[0].shape}, but the one at position {i} has "
                f"shape {array.shape}. Drop any missing rows."
            )
    return np.array(arrays).reshape(cells.shape + arrays[0].shape)


def frozen_copy(array: ArrayLike) -> Array:
    """A read-only copy, for an object that must not change when its caller's array does."""
    dtype: type = np.complex128 if np.iscomplexobj(array) else np.float64
    copy: Array = np.array(array, dtype=dtype)
    copy.flags.writeable = False
    return copy


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int. A whole float such as 1e6 is accepted."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    """`value` as a finite float above zero."""
    number = real_array(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise ValueError(f"{name} must be one finite number above 0, but got {value!r}.")
    return float(number)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, an integer of at least 0 or a NumPy Generator, but got {rng!r}."
        ) from None


def per_point(values: ArrayLike, point_ndim: int) -> Array:
    """One number for each point, with axes added so that it broadcasts against the points."""
    array = np.asarray(values)
    return array.reshape(array.shape + (1,) * point_ndim)
