import dataclasses
import functools
import pickle

import numpy as np
import pytest

import metricgcb as gcb

LINE = gcb.RealLine()


def latitude_circle(s):
    return np.stack([np.cos(0.1) * np.cos(s), np.cos(0.1) * np.sin(s), 0 * s + np.sin(0.1)], -1)


def spike(x):
    return np.maximum(1e-5 - np.abs(x - 0.3137), 0)


@functools.cache
def estimate(f, codomain=LINE, radii=(3, 0.2, 1.5)):
    bound = gcb.CurvatureBound(f, LINE.box(0, 3), codomain, vectorized=True)
    return bound.estimate(radii, max_evals=20_000, rng=0)


def with_witness(curve, i, **changes):
    witnesses = list(curve.witnesses)
    witnesses[i] = dataclasses.replace(witnesses[i], **changes)
    return dataclasses.replace(curve, witnesses=tuple(witnesses))


@pytest.mark.parametrize("f", [np.square, np.sin, np.exp, np.negative])
def test_the_law_holds_with_equality_with_room_and_at_zero(f):
    report = gcb.check_growth(estimate(f, radii=(3, 0.2, 1.5, 50)))
    assert report.passed
    assert not report.notes
    assert "no violation found" in str(report)


def test_the_law_fails_on_the_sphere():
    curve = estimate(latitude_circle, gcb.Sphere(2))
    report = pickle.loads(pickle.dumps(gcb.check_growth(curve)))
    assert not report.passed
    assert (report.witness.r, report.witness.beta) == (3, 0.5)
    assert report.violation == pytest.approx(curve.values[0] / 4 - curve.values[2], rel=1e-3)
    assert report.witness.replay() == pytest.approx(report.violation, rel=1e-3)
    assert "check_busemann" in str(report)
    assert not gcb.check_growth(dataclasses.replace(curve, bound=None)).passed


@pytest.mark.parametrize("f", [np.square, np.exp])
def test_a_search_that_fell_short_is_no_disproof(f):
    report = gcb.check_growth(with_witness(estimate(f), 1, value=1e-4, noise=1e-15))
    assert report.passed
    assert "The search fell short, not the law" in report.notes[0]


def test_a_feature_that_only_the_longer_witness_met_is_followed():
    t = 0.3137 / 3
    met = {"x": 0.0, "y": 3.0, "t": t, "value": 1e-5 / (t * (1 - t)), "noise": 1e-18}
    curve = with_witness(estimate(spike, radii=(3, 0.2)), 0, **met)
    report = gcb.check_growth(with_witness(curve, 1, value=0.0, noise=1e-18))
    assert report.passed
    assert "fell short" in report.notes[0]


def test_a_shortfall_in_the_curvature_of_a_second_derivative():
    bound = gcb.CurvatureBound.of_derivative(
        lambda x: x**4,
        gcb.Euclidean(1).box(-1, 1),
        order=2,
        jac=lambda x: np.diag(4 * x**3),
        derivatives=[lambda x, h: np.diag(12 * x**2 * h)],
    )
    curve = bound.estimate([1.5, 2], max_evals=600, rng=0)
    report = gcb.check_growth(with_witness(curve, 0, value=0.1, noise=1e-15))
    assert report.passed
    assert "attains 27" in report.notes[0]


def test_without_the_map_only_a_converged_search_counts():
    short = with_witness(estimate(np.square), 1, value=1e-4, noise=1e-15)
    for converged in (True, False):
        curve = dataclasses.replace(short, bound=None, converged=np.full(3, converged))
        report = gcb.check_growth(curve)
        assert report.passed != converged
        assert "not there to re-measure" in report.notes[0]


def test_bad_arguments():
    with pytest.raises(ValueError, match="one radius"):
        gcb.check_growth(estimate(np.square, radii=(1,)))
    with pytest.raises(TypeError, match="estimate"):
        gcb.check_growth([1, 2])


def short_by(share, noise):
    """A converged curve of x² without its map, whose value at r = 1.5 is too low by `share`."""
    curve = estimate(np.square)
    curve = with_witness(curve, 2, value=(1 - share) * curve.values[0] / 4, noise=noise)
    return dataclasses.replace(curve, bound=None, converged=np.full(3, True))


def test_a_shortfall_counts_from_one_percent():
    assert not gcb.check_growth(short_by(0.01, noise=1e-15)).passed
    assert gcb.check_growth(short_by(0.001, noise=1e-15)).passed


def test_noise_excuses_a_shortfall_of_its_own_size_and_not_one_ten_times_that():
    # The law asks for 2.25 there, so the value is short by 0.225.
    assert gcb.check_growth(short_by(0.1, noise=0.225)).passed
    assert not gcb.check_growth(short_by(0.1, noise=0.0225)).passed
