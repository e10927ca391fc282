import pickle

import numpy as np
import pytest

import metricgcb as gcb

R = gcb.RealLine()


def curve_of(f, radii=None):
    bound = gcb.CurvatureBound(f, R.box(-2, 2), R, vectorized=True)
    return bound.estimate(radii, max_evals=20_000, rng=0)


def test_interpolates_on_log_axes_and_extends_by_lower_bounds():
    curve = curve_of(np.abs, [1, 0.1])
    np.testing.assert_allclose(curve([0, 0.01, 0.1, 0.4, 1, 3]), [0, 2e-3, 0.2, 0.8, 2, 2], 1e-5)
    assert np.ndim(curve(0.5)) == 0
    with pytest.raises(ValueError, match="r must"):
        curve(-1)


def test_a_curve_of_one_radius_or_of_zeros_can_be_called():
    assert curve_of(np.square, [1])([0.5, 1, 2]) == pytest.approx([0.25, 1, 1])
    assert curve_of(np.negative, [0.1, 1])([0.01, 0.5, 1]).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("f", "coefficient", "nu"),
    [(np.abs, 2, 0), (lambda x: np.abs(x) ** 1.5, 2**0.5, 0.5), (np.sin, 0.5, 1)],
)
def test_holder_fit(f, coefficient, nu):
    fit = curve_of(f).holder_fit()
    assert (fit.coefficient, fit.nu) == pytest.approx((coefficient, nu), abs=5e-3)


def test_nothing_to_fit():
    with pytest.raises(ValueError, match="two or more radii"):
        curve_of(np.negative).holder_fit()


@pytest.mark.parametrize(("f", "keeps_its_map"), [(np.sin, True), (lambda x: x**2, False)])
def test_pickles_with_or_without_its_map(f, keeps_its_map):
    curve = curve_of(f, [0.1, 1])
    copy = pickle.loads(pickle.dumps(curve))
    assert str(copy) == str(curve)
    assert copy.witnesses[0].x == curve.witnesses[0].x
    assert (copy.bound is not None) == keeps_its_map


def test_prints_a_row_for_each_radius():
    curve = curve_of(np.square, [0.5, 1])
    title, _, *rows = str(curve).splitlines()
    assert title.startswith("Lower bounds")
    assert [row.split()[:2] for row in rows] == [["0.5", "0.25"], ["1", "1"]]
    assert "kappa &gt;=" in curve._repr_html_()


def test_a_witness_prints_its_value_and_place():
    text = str(gcb.Witness(np.zeros(2), np.ones(2), 1 - 1e-7, 4.0, 1e-9))
    assert text.splitlines() == [
        "Witness of 4 (noise 1e-09) at",
        "  x = [0. 0.]",
        "  y = [1. 1.]",
        "  t = 0.9999999",
    ]
