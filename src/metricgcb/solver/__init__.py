"""The reduced-operator method for variational inequalities."""

from ._formulations import Formulation, minimization, minmax
from ._jacobian_check import JacobianReport, check_jacobian
from ._result import SolveHistory, SolveResult, SolveState
from ._solve import solve

__all__ = [
    "Formulation",
    "JacobianReport",
    "SolveHistory",
    "SolveResult",
    "SolveState",
    "check_jacobian",
    "minimization",
    "minmax",
    "solve",
]
