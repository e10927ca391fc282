"""Hypothesis strategies for points, and a conformance suite for a space of your own.

May import: checks, spaces.
"""

try:
    import hypothesis  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        "metricgcb.testing needs Hypothesis and pytest: pip install hypothesis pytest"
    ) from error

from ._conformance import check_space, conformance_checks
from ._strategies import fractions, points

__all__ = ["check_space", "conformance_checks", "fractions", "points"]
