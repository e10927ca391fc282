"""The reduced-operator method for variational inequalities."""

from ._result import SolveHistory, SolveResult, SolveState
from ._solve import solve

__all__ = ["SolveHistory", "SolveResult", "SolveState", "solve"]
