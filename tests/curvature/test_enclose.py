import pickle
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import metricgcb as gcb
from metricgcb.curvature import _enclose
from metricgcb.curvature._enclose import map_of
from metricgcb.curvature.enclosure import _boxes, _proof
from metricgcb.curvature.enclosure._constants import objectives
from metricgcb.curvature.enclosure._geodesics import GeodesicProgram, WithinRadius
from metricgcb.curvature.enclosure._traced import TracedMap

R = gcb.RealLine()
UNIT, SHORT = R.box(-1, 1), R.box(0, 1)


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    """The search is tested elsewhere, and here it would take most of the time."""
    estimate = gcb.CurvatureBound.estimate

    def short(self, radii, max_evals=None, **options):
        return estimate(self, radii, max_evals=max_evals or 1500 * len(radii), **options)

    monkeypatch.setattr(gcb.CurvatureBound, "estimate", short)
    monkeypatch.setattr(_proof, "_WORK_ON_LAWS", 10**7)


def enclose(f, region, codomain, radii, rtol=0.01, **options):
    bound = gcb.CurvatureBound(f, region, codomain, vectorized=True)
    return bound.enclose(radii, rtol, max_time=60, rng=0, **options)


def ball(n, **norm):
    return (gcb.Normed if "ord" in norm else gcb.Euclidean)(n, **norm).ball(np.zeros(n), 1)


def horocycle(s):
    return np.stack([1 + s**2 / 2, s, s**2 / 2], axis=-1)


def horocycle_kappa(r):
    chord = 2 * np.arcsinh(r / 2)
    return np.hypot(chord - r, 2 * np.sqrt(chord * r) * np.sin(np.arctan(r / 2) / 2))


def shear(s):
    """A horocycle of the matrices of determinant 1, which are a plane of curvature -1/2."""
    return np.stack([1 + s**2, s, s, np.ones_like(s)], axis=-1).reshape(-1, 2, 2)


def squares(x):
    return np.sum(x * x, axis=-1)


def log_cosh(scale):
    return lambda r: 4 * np.log(np.cosh(r / scale))


KNOWN = {
    "sine": (np.sin, R.box(-4, 4), R, lambda r: 8 * np.sin(r / 4) ** 2, 0.01),
    "Hölder": (lambda x: abs(x) ** 1.5, R.box(-1, 2), R, lambda r: 2**0.5 * r**1.5, 0.01),
    "Hölder in the plane": (
        lambda x: np.sum(abs(x) ** 1.5, axis=-1),
        ball(2),
        R,
        lambda r: 2**0.75 * r**1.5,
        0.1,
    ),
    "three ramps": (
        lambda x: np.maximum(x - 0.1, 0) @ [1, 1, -1],
        ball(3),
        R,
        lambda r: 2**0.5 * r,
        0.2,
    ),
    "log-sum-exp, shifted by its maximum": (
        lambda x: (m := x.max(-1)) + np.log(np.exp(x - m[:, None]).sum(-1)),
        ball(2),
        R,
        log_cosh(8**0.5),
        0.03,
    ),
    "cone": (lambda x: np.linalg.norm(x - 0.01, axis=-1), ball(20), R, lambda r: 2 * r, 0.01),
    "quadratic": (lambda x: x**2 @ np.r_[3, -np.ones(11)], ball(12), R, lambda r: 3 * r**2, 0.01),
    "weighted": (squares, ball(3, B=np.diag([0.1, 1, 9])), R, lambda r: 10 * r**2, 0.01),
    "max-norm": (squares, ball(3, ord=np.inf), R, lambda r: 3 * r**2, 0.01),
    "orthant": (
        lambda x: x.sum(-1, keepdims=True),
        gcb.PositiveOrthant(2).ball([1, 1], 0.6),
        gcb.PositiveOrthant(1),
        log_cosh(8**0.5),
        0.05,
    ),
    "into hyperbolic space": (horocycle, SHORT, gcb.Hyperbolic(2), horocycle_kappa, 0.01),
    "into the half-plane": (
        lambda s: np.stack([s, np.ones_like(s)], axis=-1),
        SHORT,
        gcb.Hyperbolic(2, "half-space"),
        horocycle_kappa,
        0.01,
    ),
    "into SPD": (shear, SHORT, gcb.SPD(2), lambda r: 2**0.5 * horocycle_kappa(r), 0.01),
    "from hyperbolic space": (
        lambda x: np.log(x[:, -1]),
        gcb.Hyperbolic(2, "half-space").ball([0, 1], 0.6),
        R,
        log_cosh(2),
        0.1,
    ),
    "from SPD": (
        lambda X: np.log(X[:, 0, 0]),
        gcb.SPD(2).ball(np.eye(2), 0.6),
        R,
        log_cosh(8**0.5),
        0.5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_curvatures_are_enclosed_tightly(name, monkeypatch):
    f, region, codomain, kappa, rtol = KNOWN[name]
    radii = np.array([1.0, 0.05])
    # A short search may fall short of κ, and the proof would then work in vain.
    monkeypatch.setattr(_enclose, "goals", lambda *_: kappa(radii) * (1 + rtol))
    enclosure = enclose(f, region, codomain, radii, rtol)
    assert enclosure.stopped == "finished"
    assert np.all(enclosure.lower <= kappa(radii) * (1 + 1e-6))
    assert np.all(kappa(radii) <= enclosure.upper)
    assert np.all(enclosure.upper <= kappa(radii) * (1 + rtol))
    others = np.geomspace(1e-3, 1, 20)
    assert np.all(kappa(others) * (1 - 1e-7) <= enclosure.upper_at(others))


@pytest.mark.parametrize(
    "kink",
    [
        np.abs,
        lambda x: np.maximum(2 * x, 0),
        lambda x: np.clip(2 * x, 0, 9),
        lambda x: np.where(x < 0, -x, x),
        lambda x: np.sqrt(x * x),
        lambda x: np.sign(x) * x,
        lambda x: 3 * np.maximum(x, 0) + np.minimum(x, 0),
    ],
)
def test_a_kink_is_bounded_by_its_slopes(kink):
    enclosure = enclose(lambda x: kink(x - 0.3), UNIT, R, [1e-3, 0.5])
    assert np.all(enclosure.upper >= [2e-3, 1])
    assert_allclose(enclosure.upper, [2e-3, 1], rtol=0.01)
    assert enclosure.quadratic == np.inf


@pytest.mark.parametrize(
    ("region", "f"),
    [
        (R.box(0, 1), lambda x: np.exp(9 * x)),
        (R.ball(0.5, 0.5), lambda x: np.exp(9 - 9 * x)),
        (gcb.Euclidean(2).ball([0, 0], 1), lambda x: np.exp(9 * (x @ [0.6, 0.8]))),
        (gcb.Euclidean(2).hull([[1, 0], [0, 0], [0, 1]]), lambda x: np.exp(9 * x[:, 0])),
    ],
)
def test_curvature_at_the_edge_of_the_region_is_enclosed(region, f):
    radii = np.array([1e-3, 0.2])
    exact = np.exp(9) * (np.expm1(-9 * radii) + 9 * radii)
    enclosure = enclose(f, region, R, radii, rtol=0.3)
    assert np.all(exact <= enclosure.upper)
    assert np.all(enclosure.upper <= 1.31 * exact)
    assert enclosure.quadratic >= 81 * np.exp(9) / 2


def test_a_spike_that_the_search_misses_is_enclosed_and_witnessed():
    def f(x):
        return x**2 + 1e-6 * np.exp(-(((x - 0.31234) / 1e-8) ** 2))

    bound = gcb.CurvatureBound(f, UNIT, R, vectorized=True)
    assert bound.estimate([0.5], rng=0).values[0] < 0.26
    enclosure = bound.enclose([0.5], rtol=0.05, rng=0)
    steepest = 0.5 * 100 * np.sqrt(2 / np.e)  # as t → 0, the length times the slope at the end
    assert steepest - 0.25 <= enclosure.upper[0] <= 1.06 * steepest
    assert enclosure.converged[0]
    w = enclosure.witnesses[0]
    z = w.x + w.t * (w.y - w.x)
    assert abs(w.y - w.x) <= 0.5
    replayed = abs(f(z) - (1 - w.t) * f(w.x) - w.t * f(w.y)) / (w.t * (1 - w.t))
    assert replayed == pytest.approx(w.value, rel=1e-3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.where(x > 0.3, x + 1e-30, x),
        lambda x: np.where(x == 0.3, 1, 0),
        lambda x: np.sqrt(x + 1),
    ],
)
def test_nothing_is_claimed_at_a_jump_or_an_infinite_slope(f):
    enclosure = enclose(f, UNIT, R, [0.1, 1])
    assert list(enclosure.upper) == [np.inf] * 2
    assert enclosure.stopped == "finished"
    assert "nothing can be proved" in str(enclosure)
    assert gcb.IntegralSmoothing(enclosure)(1e-9) == np.inf


def test_a_map_that_keeps_geodesics_is_proved_to():
    orthant = gcb.PositiveOrthant(2)
    A = np.array([[0.3, 1], [2, -0.7]])
    enclosure = enclose(lambda x: np.exp(np.log(x) @ A), orthant.box(0.5, 2), orthant, [0.1, 1])
    assert list(enclosure.upper) == [0, 0]
    assert enclosure.converged.all()
    assert gcb.IntegralSmoothing(enclosure)(3.0) == 0


def test_a_network_in_high_dimension_gets_a_close_bound():
    rng = np.random.default_rng(0)
    W, out = rng.normal(size=(70, 6)) / 8, rng.normal(size=(6, 2))
    enclosure = enclose(lambda x: np.tanh(x @ W) @ out, ball(70), gcb.Euclidean(2), [1e-3])
    all_at_their_peak = 0.77 / 2 * np.linalg.norm(W * np.linalg.norm(out, axis=1) ** 0.5, 2) ** 2
    assert 0 < enclosure.lower[0] < enclosure.upper[0] < 1.01e-6 * all_at_their_peak


@pytest.mark.parametrize("weight", [1, 1.001])
def test_a_maximum_is_dropped_only_if_it_makes_no_difference(weight):
    def f(x):
        m = x.max(-1, keepdims=True)
        return np.exp(x - weight * m) / np.exp(x - m).sum(-1, keepdims=True)

    space = gcb.Euclidean(3)
    bound = gcb.CurvatureBound(f, space.box(799.9, 800.1), space, vectorized=True)
    with np.errstate(all="ignore"):
        proof = _proof.Proof(TracedMap(map_of(bound), np.random.default_rng(0)), np.ones(1), 0.1)
        proof.begin(0)
    assert (proof.law(2) < 1) if weight == 1 else (proof.law(2) == np.inf)


def test_the_pivots_of_a_congruence_are_proved_to_be_positive():
    A, space = np.array([[1.0, 0.5, 0], [0, 2, -1], [0.3, 0, 1]]), gcb.SPD(3)
    bound = gcb.CurvatureBound(lambda X: A @ X @ A.T, space.ball(np.eye(3), 0.8), space)
    with np.errstate(all="ignore"):
        traced = TracedMap(map_of(bound), np.random.default_rng(0))
        proof = _proof.Proof(traced, np.ones(1), 0.1)
        proof.begin(0)
        assert proof.upper() == np.inf
        proof.rule_out_poles()
        assert proof.upper() < np.inf
    pivots = traced.codomain.pivots(traced.at(traced.domain.point(traced.coordinates)))
    whole = traced.coordinates, traced.domain.lo[None], traced.domain.hi[None]
    lo, hi = np.stack([pivot for pivot, _ in pivots]).ends(*whole)
    values = np.diagonal(np.linalg.cholesky(bound.f(bound.domain.sample(3000, 0))), 0, 1, 2) ** 2
    assert np.all((lo > 0) & (lo <= values) & (values <= hi))


def test_a_curve_into_larger_matrices_keeps_the_tail_of_its_logarithm():
    bound = gcb.CurvatureBound(
        lambda s: np.diag(np.exp(4 * s * s * np.eye(3)[0])), SHORT, gcb.SPD(3)
    )
    with np.errstate(all="ignore"):
        formulas = GeodesicProgram(
            TracedMap(map_of(bound), np.random.default_rng(0)), 0.01, centred=False
        )
        whole_curve = np.array([[0.01, 0.99, 0.01]])
        (found,) = WithinRadius(formulas, 1.0).bounds(whole_curve, whole_curve)
    assert 1 <= found / (4 * 0.99**2) <= 1.2


def test_the_tip_of_a_cone_has_the_slope_of_its_sides():
    bound = gcb.CurvatureBound(np.linalg.norm, ball(3), R)
    with np.errstate(all="ignore"):
        traced = TracedMap(map_of(bound), np.random.default_rng(0))
        boxes = _boxes.Boxes(objectives(traced, 1)[1](traced, 1, 0.01), _boxes.Memory(2**22))
        while boxes.is_open(1.2):
            boxes.step(1.2)
    assert 1 <= boxes.upper <= 1.2  # entry by entry, it is √3


def test_a_sum_over_a_ball_is_known_better_than_over_its_bounding_box():
    w = np.ones(80) / np.sqrt(80)
    enclosure = enclose(lambda x: np.log(1.5 + x @ w), ball(80), R, [1e-3])
    assert enclosure.quadratic == pytest.approx(2, rel=0.01)
    assert enclosure.quadratic >= 2


def test_a_map_of_single_points_is_called_once_on_intervals():
    kinds = []

    def f(x):
        kinds.append(type(x) is np.ndarray)
        x[0] *= 2
        return np.stack([x[0] * x[1], 1.0])

    plane = gcb.Euclidean(2)
    enclosure = gcb.CurvatureBound(f, plane.box(-1, 1), plane).enclose([0.5], rng=0)
    assert 0.25 <= enclosure.upper[0] <= 0.2525
    assert kinds.count(False) == 1


@pytest.mark.parametrize("B", [None, [[4.0, 0], [0, 9.0]]])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_curvature_of_a_derivative(order, B):
    bound = gcb.CurvatureBound.of_derivative(
        lambda x: x**4,
        gcb.Euclidean(2, B).box(0, 1),
        order=order,
        jac=lambda x: np.diag(4 * x**3),
        derivatives=[lambda x, h: np.diag(12 * x**2 * h)],
    )
    enclosure = bound.enclose([1e-3], rtol=0.05, rng=0)
    exact = [12, 24, 24][order] / 2 / (1 if B is None else 2 ** (order + 3))
    assert exact <= enclosure.quadratic
    assert 0.998e-6 * exact <= enclosure.upper[0] <= 1.06e-6 * exact
    assert gcb.IntegralSmoothing(enclosure).q == order


def stopped_at(step, error, monkeypatch):
    real, count = _boxes.Boxes._keep, iter(range(10**6))

    def keep(*arguments):
        if next(count) == step:
            raise error
        real(*arguments)

    monkeypatch.setattr(_boxes.Boxes, "_keep", keep)
    return enclose(np.sin, R.box(-4, 4), R, [3.0], rtol=1e-9)


def test_ctrl_c_in_the_middle_of_a_step_leaves_a_valid_bound(monkeypatch):
    enclosure = stopped_at(6, KeyboardInterrupt, monkeypatch)
    assert enclosure.interrupted
    assert 8 * np.sin(0.75) ** 2 <= enclosure.upper[0] <= 4.51
    assert "no, interrupted" in str(enclosure)


@pytest.mark.parametrize("seconds", [1e-9, 0.2])
def test_a_time_limit_leaves_a_valid_bound(seconds):
    bound = gcb.CurvatureBound(np.sin, R.box(-4, 4), R, vectorized=True)
    enclosure = bound.enclose([3.0], rtol=1e-14, max_time=seconds, rng=0)
    assert enclosure.stopped == "max_time"
    assert enclosure.lower[0] <= 8 * np.sin(0.75) ** 2 * (1 + 1e-9)
    assert 8 * np.sin(0.75) ** 2 <= enclosure.upper[0]
    assert "time ran out" in str(enclosure)


def test_full_memory_leaves_a_valid_bound(monkeypatch):
    searches, totals, real = set(), [], _boxes.Boxes._keep

    def keep(self, *new):
        real(self, *new)
        searches.add(self)
        totals.append(sum(x._boxes[1:].nbytes + x._bounds[1:].nbytes for x in searches))

    monkeypatch.setattr(_proof, "MEMORY", 3000)
    monkeypatch.setattr(_boxes.Boxes, "_keep", keep)
    enclosure = enclose(np.sin, R.box(-4, 4), R, [3.0], rtol=1e-12)
    assert 2000 < max(totals) <= 3000
    assert not enclosure.converged[0]
    assert 8 * np.sin(0.75) ** 2 <= enclosure.upper[0] <= 4.51


def test_the_result_prints_outward_pickles_and_repeats(capsys):
    enclosure = enclose(lambda x: x**2 / 3, UNIT, R, [1, 5], progress=True)
    assert "enclosure" in capsys.readouterr().err
    assert str(enclosure).splitlines()[2].split() == ["1", "0.333333", "0.333334", "1.001", "yes"]
    assert_allclose(enclosure.upper_at([0, 0.5, 2, np.inf]), [0, 1 / 12, 4 / 3, 4 / 3])
    assert str(pickle.loads(pickle.dumps(enclosure))) == str(enclosure)
    again = enclose(lambda x: x**2 / 3, UNIT, R, [1, 5])
    assert_array_equal([again.lower, again.upper], [enclosure.lower, enclosure.upper])


@pytest.mark.parametrize("f", [np.square, np.sign, np.positive])
def test_the_plot_shows_the_band(f):
    from matplotlib.figure import Figure

    enclosure, ax = enclose(f, UNIT, R, [0.1, 1]), Figure().subplots()
    assert enclosure.plot(ax) is ax
    ax.figure.draw_without_rendering()
    assert len(ax.collections) == 1
    if f is np.square:
        assert_array_equal(
            [line.get_ydata() for line in ax.lines], [enclosure.lower, enclosure.upper]
        )


def swallows_the_refusal(x):
    try:
        return np.asarray(x) ** 2
    except Exception:
        return x**2


class OwnLine(gcb.RealLine):
    def dist(self, x, y):
        return 2 * super().dist(x, y)


@pytest.mark.parametrize(
    ("f", "region", "codomain", "message"),
    [
        (lambda x: np.asarray(x) ** 2, UNIT, R, "np.asarray"),
        (lambda x: x if x > 0 else 0, UNIT, R, "Python `if`"),
        (swallows_the_refusal, UNIT, R, "np.asarray"),
        (lambda x: np.zeros(2).__setitem__(0, x) or x, UNIT, R, "storing it in a plain array"),
        (
            lambda x: x**2 if type(x) in (np.float64, np.ndarray) else x,
            UNIT,
            R,
            "one fixed formula",
        ),
        (lambda x: x + time.perf_counter_ns() % 10**6, UNIT, R, "one fixed formula"),
        (np.sin, UNIT, OwnLine(), "codomain is"),
        (np.sin, OwnLine().box(0, 1), R, "domain's space is"),
        (np.sin, UNIT, gcb.Sphere(2), "codomain is"),
        (np.sin, UNIT, gcb.HPD(2), "codomain is"),
        (np.sin, UNIT, gcb.SPD(2, "log-cholesky"), "codomain is"),
        (np.sin, UNIT, gcb.Normed(2, norm=np.linalg.norm), "codomain is"),
    ],
)
def test_what_cannot_be_proved_is_refused(f, region, codomain, message):
    with pytest.raises(NotImplementedError, match=message):
        gcb.CurvatureBound(f, region, codomain).enclose([0.1])


def test_automatic_derivatives_of_an_operator_are_refused():
    bound = gcb.CurvatureBound.of_derivative(lambda x: x**2, UNIT, order=1, autodiff="jax")
    with pytest.raises(NotImplementedError, match="as NumPy code"):
        bound.enclose([0.1])


@pytest.mark.parametrize("option", [{"rtol": 0}, {"max_time": -1}, {"rng": "a"}, {"radii": [0]}])
def test_bad_input_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        gcb.CurvatureBound(np.sin, UNIT, R).enclose(**option)
