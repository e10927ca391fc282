"""A pickle holds a format version, a public name, and the arguments that rebuild the object.

It names no private module and holds no inner state, so code can move and change freely. What may
not change is each `stored_as` name and the meaning of its arguments; a new one needs a default.
"""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar

VERSION = 1

Arguments = dict[str, Any]

# What builds an object from the state in a pickle of an earlier version; 0 stands for none.
UPGRADES: dict[int, Callable[[Stored, Any], Any]] = {}

_CLASSES: dict[str, type[Stored]] = {}


def rebuild(version: int, name: str, arguments: Arguments, subclass: type | None = None) -> Any:
    """Return the object that a pickle describes. `subclass` is a user's own, if it was of one."""
    if version > VERSION:
        raise ValueError(
            f"This {name} was stored in format {version}, but this metricgcb reads formats up to "
            f"{VERSION}. Upgrade metricgcb."
        )
    maker = public(name)
    if name not in _CLASSES:
        return maker(**arguments)
    stored: Stored = object.__new__(subclass or _CLASSES[name])
    stored._restore(lambda: arguments)
    return stored


def recipe(name: str, arguments: Arguments) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for the result of calling the public `name`."""
    return rebuild, (VERSION, name, arguments)


def public(name: str) -> Any:
    """What a dotted name under ``metricgcb`` stands for. Asking loads its layer."""
    return reduce(getattr, name.split("."), importlib.import_module("metricgcb"))


def stored_class(name: str) -> type[Stored]:
    public(name)
    return _CLASSES[name]


class Stored:
    """A class that pickles as ``stored_as``: its public name, or that of what makes it."""

    _stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if stored_as is not None:
            cls._stored_as, _CLASSES[stored_as] = stored_as, cls

    def _arguments(self) -> Arguments:
        """What `_build` takes. By default, the attributes named like the constructor's own."""
        return {name: getattr(self, name) for name in parameters(_CLASSES[self._stored_as])}

    def _build(self, arguments: Arguments) -> None:
        """Set up an empty instance. Override it to skip a test that was passed before storing."""
        _CLASSES[self._stored_as].__init__(self, **arguments)

    def _restore(self, arguments: Callable[[], Arguments]) -> None:
        self._build(arguments())

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._arguments()
        function, description = recipe(self._stored_as, arguments)
        if type(self) is not _CLASSES[self._stored_as]:
            description += (type(self),)
        return function, description, self._added_by_the_user(arguments) or None

    def __setstate__(self, state: Any) -> None:
        state, slots = state if isinstance(state, tuple) else (state, {})
        if not vars(self):  # `rebuild` did not make it, so the pickle has no version
            state = UPGRADES[0](self, state or {})
        vars(self).update(state or {})
        for name, value in slots.items():
            setattr(self, name, value)

    def _added_by_the_user(self, arguments: Arguments) -> Any:
        """The pickled state, less all that `_build` sets again."""
        state: Any = self.__getstate__()
        if not isinstance(state, dict):
            return state
        own = _CLASSES[self._stored_as]
        if type(self) is own:
            ours = {name for name in state if name.startswith("_")} | _annotated(own)
        else:
            plain = object.__new__(own)
            plain._build(arguments)
            ours = {name for name in vars(plain) if name.startswith("_")}
        return {
            name: value
            for name, value in state.items()
            if name not in ours
            and name not in arguments
            and not isinstance(getattr(own, name, None), cached_property)
        }


class StoredLazily(Stored):
    """Built at first use. A user's space may hold its own region, and is then unpickled last.

    No attribute that `_build` sets may have a default on the class.
    """

    def _restore(self, arguments: Callable[[], Arguments]) -> None:
        self._unbuilt = arguments

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if not name.startswith("__") and (arguments := vars(self).get("_unbuilt")):
                built = object.__new__(type(self))
                built._build(arguments())
                vars(self).update(vars(built))
                vars(self).pop("_unbuilt", None)
            return object.__getattribute__(self, name)


def parameters(cls: type) -> tuple[str, ...]:
    return tuple(inspect.signature(cls).parameters)


def _annotated(cls: type) -> frozenset[str]:
    return frozenset(name for base in cls.__mro__ for name in inspect.get_annotations(base))
