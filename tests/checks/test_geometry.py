import pickle
import time

import numpy as np
import pytest
import space_zoo as zoo
from scipy.optimize import minimize

import metricgcb as gcb
from metricgcb.checks._laws import GEODESIC_LAWS
from metricgcb.checks._search import ViolationSearch

HARD = {
    **{
        f"spd-{n}-ill-conditioned": lambda n=n: gcb.SPD(n).ball(
            zoo.rotated(np.logspace(0, 11, n)), 1
        )
        for n in (2, 3, 4)
    },
    "spd-wide": lambda: gcb.SPD(3).ball(np.eye(3), 15),
    **{
        f"{model}-at-{rho}": lambda model=model, rho=rho: zoo.hyperbolic_ball(model, rho, 25 - rho)
        for model in ("hyperboloid", "ball", "half-space")
        for rho in (0, 23)
    },
    "textbook-tiny": lambda: zoo.textbook_hull(0, 1e-4),
    "textbook-far": lambda: zoo.textbook_hull(7, 1),
    "textbook-disk": lambda: TextbookDisk().hull([[0, 0], [0.5, 0], [0, 0.9]]),
    "textbook-disk-tiny": lambda: TextbookDisk().hull([[0, 0], [1e-3, 0], [0, 1e-3]]),
    "tiny": lambda: gcb.Euclidean(3).ball(np.zeros(3), 1e-200),
    "huge": lambda: gcb.Euclidean(3).ball(np.zeros(3), 1e200),
    "offset": lambda: gcb.Normed(2, ord=1).box(1e9, 1e9 + 1),
    "geomstats-wide": lambda: zoo.wrapped("poincare_ball", "PoincareBall", 2).ball([0, 0], 18),
    "hermitian": lambda: gcb.HPD(2).ball([[2, 1j], [-1j, 1]], 2),
    "float32": lambda: InFloat32(2).box(0, 3),
}


class TextbookDisk(gcb.Hyperbolic):
    """Its distance is a staircase near 0, with no erratic error to give the rounding away."""

    def __init__(self):
        super().__init__(2, "ball")

    def dist(self, x, y):
        gap, room_x, room_y = ((x - y) ** 2).sum(1), 1 - (x**2).sum(1), 1 - (y**2).sum(1)
        return np.arccosh(1 + 2 * gap / (room_x * room_y))


class InFloat32(gcb.Euclidean):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, t).astype(np.float32)


class Warped(gcb.Euclidean):
    def __init__(self, size):
        super().__init__(2)
        self.size = size

    def geodesic(self, x, y, t):
        return super().geodesic(x, y, t + self.size * t * (1 - t))


class Bent(gcb.Euclidean):
    """Its distance is a function of the Euclidean one and of the points."""

    def __init__(self, bend):
        super().__init__(2)
        self.bend = bend

    def dist(self, x, y):
        return self.bend(super().dist(x, y), x, y)


class WarpedTextbook(zoo.TextbookHyperboloid):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, t + 1e-3 * t * (1 - t))


class Chords(gcb.Sphere):
    def geodesic(self, x, y, t):
        return x + t[:, None] * (y - x)


class Shaky(gcb.Euclidean):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, t) + 1e-2 * np.sin(1e12 * (x + t[:, None]))


class Unguarded(gcb.Sphere):
    def _ball_fault(self, center, radius):
        return None


def laws_broken(report):
    return {witness.law for witness in report.witnesses}


@pytest.mark.parametrize("name", HARD)
def test_rounding_raises_no_false_alarm(name):
    region = HARD[name]()
    for check in (gcb.check_geodesics, gcb.check_busemann):
        report = check(region, rng=0, trials=1200)
        assert report.passed, report
        assert (report.violation, report.witness) == (0, None)


@pytest.mark.parametrize("name", zoo.ALL)
def test_busemann_convexity_fails_exactly_under_positive_curvature(name):
    report = gcb.check_busemann(zoo.region(name), rng=0, trials=600)
    assert report.passed == (name in zoo.BUSEMANN), report


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build",
    [
        lambda: gcb.Sphere(2).ball([0, 0, 1], 0.1),
        lambda: gcb.Sphere(20).ball(np.eye(21)[0], 1e-3),
        lambda: gcb.SPD(3, "bures-wasserstein").ball(np.eye(3), 0.1),
        lambda: zoo.wrapped("special_orthogonal", "SpecialOrthogonal", 3).ball(np.eye(3), 0.1),
        lambda: gcb.Product(gcb.Hyperbolic(2), gcb.Sphere(2)).ball([1, 0, 0, 1, 0, 0], 0.5),
    ],
)
def test_slight_positive_curvature_is_found_and_replays(build, seed):
    region = build()
    witness = gcb.check_busemann(region, rng=seed).witness
    space, t, arguments = region.space, witness.t, witness.arguments
    x1, x2 = (arguments.get(name, arguments.get("x")) for name in ("x1", "x2"))
    gap = space.dist(space.geodesic(x1, witness.y1, t), space.geodesic(x2, witness.y2, t))
    excess = gap - (1 - t) * space.dist(x1, x2) - t * space.dist(witness.y1, witness.y2)
    assert region.contains([x1, x2, witness.y1, witness.y2]).all()
    assert witness.value > witness.noise
    assert excess == pytest.approx(witness.value, rel=1e-3) == witness.replay()


def test_the_search_comes_close_to_the_worst_violation():
    sphere, radius = gcb.Sphere(2), 0.1
    chart = sphere.chart(np.array([0, 0, 1.0]))

    def loss(angles):
        x1, y1, x2, y2 = chart.point(radius * np.c_[np.cos(angles), np.sin(angles)])
        gap = sphere.dist(sphere.geodesic(x1, y1, 0.5), sphere.geodesic(x2, y2, 0.5))
        return (sphere.dist(x1, x2) + sphere.dist(y1, y2)) / 2 - gap

    worst = -minimize(loss, [0.6, 2.5, -0.6, -2.5], tol=1e-12).fun
    found = gcb.check_busemann(sphere.ball([0, 0, 1], radius), rng=0).violation
    assert 0.98 * worst < found < 1.001 * worst


@pytest.mark.parametrize("size", [0.5, 1e-4, 1e-9])
def test_uneven_speed_is_found_at_its_worst_however_slight(size):
    report = gcb.check_geodesics(Warped(size).box(0, [3, 4]), rng=0)
    assert laws_broken(report) == {"constant speed", "sub-geodesics"}
    assert report.witnesses[0].value == pytest.approx(5 * size / 4, rel=0.02)


@pytest.mark.parametrize(
    ("region", "law"),
    [
        (Bent(lambda d, x, y: d**2).box(0, 1), "triangle inequality"),
        (Bent(lambda d, x, y: d**1.001).box(0, 1), "triangle inequality"),
        (
            Bent(lambda d, x, y: d * (1 + (x + y).min(axis=1) // 1.8)).box(0, 1),
            "triangle inequality",
        ),
        (Bent(lambda d, x, y: d + (y - x)[:, 0] / 10).box(0, 1), "symmetry"),
        (Bent(lambda d, x, y: d + 1e-3).box(0, 1), "zero self-distance"),
        (Bent(lambda d, x, y: np.sqrt(d)).box(0, 1), "constant speed"),
        (Bent(lambda d, x, y: np.where(d < 1, d, np.nan)).box(0, 1), "symmetry"),
        (Shaky(2).box(0, 1), "end points"),
        (WarpedTextbook().hull([[1, 0, 0], [3, 2, 2], [3, -2, 2]]), "constant speed"),
        (Chords(2).ball([0, 0, 1], 1), "constant speed"),
        (Chords(2).hull(np.eye(3)), "constant speed"),
        (Unguarded(2).ball([0, 0, 1], 2), "convex region"),
    ],
)
def test_faults_are_found_and_replay(region, law):
    report = gcb.check_geodesics(region, rng=0, trials=800)
    assert law in laws_broken(report), report
    assert not report
    for witness in report.witnesses:
        assert witness.replay() == pytest.approx(witness.value, rel=1e-6)


@pytest.mark.parametrize(
    "bend",
    [
        lambda d, x, y: d * (1 + (x + y).min(axis=1) // 1.8),
        lambda d, x, y: d * (1 + 1e-3 * ((x + y).max(axis=1) < 0.2)),
        lambda d, x, y: d / (1 + (np.abs(x + y - [0.6, 1.2]).max(axis=1) < 0.2)),
    ],
)
def test_a_fault_in_a_small_part_of_the_region_is_found_on_nearly_every_seed(bend):
    (law,) = (law for law in GEODESIC_LAWS if law.name == "triangle inequality")
    found = 0
    for seed in range(12):
        search = ViolationSearch(law, Bent(bend).box(0, 1), np.random.default_rng(seed), int)
        search.run(800, np.inf)
        found += search.finding.witness is not None
    assert found >= 11


def test_reports_repeat_print_and_pickle():
    region = Warped(0.5).box(0, 1)
    report = gcb.check_geodesics(region, rng=3, trials=300)
    assert str(report) == str(gcb.check_geodesics(region, rng=3, trials=300))
    assert "VIOLATED" in str(report)
    assert report.witness.statement in str(report)
    assert pickle.loads(pickle.dumps(report)).witness.replay() == pytest.approx(report.violation)
    text = str(gcb.check_busemann(zoo.region("line"), rng=0))
    assert "no violation found" in text
    assert "2,400" in text


def test_a_report_says_when_rounding_leaves_little_to_check():
    assert "says little" in str(gcb.check_busemann(zoo.textbook_hull(0, 1e-6), rng=0))
    assert not gcb.check_busemann(zoo.region("textbook"), rng=0, trials=300).notes


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"space\.ball"):
        gcb.check_geodesics(gcb.RealLine())
    with pytest.raises(ValueError, match="trials"):
        gcb.check_busemann(zoo.region("line"), trials=1)
    with pytest.raises(ValueError, match="max_time"):
        gcb.check_busemann(zoo.region("line"), max_time=0)


@pytest.fixture
def costly(monkeypatch):
    """Makes a space whose every distance takes 10 ms on a clock that otherwise stands still."""
    now = [0.0]
    for clock in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: now[0])

    class Costly(Warped):
        interrupt_at = np.inf

        def dist(self, x, y):
            now[0] += 0.01 * len(x)
            if now[0] > self.interrupt_at:
                raise KeyboardInterrupt
            return super().dist(x, y)

    return Costly


@pytest.mark.parametrize("check", [gcb.check_geodesics, gcb.check_busemann])
def test_max_time_is_shared_among_the_laws_and_the_report_says_so(check, costly):
    report = check(costly(0).box(0, 1), rng=0, max_time=10, progress=False)
    assert 5 < time.monotonic() < 10.1
    assert report.passed
    assert not report.complete
    assert "cut short" in str(report).splitlines()[0]
    assert "max_time = 10 s" in report.notes[0]


def test_a_violation_is_found_within_max_time(costly):
    report = gcb.check_geodesics(costly(0.5).box(0, 1), rng=0, max_time=30, progress=False)
    assert "constant speed" in laws_broken(report)
    assert not report.complete


def test_a_law_that_was_not_tried_is_not_passed(costly):
    report = gcb.check_geodesics(costly(0.5).box(0, 1), rng=0, max_time=0.02)
    assert (report.passed, report.complete, report.witness) == (False, False, None)
    assert "UNDECIDED" in str(report)
    assert "not tried" in str(report)


def test_a_limit_that_is_not_reached_changes_nothing():
    region = Warped(0.5).box(0, 1)
    report = gcb.check_geodesics(region, rng=3, trials=100, max_time=1e6)
    assert report.complete
    assert str(report) == str(gcb.check_geodesics(region, rng=3, trials=100))


def test_a_report_that_was_cut_short_stays_so_in_a_pickle():
    report = gcb.check_busemann(zoo.region("line"), max_time=1e-12)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert not report.complete


def test_ctrl_c_gives_back_what_was_found(costly):
    space = costly(0.5)
    space.interrupt_at = 23
    report = gcb.check_geodesics(space.box(0, 1), rng=0, trials=200, progress=False)
    assert laws_broken(report) == {"constant speed"}
    assert "interrupted" in report.notes[0]


@pytest.mark.parametrize(
    ("trials", "progress", "shown"),
    [(24, None, False), (24, True, True), (200, None, True), (200, False, False)],
)
def test_long_work_shows_progress(trials, progress, shown, costly, capsys):
    gcb.check_busemann(costly(0).box(0, 1), rng=0, trials=trials, progress=progress)
    assert ("check:" in capsys.readouterr().err) == shown
