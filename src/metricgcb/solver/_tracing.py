"""`solve` needs numbers, which a JAX transform does not give it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def refuse_tracers(suspect: Callable[[], Any]) -> None:
    """After an error, raise a better one if `suspect` returns a tracer."""
    jax, traced = sys.modules.get("jax"), False
    if jax is not None:
        with suppress(Exception):
            leaves = jax.tree_util.tree_leaves(suspect())
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if traced:
        raise TypeError(
            "solve cannot run under jax.jit, jax.grad or jax.vmap, which give it no numbers. "
            "Use metricgcb.jax.solve, which works under all three."
        ) from None
