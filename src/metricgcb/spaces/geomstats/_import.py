"""Importing and calling geomstats without the side effects it has on the process."""

import importlib
import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from ...storage._format import recipe

# What `quiet` saves and restores belongs to the whole process.
_LOCK = threading.RLock()


def import_geomstats() -> ModuleType:
    """Import geomstats and return it, on any NumPy and without side effects.

    geomstats 2.8.0 needs ``numpy.trapz``, which NumPy 2.4 removed; it also raises an
    ``ImportWarning`` and reconfigures the root logger. This function lends it the missing name for
    the duration of the import and leaves none of that behind. Afterwards, ordinary imports from
    geomstats work.

    Examples
    --------
    >>> from metricgcb import import_geomstats
    >>> geomstats = import_geomstats()
    >>> geomstats.geometry.hypersphere.Hypersphere(2).dim
    2
    """
    if "geomstats" in sys.modules:
        return importlib.import_module("geomstats")
    with quiet_and_seeded():
        lend = "trapz" not in vars(np)
        if lend:
            vars(np)["trapz"] = vars(np)["trapezoid"]
        try:
            return importlib.import_module("geomstats")
        except ModuleNotFoundError as error:
            raise ImportError(f"This needs geomstats ({error}): pip install geomstats") from error
        finally:
            if lend:
                del vars(np)["trapz"]


@contextmanager
def quiet() -> Iterator[None]:
    """Silence warnings, and keep the root logger as it is."""
    root, stand_in = logging.getLogger(), logging.NullHandler()
    with _LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        level = root.level
        # Both logging.basicConfig and logging.warning configure a root logger with no handler.
        root.addHandler(stand_in)
        try:
            yield
        finally:
            root.removeHandler(stand_in)
            if root.level != level:
                root.setLevel(level)


@contextmanager
def quiet_and_seeded() -> Iterator[None]:
    """Also make draws from NumPy's global random state repeatable, and then restore it."""
    with quiet():
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


class ImportOnUnpickling:
    """Pickled ahead of geomstats objects, this lets a fresh process load them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return recipe("import_geomstats", {})
