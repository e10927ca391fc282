"""Compiles a user's JAX function in float64, whatever precision the user works in.

JAX, from 0.10, converts a NumPy constant once, and hands that copy to every later trace, in either
precision, for as long as some trace of it lives. So a float32 trace of the user's would round our
constants, and a trace of ours would crash the user's next one. Here no trace outlives its
compilation, and JAX's caches are cleared only where one is in the way.
"""

from __future__ import annotations

import gc
import sys
import threading
import warnings
from collections.abc import Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._deadline import check_time
from ._interface import Function, imported
from ._jax_widening import constants, equations, rounds, run_widened

Types = list[tuple[tuple[int, ...], Any]]  # the shape and the type of each argument

_SINGLE, _DOUBLE = "fFiI", "dDlLqQ"  # as NumPy abbreviates real, complex and integer types
_ROUND = 2.0**-4  # a multiple of this, such as 0 or 1/2, occurs in unrelated programs
_POLL = 0.02  # seconds between looks at the clock, while the compiler works


def import_jax() -> Any:
    jax = imported("jax", "JAX")
    imported("jax.experimental", "JAX")
    return jax


class Compiler:
    """Keeps one program for each name and each set of argument shapes.

    A program is traced with 64-bit types, so that NumPy constants keep all their digits. With
    `as_written` it is traced as the user's own call would be, and only its arithmetic is widened.
    """

    def __init__(self, subject: str, alternative: str) -> None:
        import_jax()  # so that its absence shows before any work is done
        self._subject, self._alternative = subject, alternative
        self.programs: dict[Any, Function] = {}
        self.primitives: set[str] = set()  # of all that has been traced

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"programs": {}}  # a worker compiles its own

    def run(self, name: Any, function: Function, as_written: bool, *arguments: Array) -> Array:
        key = name, as_written, *((a.shape, a.dtype) for a in arguments)
        if key not in self.programs:
            self.programs[key] = self._compile(function, as_written, arguments)
        with precision(double=True):
            return np.array(self.programs[key](*arguments))

    def _compile(self, function: Function, as_written: bool, arguments: Any) -> Function:
        check_time()
        before = len(_shared_constants(_DOUBLE))
        try:
            return _in_the_background(self._lowered(function, as_written, arguments).compile)
        finally:
            if not import_jax().config.jax_enable_x64 and len(_shared_constants(_DOUBLE)) > before:
                gc.collect()
                if len(_shared_constants(_DOUBLE)) > before:  # a jitted part has kept our trace
                    _clear_caches()

    def _lowered(self, function: Function, as_written: bool, arguments: Any) -> Any:
        types = [(a.shape, a.dtype) for a in arguments]
        closed = (self._as_written if as_written else self._in_double)(function, types)
        # JAX 0.12 keeps what it has lowered, so that gets constants of its own.
        own = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        narrow = as_written or any(map(rounds, equations(closed.jaxpr)))
        run = run_widened if narrow else import_jax().core.eval_jaxpr
        with precision(double=True):
            return self._trace(lambda *a: run(closed.jaxpr, own, *a)[0], types).lower()

    def _in_double(self, function: Function, types: Types) -> Any:
        if self._meets_a_rounded_constant(function, types):
            _clear_caches()
        with precision(double=True):
            return self._trace(function, types).jaxpr

    def _meets_a_rounded_constant(self, function: Function, types: Types) -> bool:
        if not (theirs := _fingerprints(_shared_constants(_SINGLE))):
            return False
        with suppress(TypeError, ValueError, OverflowError), precision(double=False):
            ours = _fingerprints(constants(self._as_written(function, types)))
            gc.collect()  # that trace has rounded our own constants
            return not theirs.isdisjoint(ours) or _fingerprints(_shared_constants(_SINGLE)) > theirs
        return True

    def _as_written(self, function: Function, types: Types) -> Any:
        types = [(shape, np.complex64 if kind.kind == "c" else np.float32) for shape, kind in types]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            return self._trace(function, types).jaxpr

    def _trace(self, function: Function, types: Types) -> Any:
        jax = import_jax()
        try:
            # JAX keeps a trace for as long as its function lives, so that is a new one.
            new = jax.jit(lambda *a: function(*a), keep_unused=True)
            traced = new.trace(*(jax.ShapeDtypeStruct(*kind) for kind in types))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f'autodiff="jax" could not trace {self._subject}. Write it with jax.numpy in place '
                "of numpy, and with jax.numpy.where in place of an `if` or a mask that depends on "
                f"x; or {self._alternative}."
            ) from error
        self.primitives |= {each.primitive.name for each in equations(traced.jaxpr.jaxpr)}
        return traced


def precision(double: bool) -> Any:
    jax = import_jax()
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(double)


def _shared_constants(kinds: str) -> list[Any]:
    """The converted constants of these kinds that JAX may hand out again."""
    if (converted := _shared_constant_type()) is None:
        return []
    # The instances of a class are among the objects that refer to it.
    found = [c for c in gc.get_referrers(converted) if isinstance(c, converted)]
    # A 64-bit one is a view of its source, and is out of reach if nothing else holds that.
    unreachable = {id(c) for c in found if c.dtype.char in _DOUBLE and sys.getrefcount(c.base) < 3}
    return [c for c in found if c.dtype.char in kinds and id(c) not in unreachable]


def _fingerprints(arrays: Iterable[Any]) -> set[int]:
    """By value, since JAX folds constants. Those that rounding cannot have changed are left out."""
    with np.errstate(all="ignore"):
        numbers = (np.ravel(a) for a in map(np.asarray, arrays) if a.dtype.kind in "fc")
        return {hash(a.astype(complex).tobytes()) for a in numbers if (abs(a) % _ROUND).any()}


def _clear_caches() -> None:
    import_jax().clear_caches()
    gc.collect()


@cache
def _shared_constant_type() -> type[np.ndarray[Any, Any]] | None:
    """The class of the converted constants, if this JAX shares them between precisions."""
    jax, constant, traces = import_jax(), np.array([0.1, 0.2]), []
    for double in False, True:
        with precision(double):
            traces.append(jax.make_jaxpr(lambda: jax.lax.neg(constant))())
    return type(traces[0].consts[0]) if traces[1].out_avals[0].dtype == np.float32 else None


def _in_the_background(compile_: Function) -> Function:
    """XLA cannot be stopped, so it works in a thread that a time limit or Ctrl-C can abandon."""
    future: Future[Function] = Future()

    def work() -> None:
        try:
            future.set_result(compile_())
        except Exception as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="metricgcb-compile")
    thread.start()
    while not wait([future], _POLL).done:
        check_time()
    thread.join()
    return future.result()
