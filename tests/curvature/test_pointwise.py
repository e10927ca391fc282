import numpy as np
import pytest

import metricgcb as gcb

R = gcb.RealLine()


@pytest.mark.parametrize(
    ("f", "value", "t"),
    [
        (np.exp, 1, 1),
        (lambda x: np.exp(1 - x), 1, 0),
        (lambda x: np.abs(x - 0.3217), 2, 0.3217),
        (lambda x: np.sin(np.pi * x), 4, 0.5),
        (lambda x: np.abs(x - 1e-4), 2, 1e-4),
    ],
)
def test_finds_the_supremum_inside_on_a_kink_or_at_an_end(f, value, t):
    witness = gcb.CurvatureBound(f, R.box(0, 1), R).pointwise(0, 1)
    assert witness.value == pytest.approx(value, rel=1e-6)
    assert witness.t == pytest.approx(t, abs=1e-5)
    assert 0 < witness.t < 1
    replayed = abs(f(witness.t) - f(0) - witness.t * (f(1) - f(0))) / witness.t / (1 - witness.t)
    assert replayed == pytest.approx(float(witness), abs=witness.noise)


def test_a_point_against_itself_is_zero():
    assert gcb.CurvatureBound(np.exp, R.box(0, 1), R).pointwise(0.5, 0.5).value == 0


def test_refuses_points_outside_the_domain_without_calling_f():
    plane, spd = gcb.Euclidean(2), gcb.SPD(2)
    for region, inside, outside in [
        (R.box(0, 1), 0.5, 1.1),
        (plane.hull([[0, 0], [1, 0], [0, 1]]), [0, 0], [0.6, 0.6]),
        (spd.hull([np.eye(2), 2 * np.eye(2)]), np.eye(2), 9 * np.eye(2)),
    ]:
        with pytest.raises(ValueError, match=r"^y lies outside"):
            gcb.CurvatureBound(pytest.fail, region, R).pointwise(inside, outside)
