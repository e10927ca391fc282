"""Which exceptions from V only say that a point is outside its domain, as NaN would."""

import re

import numpy as np

from ...operators._oracle import NotReal

# The math module's words, before Python 3.14 and from it on.
_MATH = re.compile(
    r"math domain error|expected an? (positive|nonnegative|finite|noninteger|number)"
)


def is_domain_error(error: Exception) -> bool:
    """Any other exception may be a bug, and must reach the user."""
    if isinstance(error, ArithmeticError | NotReal | np.linalg.LinAlgError):
        return True
    if isinstance(error, TypeError):  # a power came out complex, and was used as a real number
        return "complex" in str(error)
    return isinstance(error, ValueError) and _MATH.match(str(error)) is not None
