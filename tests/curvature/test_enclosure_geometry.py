"""The formulas of the curved spaces, in which a wrong Christoffel term shows at a single point."""

import numpy as np
import pytest

import metricgcb as gcb
from metricgcb.curvature._enclose import map_of
from metricgcb.curvature.enclosure._constants import objectives
from metricgcb.curvature.enclosure._geodesics import GeodesicProgram, WithinRadius
from metricgcb.curvature.enclosure._proof import Proof
from metricgcb.curvature.enclosure._traced import TracedMap
from metricgcb.curvature.enclosure.geometry._choose import domain_of
from metricgcb.curvature.enclosure.geometry._norms import Norm
from metricgcb.curvature.enclosure.geometry._tensors import operator_norm
from metricgcb.intervals import Graph, SymbolicArray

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
        traced = TracedMap(map_of(gcb.CurvatureBound(*ISOMETRIES[name])), rng)
        n = len(traced.domain.lo)
        points = traced.domain.hi * rng.uniform(-0.3, 0.3, (3, n))
        for order, expected in (1, 1), (2, 0):
            norms = objectives(traced, order)[n > 6](traced, order, 1e-9).bounds(points, points)
            scale = traced.stretch * traced.domain.stretch**order
            assert scale * norms == pytest.approx([expected] * 3, abs=1e-8)
        for centred in (False, True) if n <= 3 else ():
            formulas = GeodesicProgram(traced, 1e-9, centred)
            for speed in 1e-4, 0.1:
                boxes = np.hstack([points, np.full((3, n), speed), np.full((3, 1), 0.3)])
                bounds = WithinRadius(formulas, 1.0).bounds(boxes, boxes)
                assert np.all((bounds >= 0) & (bounds < 1e-3 * speed**2))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_norm_of_a_second_derivative_is_above_and_close(n):
    rng = np.random.default_rng(n)
    T = rng.normal(size=(20, 3, n, n))
    T += T.swapaxes(2, 3)
    u = rng.normal(size=(20, 50, n))
    for _ in range(300):  # a shifted power method, which only ever rises
        u /= np.linalg.norm(u, axis=-1, keepdims=True)
        values = np.einsum("bkij,bsi,bsj->bsk", T, u, u)
        u = np.einsum("bsk,bkij,bsj->bsi", values, T, u) + 30 * u
    attained = np.linalg.norm(values, axis=-1).max(axis=1)
    ratios = operator_norm((T, 0 * T), Norm(n), Norm(3), 0.01) / attained
    assert np.all((ratios >= 1) & (ratios <= (1.01 if n < 4 else 1.11)))


@pytest.mark.parametrize("c", [0.1, 9.0])
def test_the_laws_scale_with_the_curvature_of_the_domain(c):
    """The logarithm of the height has slope √c and second derivative c, everywhere."""
    region = gcb.Hyperbolic(2, "half-space", -c).ball([0, 1], 1e-3)
    bound = gcb.CurvatureBound(lambda x: np.log(x[-1]), region, gcb.RealLine())
    with np.errstate(all="ignore"):
        proof = Proof(TracedMap(map_of(bound), np.random.default_rng(0)), np.ones(1), 0.01)
        proof.begin(0)
    assert 1 <= proof.law(1) / (2 * c**0.5) <= 1.1
    assert 1 <= proof.law(2) / (c / 2) <= 1.1


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("radius", [0.5, 5.0])
def test_the_coordinates_of_an_spd_ball_reach_its_rim(n, radius):
    rng = np.random.default_rng(0)
    domain = domain_of(gcb.SPD(n).ball(np.eye(n), radius), Graph())
    logs, Q = rng.normal(size=(2000, 1, n)), np.linalg.qr(rng.normal(size=(2000, n, n)))[0]
    logs *= 0.999 * radius / np.linalg.norm(logs, axis=-1, keepdims=True)
    U = np.linalg.cholesky(Q * np.exp(logs) @ Q.swapaxes(1, 2))
    points = np.hstack([2 * np.log(np.diagonal(U, 0, 1, 2)), U[:, *np.tril_indices(n, -1)]])
    assert np.all((domain.lo <= points) & (points <= domain.hi))
    p = SymbolicArray.variables(domain.user.graph, points.shape[1])
    assert np.all(domain.constraints(p).ends(p, points, points)[0] <= 0)
