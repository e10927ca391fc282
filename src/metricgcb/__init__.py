"""Global curvature bounds between geodesic spaces, and a solver for variational inequalities.

The mathematics is that of Nikita Doikov and Yurii Nesterov, "Universal Reduced-Operator Method and
High-Order Global Curvature Bounds".
"""

from . import convex
from .checks import CheckReport, Counterexample, check_busemann, check_geodesics, check_growth
from .complexity import (
    IterationForecast,
    forecast_iterations,
    iterations_for_gap,
    iterations_for_residual,
    monotone_regularization,
)
from .curvature import CurvatureBound, CurvatureCurve, HolderFit, IntegralSmoothing, Witness
from .solver import (
    Formulation,
    JacobianReport,
    SolveHistory,
    SolveResult,
    SolveState,
    check_jacobian,
    minimization,
    minmax,
    solve,
)
from .spaces import (
    SPD,
    Chart,
    Euclidean,
    GeodesicSpace,
    GeomstatsSpace,
    Hyperbolic,
    MetricTree,
    Normed,
    PositiveOrthant,
    Product,
    RealLine,
    Region,
    Sphere,
    import_geomstats,
)

__version__ = "0.1.0"

__all__ = [
    "SPD",
    "Chart",
    "CheckReport",
    "Counterexample",
    "CurvatureBound",
    "CurvatureCurve",
    "Euclidean",
    "Formulation",
    "GeodesicSpace",
    "GeomstatsSpace",
    "HolderFit",
    "Hyperbolic",
    "IntegralSmoothing",
    "IterationForecast",
    "JacobianReport",
    "MetricTree",
    "Normed",
    "PositiveOrthant",
    "Product",
    "RealLine",
    "Region",
    "SolveHistory",
    "SolveResult",
    "SolveState",
    "Sphere",
    "Witness",
    "check_busemann",
    "check_geodesics",
    "check_growth",
    "check_jacobian",
    "convex",
    "forecast_iterations",
    "import_geomstats",
    "iterations_for_gap",
    "iterations_for_residual",
    "minimization",
    "minmax",
    "monotone_regularization",
    "solve",
]
