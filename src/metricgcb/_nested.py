"""Walks over nested lists, tuples and mappings, such as the arguments or the result of a call.

Containers are known by their true type, since a recorded array claims to be of another class.
"""

from collections.abc import Callable, Mapping
from typing import Any


def leaves(value: Any, kind: Any = object) -> list[Any]:
    """All that is in `value` and is no container, in order; or only what is of that `kind`."""
    if issubclass(type(value), (list, tuple)):
        return [leaf for part in value for leaf in leaves(part, kind)]
    if _is_mapping(value):
        return leaves(list(value.values()), kind)
    return [value] if isinstance(value, kind) else []


def mapped(function: Callable[[Any], Any], value: Any, kind: Any = object) -> Any:
    """`value` with `function` applied to each of those leaves. Any mapping becomes a dict."""
    if issubclass(type(value), (list, tuple)):
        rebuilt = getattr(value, "_make", type(value))  # a named tuple takes no list
        return rebuilt([mapped(function, part, kind) for part in value])
    if _is_mapping(value):
        return {key: mapped(function, part, kind) for key, part in value.items()}
    return function(value) if isinstance(value, kind) else value


def _is_mapping(value: Any) -> bool:
    """A sparse matrix may be a dictionary of its entries, but is one operand."""
    return issubclass(type(value), Mapping) and not hasattr(type(value), "tocsr")
