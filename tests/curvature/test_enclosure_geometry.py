"""The formulas of the curved spaces, in which a wrong Christoffel term shows at a single point."""

import numpy as np
import pytest

import metricgcb as gcb
from metricgcb.curvature.enclosure._constants import objectives
from metricgcb.curvature.enclosure._geodesics import Formulas
from metricgcb.curvature.enclosure._traced import TracedMap

MIX = np.array([[1.0, 0.5, 0], [0, 2, -1], [0.3, 0, 1]])


def mirror(model, dim, curvature):
    space = gcb.Hyperbolic(dim, model, curvature)
    center = space.ball(space.origin, 1).sample(1, rng=0)[0]
    signs = np.where(np.arange(len(center)) == 1, -1, 1) if dim > 2 else np.ones(len(center))
    return lambda x: x * signs, space.ball(center, 0.7), space


ISOMETRIES = {
    "hyperboloid": mirror("hyperboloid", 3, -1.0),
    "ball": mirror("ball", 2, -3.0),
    "half-space": mirror("half-space", 7, -0.5),
    "inverse": (np.linalg.inv, gcb.SPD(2).ball([[2, 1], [1, 3]], 0.7), gcb.SPD(2)),
    "congruence": (lambda X: MIX @ X @ MIX.T, gcb.SPD(3).ball(MIX.T @ MIX, 0.7), gcb.SPD(3)),
}


@pytest.mark.parametrize("name", ISOMETRIES)
def test_an_isometry_has_slope_one_and_no_second_derivative(name):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        traced = TracedMap(gcb.CurvatureBound(*ISOMETRIES[name]), rng)
        n = len(traced.domain.lo)
        points = traced.domain.hi * rng.uniform(-0.3, 0.3, (3, n))
        for order, expected in (1, 1), (2, 0):
            norms = objectives(traced, order)[-1](traced, order, 1e-9).bounds(points, points)
            scale = traced.stretch * traced.domain.stretch**order
            assert scale * norms == pytest.approx([expected] * 3, abs=1e-8)
        if n <= 3:
            formulas = Formulas(traced, 1e-9)
            boxes = np.hstack([points, np.full((3, n), 1e-4), np.full((3, 1), 0.3)])
            for program in formulas.programs:
                bounds = formulas.narrowed(program, boxes, boxes, (0, 1), -np.inf)[0]
                assert np.all((bounds >= 0) & (bounds < 1e-2 * 1e-4**2))
