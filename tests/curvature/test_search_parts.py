"""The parts of the search, each against a formula or against its definition."""

import numpy as np
import pytest

import metricgcb as gcb
from metricgcb.curvature.measure._measure import Geodesics
from metricgcb.curvature.search._annealing import Dilation
from metricgcb.curvature.search._budget import Budget
from metricgcb.curvature.search._candidates import CandidateLayout
from metricgcb.curvature.search._gradients import Gradients
from metricgcb.curvature.search._hull_ascent import ascend_on_hull
from metricgcb.curvature.search._hull_model import _working_set, candidates_at, linearisations
from metricgcb.curvature.search._objective import Objective
from metricgcb.curvature.search._proposals import Proposals
from metricgcb.curvature.search._starts import candidates_for

E3, SPD3 = gcb.Euclidean(3), gcb.SPD(3)
REGIONS = [
    E3.ball(np.zeros(3), 1),
    E3.box(-1, [1, 2, 0.5]),
    gcb.Normed(3, ord=1).ball([1, 2, 3], 2),
    E3.hull(np.random.default_rng(0).normal(size=(20, 3))),
    gcb.Hyperbolic(3).ball([1, 0, 0, 0], 1),
    SPD3.hull(SPD3.ball(np.eye(3), 1).sample(5, rng=0)),
    gcb.HPD(2).ball(np.eye(2), 1),
]


def objective_of(bound, radii):
    measure = bound._measure()
    measure.map.singly = False
    layout = CandidateLayout(bound.domain, np.array(radii), measure.direction_size)
    return Objective(measure, layout, Budget(measure.map, 10**6))


def share_of_right_gradients(bound, radii, count):
    objective, rng = objective_of(bound, radii), np.random.default_rng(0)
    layout = objective.layout
    candidates = Proposals(layout, rng).fresh(np.arange(count) % len(radii))
    candidates.numbers[:, layout.logit :] = rng.normal(size=(count, layout.size - layout.logit)) / 2
    candidates.numbers += rng.normal(size=candidates.numbers.shape) / 100
    scored, move = Gradients(objective, rng)(candidates), rng.normal(size=candidates.numbers.shape)
    counted = np.isfinite(scored.score)
    said = (scored.to_numbers(scored.gradients(counted)) * move).sum(axis=1)[counted]
    candidates.numbers += 1e-7 * move
    rise = (objective(candidates)[counted] - scored.score[counted]) / 1e-7
    return np.isclose(rise, said, rtol=3e-3, atol=3e-3).sum() / count


@pytest.mark.parametrize("autodiff", [None, "torch"])
@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_the_gradient_is_that_of_the_score(region, autodiff):
    xp = pytest.importorskip("torch") if autodiff else np

    def f(x):
        x = x.reshape(len(x), -1)
        u = abs(xp.sin(x[:, :3] + x[:, 1:2])) / 3 + 0.1
        return u[:, None] * xp.eye(3) + u[:, :, None] * u[:, None]

    bound = gcb.CurvatureBound(f, region, SPD3, vectorized=True, autodiff=autodiff)
    # The others lie on a corner of the region, or have no length.
    assert share_of_right_gradients(bound, [0.4, 1.5], 40) >= 0.8


@pytest.mark.parametrize("autodiff", [None, "torch"])
@pytest.mark.parametrize("radius", [0.05, 9.0], ids=["cut", "whole"])
def test_a_hull_is_linearised_in_the_weights_of_both_ends(radius, autodiff):
    xp, rng = pytest.importorskip("torch") if autodiff else np, np.random.default_rng(1)
    region = SPD3.hull(SPD3.ball(np.eye(3), 1).sample(5, rng=0))
    bound = gcb.CurvatureBound(
        lambda x: xp.sin(x[:, 0] + x[:, 1]), region, E3, vectorized=True, autodiff=autodiff
    )
    objective = objective_of(bound, [radius])
    layout, task = objective.layout, np.zeros(1, int)
    start, end = np.array([[[0.5, 0.3, 0.2, 0, 0]], [[0.1, 0, 0.2, 0.7, 0]]])
    chord = layout.from_ends(start, end, np.array([0.3]), np.empty((1, 0), int), task)

    def linearised(chord):
        slots = np.ones((1, 5), dtype=bool)
        scored = Gradients(objective, rng)(chord, slots=slots, with_stretch=True)
        return linearisations(scored, objective.centring)[0], scored.score[0]

    here, score = linearised(chord)
    # Every weight moves, those at 0 too, and so do t and the place of the window.
    move = np.r_[(rng.dirichlet(np.ones(5), 2) - np.r_[start, end]).ravel(), 0.7, -0.4, 0]
    there, new_score = linearised(candidates_at(layout, here.variables + 1e-5 * move[None], chord))
    step = there.variables - here.variables
    assert here.gradient @ step == pytest.approx(new_score - score, rel=2e-3)
    assert here.stretch @ step == pytest.approx(here.slack - there.slack, rel=2e-3, abs=1e-9)


def test_an_ascent_on_a_hull_lengthens_and_turns_a_short_chord():
    hull = gcb.Euclidean(2).hull([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    bound = gcb.CurvatureBound.of_derivative(
        lambda x: np.array([x[0] ** 3, 0]), hull, order=1, jac=lambda x: np.diag([3 * x[0] ** 2, 0])
    )
    objective = objective_of(bound, [0.5])
    layout, records = objective.layout, objective.records
    start, end = np.array([[[0.26, 0.25, 0.24, 0.25]], [[0.24, 0.25, 0.26, 0.25]]])
    chord = layout.from_ends(start, end, np.array([0.3]), np.empty((1, 0), int), np.zeros(1, int))
    chord.numbers[:, layout.direction] = 0.7
    gradients = Gradients(objective, np.random.default_rng(0))
    used = objective.budget.portion(0.003)
    ascend_on_hull(objective, gradients, chord, records, used, 1e-6, thorough=False)
    assert np.exp(records.score[0]) == pytest.approx(3 * 0.5**2, rel=1e-4)


def test_a_hulls_variables_end_with_the_direction():
    layout = CandidateLayout(E3.hull(np.eye(3)), np.ones(1), direction_size=2)
    start, end = np.eye(3)[:2, None]
    chord = layout.from_ends(start, end, np.array([0.5]), np.empty((1, 0), int), np.zeros(1, int))
    found = candidates_at(layout, np.c_[start, end, 0, 0.5, 0, 0.6, 0.8], chord)
    assert layout.chords(found)[0].direction.tolist() == [[0.6, 0.8]]


def test_a_full_working_set_still_takes_the_points_that_promise_most():
    weights, gains = np.zeros((2, 2, 300))
    weights[:, :200] = 1 / 200
    gains[0, [150, 199, 250, 251]] = 1, -1, 1, -1  # the last is idle, so it cannot fall
    working = _working_set(weights, gains, 1.0)
    assert working[[150, 199, 250, 251]].tolist() == [True, True, True, False]
    assert working.sum() < 100


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_gradient_of_a_derivatives_curvature(order):
    torch = pytest.importorskip("torch")
    root = np.eye(3) + np.random.default_rng(0).normal(size=(3, 3)) / 4
    region, W = gcb.Euclidean(3, B=root @ root.T).ball(np.zeros(3), 1), torch.tensor(root)
    bound = gcb.CurvatureBound.of_derivative(
        lambda x: W @ torch.sin(W @ x + 1), region, order=order, autodiff="torch"
    )
    assert bound._measure().differentiable
    assert share_of_right_gradients(bound, [0.7], 4) == 1


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_coordinates_are_fitted_to_the_ends_of_a_start(region):
    layout, rng = CandidateLayout(region, np.array([99.0]), 0), np.random.default_rng(0)
    ends = region.sample(6, rng).reshape(2, 3, *region.space.point_shape)
    at = Geodesics.joining(region.space, ends, np.full(3, 0.3), np.empty((3, 0)), np.zeros(3, int))
    found = layout.geodesics(candidates_for(layout, at, rng))
    misses = region.space.dist(ends, np.array([found.x, found.y]))
    assert misses.max() < (1e-7 if region._data is None else 0.02)
    np.testing.assert_allclose(found.t, 0.3)


def test_steps_turn_along_a_kink_that_the_gradient_keeps_crossing():
    dilation = Dilation(1, 2)
    for k in range(10):
        step = dilation(np.array([[(-1) ** k, 0.1]]))
    assert step[0, 1] > 10 * abs(step[0, 0])
