"""A space that leaves its geometry to another space, chosen from its arguments."""

from typing import Any

from ._builtin import BuiltinSpace


def _of_the_inner_space(name: str) -> Any:
    def member(space: "DelegatingSpace", *arguments: Any, **options: Any) -> Any:
        return getattr(space._inner, name)(*arguments, **options)

    return member


class DelegatingSpace(BuiltinSpace):
    """Arguments are validated here, so that errors name this space. The points are the same."""

    _inner: BuiltinSpace

    _dist_kernel = _of_the_inner_space("_dist_kernel")
    _geodesic_kernel = _of_the_inner_space("_geodesic_kernel")
    _contains_kernel = _of_the_inner_space("_contains_kernel")
    _fault = _of_the_inner_space("_fault")
    _noise_kernel = _of_the_inner_space("_noise_kernel")
    _linearised_dist = _of_the_inner_space("_linearised_dist")
    _geodesic_derivatives = _of_the_inner_space("_geodesic_derivatives")

    _why_no_tangents = _of_the_inner_space("_why_no_tangents")
    _exp_kernel = _of_the_inner_space("_exp_kernel")
    _log_kernel = _of_the_inner_space("_log_kernel")
    _tangent_fault = _of_the_inner_space("_tangent_fault")
    _tangent_frame = _of_the_inner_space("_tangent_frame")
    _tangent_norm = _of_the_inner_space("_tangent_norm")
    _gradient_of = _of_the_inner_space("_gradient_of")
    _transported = _of_the_inner_space("_transported")
    _stepper = _of_the_inner_space("_stepper")
    _length_scale = _of_the_inner_space("_length_scale")

    _frechet_mean = _of_the_inner_space("_frechet_mean")
    _geometric_median = _of_the_inner_space("_geometric_median")

    _chart_kernel = _of_the_inner_space("_chart_kernel")
    _flat_coordinates = _of_the_inner_space("_flat_coordinates")
    _linearised_from_flat = _of_the_inner_space("_linearised_from_flat")
    _usual_point = _of_the_inner_space("_usual_point")
    _ball_fault = _of_the_inner_space("_ball_fault")
    _hull_fault = _of_the_inner_space("_hull_fault")
