"""How many iterations the solver needs, from the curvature of the operator."""

from ._bounds import iterations_for_gap, iterations_for_residual, monotone_regularization
from ._forecast import IterationForecast, forecast_iterations

__all__ = [
    "IterationForecast",
    "forecast_iterations",
    "iterations_for_gap",
    "iterations_for_residual",
    "monotone_regularization",
]
