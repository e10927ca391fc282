"""How results show in a notebook."""

import html


class PrintsAsTable:
    """For a result whose ``repr`` is a table, which needs a fixed-width font."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
