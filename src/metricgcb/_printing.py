"""How results show in a terminal and in a notebook."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np


def labelled(values: Mapping[str, Any]) -> list[str]:
    """An indented ``name = value`` for each entry, with long arrays abridged."""
    lines = []
    for name, value in values.items():
        prefix, digits = f"  {name} = ", 6 if np.ndim(value) else 10
        text = np.array2string(np.asarray(value), precision=digits, threshold=30, prefix=prefix)
        lines.append(prefix + text)
    return lines


class PrintsAsTable:
    """For a result whose ``repr`` is a table, which needs a fixed-width font."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
