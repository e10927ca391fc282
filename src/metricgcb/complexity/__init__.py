"""How many iterations the solver needs, from the curvature of the operator.

The integral smoothing, the bounds of the complexity theorem, and forecasts.

May import: curvature, operators, spaces, storage.
"""

from ._bounds import iterations_for_gap, iterations_for_residual, monotone_regularization
from ._forecast import IterationForecast, forecast_iterations
from ._smoothing import IntegralSmoothing

__all__ = [
    "IntegralSmoothing",
    "IterationForecast",
    "forecast_iterations",
    "iterations_for_gap",
    "iterations_for_residual",
    "monotone_regularization",
]
