"""The parts that carry a search with gradients over a rugged map."""

import numpy as np
import pytest

import metricgcb as gcb
from metricgcb.curvature.search._candidates import CandidateLayout, Candidates
from metricgcb.curvature.search._objective import Objective
from metricgcb.curvature.search.gradients._annealing import Annealer, Schedule
from metricgcb.curvature.search.gradients._dilation import Dilation
from metricgcb.curvature.search.gradients._span import Span
from metricgcb.curvature.search.gradients._summits import Summits


def test_steps_turn_along_a_kink_that_the_gradient_keeps_crossing():
    dilation = Dilation(1, 2)
    for k in range(10):
        step, noise = dilation(np.array([[(-1) ** k, 0.1]]), np.ones((1, 2)))
    assert step[0, 1] > 10 * abs(step[0, 0])
    assert noise[0, 1] > 10 * abs(noise[0, 0])


def test_noise_fills_the_directions_seen_however_unevenly_and_hardly_any_other():
    rng = np.random.default_rng(0)
    span, gradients = Span(500, rng), np.zeros((40, 500))
    assert 0.9 < np.linalg.norm(span.noise(1)) < 1.1  # before anything is known
    gradients[:, :3] = rng.normal(size=(40, 3)) * [1, 1, 0.1]
    span.learn(gradients)
    shares = (span.noise(400) ** 2).mean(axis=0)
    assert shares[:3].min() > 0.2
    assert shares[3:].sum() < 0.1


def test_a_summit_counts_once_and_gives_way_as_it_is_tried():
    layout = CandidateLayout(gcb.Euclidean(2).box(-1, 1), np.array([0.1]), 0)
    best, reversed_nearby = [0, 0, 0.1, 0, 0, 0], [0.05, 0, -0.1, 0, 0, 0]
    along_its_ridge, elsewhere = [0, 0.9, 0.1, 0, 0, 0], [0.9, 0, 0.1, 0, 0, 0]
    numbers = np.array([elsewhere, reversed_nearby, best, along_its_ridge])
    found = Candidates(numbers, np.empty((4, 0), dtype=int), np.zeros(4, dtype=int))
    summits = Summits(layout, found, most=4)
    summits.add(found, np.array([-0.05, -0.01, 0, -1e-5]))
    np.testing.assert_allclose(summits.highest(4).numbers, [best, elsewhere], atol=1e-12)

    is_best = summits.next_starts(40).numbers[:, 0] < 0.5
    assert is_best[:4].all()
    assert 25 < is_best.sum() < 38


def test_a_long_geodesic_keeps_a_summit_near_the_boundary_only_if_it_is_trimmed():
    pytest.importorskip("torch")

    def f(x):  # the slope jumps by 2 near the rim, and by 1.6 through the middle
        return (x[:, 0] - 0.9).abs() + 0.8 * x[:, 0].abs()

    region = gcb.Euclidean(3).ball(np.zeros(3), 1)
    bound = gcb.CurvatureBound(f, region, gcb.RealLine(), vectorized=True, autodiff="torch")
    layout = CandidateLayout(region, np.array([0.05]), 0)
    objective = Objective(bound._measure(), layout, lambda: None)
    objective.limit = 10_000
    numbers = np.tile([0.9, 0, 0, 0.05, 0, 0, 0, 0], (16, 1))
    starts = Candidates(numbers, np.empty((16, 0), dtype=int), np.zeros(16, dtype=int))
    schedule = Schedule(np.full(16, 1.5), np.arange(16) < 8, np.full(16, 0.4), 0.01, 60)
    _, log_value = Annealer(objective, Span(3, np.random.default_rng(0)))(starts, schedule)
    trimmed, slid = np.median(np.exp(log_value).reshape(2, 8), axis=1)
    assert trimmed == pytest.approx(2 * 0.05, rel=0.01)
    assert slid == pytest.approx(1.6 * 0.05, rel=0.01)
