"""A witness: the image of a geodesic beside the geodesic between the images."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from .._arrays import Array
from ..curvature import CurvatureBound, Witness
from ..spaces import Hyperbolic
from ._axes import given_or_new

_STEPS = 200


def plot_witness(bound: CurvatureBound, witness: Witness, ax: Axes | None) -> Axes:
    codomain, measure = bound.codomain, bound._measure()
    hyperbolic = isinstance(codomain, Hyperbolic)
    dim = codomain.dim if isinstance(codomain, Hyperbolic) else math.prod(codomain.point_shape)
    if dim > 2 or measure.direction_size:
        raise ValueError(
            f"The codomain, {codomain!r}, cannot be drawn. Witnesses are drawn for maps into a "
            "line, a plane or the hyperbolic plane."
        )
    x, y = bound._in_domain(witness.x, "witness.x"), bound._in_domain(witness.y, "witness.y")
    t = np.unique(np.append(np.linspace(0, 1, _STEPS + 1), witness.t))
    image = measure.images(measure.between(x, y, t), np.empty((len(t), 0)))
    straight = codomain._geodesic(image[0], image[-1], t)
    at = int(np.searchsorted(t, witness.t))

    def drawn(points: Array) -> Array:
        if isinstance(codomain, Hyperbolic) and dim == 2:
            return codomain.convert(points, "ball").T
        flat = points.reshape(len(points), -1)
        return flat.T if dim == 2 else np.array([t, flat[:, -1]])

    ax = given_or_new(ax)
    image, straight = drawn(image), drawn(straight)
    ax.plot(*image, label="image of the geodesic")
    ax.plot(*straight, "--", label="geodesic between the images")
    gap = np.column_stack([image[:, at], straight[:, at]])
    fraction = f"{witness.t:.3g}" if witness.t < 0.999 else f"1 − {1 - witness.t:.0e}"
    ax.plot(*gap, ".-", color="C3", label=f"deviation at t = {fraction}")
    ax.margins(0.1)
    for name, end in (("f(x)", image[:, 0]), ("f(y)", image[:, -1])):
        ax.plot(*end, "ko", markersize=4, zorder=1.5)
        ax.annotate(name, tuple(end), xytext=(4, 4), textcoords="offset points")
    if dim == 1:
        ax.set(xlabel="t", ylabel="f")
    elif hyperbolic:
        ax.add_patch(Circle((0, 0), 1, fill=False, color="0.5"))
        ax.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal", xticks=[], yticks=[])
        ax.set_frame_on(False)
    else:
        ax.set_aspect("equal", adjustable="datalim")
    ax.set_title(f"Δ(x, y) ≥ {witness.value:.4g}")
    ax.legend(fontsize="small")
    return ax
