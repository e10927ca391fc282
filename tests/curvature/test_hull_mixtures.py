"""On a hull of many points in a curved space, the search climbs in the weights of all of them."""

import numpy as np
import pytest

import metricgcb as gcb
from metricgcb.curvature.measure._measure import Measure
from metricgcb.curvature.search._candidates import CandidateLayout
from metricgcb.curvature.search._objective import Objective
from metricgcb.curvature.search.hulls._mixtures import Mixtures, as_candidates
from metricgcb.curvature.search.hulls._programme import best_step
from metricgcb.curvature.search.hulls._slopes import ByChainRule, ByDifferences, slopes_for

LINE = gcb.RealLine()


def cloud(space, center, count, radius=1.0):
    return space.hull(space.ball(center, radius).sample(count, 0))


HULLS = {
    "spd": lambda: cloud(gcb.SPD(4), np.eye(4), 30),
    "hpd": lambda: cloud(gcb.HPD(4), np.eye(4), 30),
    "sphere": lambda: cloud(gcb.Sphere(11), np.eye(12)[0], 30, 0.6),
    "hyperboloid": lambda: cloud(gcb.Hyperbolic(11), np.eye(12)[0], 30),
}


def bent(x):
    return np.sin(x.real.reshape(len(x), -1)[:, :6] @ np.arange(1, 7) / 3)


def test_a_mixture_does_not_depend_on_the_order_or_the_repeats_of_its_labels():
    hull = HULLS["spd"]()
    weights = np.array([[0.1, 0.2, 0.3, 0.4, 0], [0.4, 0.1, 0.3, 0.1, 0.1]])
    labels = np.array([[3, 17, 8, 29, 5], [29, 17, 8, 3, 17]])
    points, nudged = hull._nudgeable_point(weights, labels)
    np.testing.assert_allclose(points[0], points[1], atol=1e-14)
    slots = np.arange(5)
    heavier = hull._point(weights[0] + 0.3 * np.eye(5), labels[0 * slots])
    np.testing.assert_allclose(nudged(0 * slots, slots, np.full(5, 0.3)), heavier, atol=1e-13)


@pytest.mark.parametrize("radius", [0.05, 9], ids=["cut", "whole"])
@pytest.mark.parametrize("name", HULLS)
def test_both_kinds_of_gradient_predict_the_value(name, radius):
    hull, rng = HULLS[name](), np.random.default_rng(0)
    layout = CandidateLayout(hull, np.array([radius]), 0)
    objective = Objective(Measure(bent, hull, LINE, True), layout, lambda: None)
    objective.limit = 10**6
    start = Mixtures.between(np.arange(0, 30, 5), rng.random((2, 6)), 0.3, 0)
    start, step = start.with_idle(np.array([7])), 1e-5 * rng.random(15)
    values = objective(as_candidates(layout, [start, start.moved(step)])).log_value
    chain = slopes_for(objective, rng)
    assert isinstance(chain, ByChainRule)
    for slopes in chain, ByDifferences(objective, rng):
        (slope,) = slopes([start], np.array([-np.inf]))
        gradient = slope.gradient - (slope.chord > radius) * slope.power * slope.stretch
        assert gradient @ step == pytest.approx(values[1] - values[0], rel=0.01)


def test_a_step_keeps_to_the_simplex_and_finds_its_face():
    z, pull = np.array([0.5, 0.5, 0, 0]), np.array([-2.0, 0.1, 0.4, -1])
    step, _ = best_step(np.eye(4), pull, np.ones((1, 4)), z)
    np.testing.assert_allclose(z + step, [0, 0.6, 0.4, 0], atol=1e-12)


def diagonal_hull(logs):
    return gcb.SPD(logs.shape[1]).hull(np.exp(logs)[:, None] * np.eye(logs.shape[1]))


def test_runs_agree_on_a_summit_that_mixes_more_points_than_the_region_has_coordinates():
    # The best direction changes all 17 entries alike, so it takes a point for each.
    n, r = 17, 0.2
    hull = diagonal_hull(np.vstack([np.eye(n), -np.eye(n)]))
    assert len(hull._extent) < n
    seen = []

    def f(X):
        seen.append(u := np.log(np.einsum("kii->ki", X)))
        return u.sum(axis=1) ** 2 / n

    curve = gcb.CurvatureBound(f, hull, LINE, vectorized=True).estimate([r], max_evals=30000, rng=0)
    assert curve.values[0] == pytest.approx(r**2, rel=1e-3)
    assert curve.converged.all()
    assert np.abs(np.concatenate(seen)).sum(axis=1).max() < 1 + 1e-12


@pytest.mark.parametrize("budget", [3, 40, 700, 3000])
@pytest.mark.parametrize("n", [5, 12], ids=["chain rule", "differences"])
def test_small_budgets_are_kept_and_witnesses_replay(n, budget):
    hull = cloud(space := gcb.SPD(n), np.eye(n), 24)
    curve = gcb.CurvatureBound(bent, hull, LINE, vectorized=True).estimate(
        [0.3], max_evals=budget, rng=0
    )
    assert curve.nfev <= budget
    if budget >= 700:
        (w,) = curve.witnesses
        fx, fy, fz = bent(np.array([w.x, w.y, space.geodesic(w.x, w.y, w.t)]))
        assert space.dist(w.x, w.y) <= 0.3
        assert (
            0 < w.value == pytest.approx(abs(fx + w.t * (fy - fx) - fz) / (w.t * (1 - w.t)), 1e-3)
        )


def test_a_kink_inside_the_hull():
    hull = HULLS["spd"]()
    level = np.linalg.slogdet(hull.points)[1].mean()
    bound = gcb.CurvatureBound(
        lambda X: np.abs(np.linalg.slogdet(X)[1] - level), hull, LINE, vectorized=True
    )
    # The log of the determinant is affine along geodesics, with a slope of at most 2.
    assert bound.estimate([0.05], max_evals=25000, rng=0).values[0] == pytest.approx(0.2, rel=1e-3)


def test_gradients_reach_the_summit_in_far_fewer_points():
    torch = pytest.importorskip("torch")
    hull = diagonal_hull(np.vstack([np.eye(12), -np.eye(12)]))
    bound = gcb.CurvatureBound(
        lambda X: torch.logdet(X) ** 2 / 12, hull, LINE, vectorized=True, autodiff="torch"
    )
    assert bound.estimate([0.2], max_evals=1500, rng=0).values[0] == pytest.approx(0.04, rel=1e-3)
