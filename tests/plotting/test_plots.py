import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import metricgcb as gcb
from metricgcb import convex

R, PLANE = gcb.RealLine(), gcb.Euclidean(2)


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    ax.figure.draw_without_rendering()
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()


def curve_of(f):
    return gcb.CurvatureBound(f, R.box(-1, 1), R).estimate([1, 0.1], max_evals=2000, rng=0)


def test_curve(ax):
    curve = curve_of(np.square)
    assert curve.plot(ax) is ax
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(drawn(ax, "lower bound on κ, slope 2.00"), [[0.1, 0.01], [1, 1]])
    np.testing.assert_allclose(drawn(ax, "fitted"), [[0.1, 0.01], [1, 1]])
    assert ax.get_ylim()[0] > 1e-3


def test_noise_is_drawn_where_it_nears_the_values(ax):
    witnesses = tuple(gcb.Witness(0.0, 1.0, 0.5, v, noise) for v, noise in [(1, 0.1), (4, 0.2)])
    gcb.CurvatureCurve(np.array([1.0, 2]), witnesses, np.ones(2, bool), 6, False, 2.0).plot(ax)
    assert drawn(ax, "noise").tolist() == [[1, 0.1], [2, 0.2]]


@pytest.mark.parametrize("f", [np.negative, np.zeros_like])
def test_a_curve_of_zeros_says_so_on_new_axes(f):
    ax = curve_of(f).plot(label="flat")
    assert len(drawn(ax, "flat: 0 within rounding")) == 0
    plt.close(ax.figure)


def test_witness_in_the_plane(ax):
    bound = gcb.CurvatureBound(lambda s: [s, s * s], R.box(-1, 1), PLANE)
    bound.plot_witness(gcb.Witness(-1.0, 1.0, 0.5, 4.0, 0.0), ax)
    image = drawn(ax, "image")
    np.testing.assert_allclose(image[:, 1], image[:, 0] ** 2)
    np.testing.assert_allclose(drawn(ax, "geodesic")[:, 1], 1)
    np.testing.assert_allclose(drawn(ax, "deviation"), [[0, 0], [0, 1]], atol=1e-15)


def test_witness_on_the_hyperboloid_is_drawn_in_the_disk(ax):
    def circle(s):
        return [np.cosh(1), np.sinh(1) * np.cos(s), np.sinh(1) * np.sin(s)]

    bound = gcb.CurvatureBound(circle, R.box(0, 2), gcb.Hyperbolic(2))
    bound.plot_witness(bound.pointwise(0, 2), ax)
    np.testing.assert_allclose(np.hypot(*drawn(ax, "image").T), np.tanh(0.5))


def test_witness_on_a_line_is_a_graph(ax):
    bound = gcb.CurvatureBound(np.exp, R.box(0, 1), R)
    bound.plot_witness(bound.pointwise(0, 1), ax)
    t, value = drawn(ax, "image").T
    np.testing.assert_allclose(value, np.exp(t))


def test_witness_in_three_dimensions_is_refused(ax):
    bound = gcb.CurvatureBound(np.sin, gcb.Euclidean(3).box(0, 1), gcb.Euclidean(3))
    with pytest.raises(ValueError, match="cannot be drawn"):
        bound.plot_witness(bound.pointwise([0, 0, 0], [1, 1, 1]), ax)


def test_history(ax):
    result = gcb.solve(np.arctan, [3.0, -2.0], psi=convex.Box(-5, 5), newton_steps=False)
    assert result.plot(ax) is ax
    for label, column in [("residual", "residual"), ("certificate", "gap"), ("M", "M")]:
        assert drawn(ax, label)[0].tolist() == [1, result.history[column][0]]


def test_history_of_a_run_that_starts_at_the_solution(ax):
    gcb.solve(np.arctan, [0.0]).plot(ax).figure.draw_without_rendering()
    assert ax.get_title() == "converged: residual 0"
