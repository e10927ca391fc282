"""On a hull of many points in a curved space, the search ascends in the weights of all of them."""

import numpy as np
import pytest

import metricgcb as gcb

LINE = gcb.RealLine()


def cloud(space, center, count, radius=1.0):
    return space.hull(space.ball(center, radius).sample(count, 0))


def bent(x):
    return np.sin(x.real.reshape(len(x), -1)[:, :6] @ np.arange(1, 7) / 3)


def test_a_mixture_does_not_depend_on_the_order_or_the_repeats_of_its_labels():
    hull = cloud(gcb.SPD(4), np.eye(4), 130)
    weights = np.array([[0.1, 0.2, 0.3, 0.4, 0], [0.4, 0.1, 0.3, 0.1, 0.1]])
    points = hull._point(weights, np.array([[3, 17, 8, 29, 5], [29, 17, 8, 3, 17]]))
    np.testing.assert_allclose(points[0], points[1], atol=1e-14)


def diagonal_hull(logs):
    return gcb.SPD(logs.shape[1]).hull(np.exp(logs)[:, None] * np.eye(logs.shape[1]))


def test_runs_agree_on_a_maximum_that_mixes_many_points():
    # The best direction changes all 17 entries alike, so it takes a point for each.
    n, r = 17, 0.2
    hull = diagonal_hull(np.vstack([np.eye(n), -np.eye(n)]))
    seen = []

    def f(X):
        seen.append(u := np.log(np.einsum("kii->ki", X)))
        return u.sum(axis=1) ** 2 / n

    curve = gcb.CurvatureBound(f, hull, LINE, vectorized=True).estimate([r], max_evals=30000, rng=0)
    assert curve.values[0] == pytest.approx(r**2, rel=1e-3)
    assert curve.converged.all()
    assert np.abs(np.concatenate(seen)).sum(axis=1).max() < 1 + 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("r", [1e-3, 0.05])
def test_a_short_geodesic_travels_to_the_maximum_and_turns_among_stretched_data(r, seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(40, 8)) * np.geomspace(1, 20, 8)
    center, a = data.mean(axis=0), np.full(8, 8**-0.5)
    bound = gcb.CurvatureBound(
        lambda x: np.exp(-(((x - center) @ a / 20) ** 2)),
        gcb.Euclidean(8).hull(data),
        LINE,
        vectorized=True,
    )
    kappa = -4 * np.expm1(-((r / 40) ** 2))  # along a, about the centre
    assert bound.estimate([r], max_evals=12_000, rng=seed).values[0] == pytest.approx(kappa, 2e-3)


def test_an_ascent_takes_in_data_points_beyond_its_slots():
    # Nearly all the data lie in a plane, and the best direction needs the four others too.
    flat = np.c_[np.random.default_rng(0).normal(size=(400, 2)), np.zeros((400, 4))]
    hull = gcb.Euclidean(6).hull(np.vstack([flat, np.eye(6)[2:]]))
    bound = gcb.CurvatureBound(lambda x: x.sum(axis=1) ** 2 / 6, hull, LINE, vectorized=True)
    assert bound.estimate([0.1], max_evals=40_000, rng=0).values[0] == pytest.approx(0.01, 1e-3)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_the_units_of_the_data_do_not_matter(unit):
    data = np.random.default_rng(0).normal(size=(9, 3))
    hull = gcb.Euclidean(3).hull(unit * data)
    bound = gcb.CurvatureBound(lambda x: (x / unit).sum(axis=1) ** 2, hull, LINE, vectorized=True)
    curve = bound.estimate([unit / 10], max_evals=2000, rng=0)
    assert curve.values[0] == pytest.approx(0.03, rel=1e-3)
    assert hull.contains([curve.witnesses[0].x, unit * 9 * data[0]]).tolist() == [True, False]


@pytest.mark.parametrize("old_scipy", [False, True])
def test_data_that_are_nearly_flat(old_scipy, monkeypatch):
    if old_scipy:
        monkeypatch.setattr("scipy.__version__", "1.12.0")
        monkeypatch.delattr("scipy.optimize.nnls")
    hull = gcb.Euclidean(3).hull(np.random.default_rng(0).normal(size=(12, 3)) * [1e4, 1, 1e-4])
    assert hull.contains(hull.sample(20, 0)).all()
    assert not hull.contains([0, 9, 0])
    bound = gcb.CurvatureBound(lambda x: x[:, 1] ** 2, hull, LINE, vectorized=True)
    assert bound.estimate([0.1], max_evals=3000, rng=0).values[0] == pytest.approx(0.01, rel=1e-2)


@pytest.mark.parametrize("budget", [3, 40, 700, 3000])
@pytest.mark.parametrize("n", [5, 12])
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
    hull = cloud(gcb.SPD(4), np.eye(4), 30)
    level = np.linalg.slogdet(hull.points)[1].mean()
    bound = gcb.CurvatureBound(
        lambda X: np.abs(np.linalg.slogdet(X)[1] - level), hull, LINE, vectorized=True
    )
    # The log of the determinant is affine along geodesics, with a slope of at most 2.
    assert bound.estimate([0.05], max_evals=25000, rng=0).values[0] == pytest.approx(0.2, rel=1e-3)


def test_gradients_reach_the_maximum_in_far_fewer_points():
    torch = pytest.importorskip("torch")
    hull = diagonal_hull(np.vstack([np.eye(12), -np.eye(12)]))
    bound = gcb.CurvatureBound(
        lambda X: torch.logdet(X) ** 2 / 12, hull, LINE, vectorized=True, autodiff="torch"
    )
    assert bound.estimate([0.2], max_evals=1500, rng=0).values[0] == pytest.approx(0.04, rel=1e-3)


@pytest.mark.slow
def test_a_short_geodesic_among_real_covariances():
    gcb.import_geomstats()
    from geomstats.datasets.utils import load_connectomes

    def root(X):
        values, vectors = np.linalg.eigh(X)
        return vectors * np.sqrt(values)[:, None] @ vectors.swapaxes(1, 2)

    hull = (space := gcb.SPD(6)).hull(load_connectomes()[0][:, :6, :6])
    bound = gcb.CurvatureBound(root, hull, space, vectorized=True)
    # The highest value that any search has found. Its geodesic mixes about twenty matrices.
    value = bound.estimate([hull.diameter / 64], max_evals=150_000, rng=0).values[0]
    assert value == pytest.approx(4.994e-5, rel=5e-3)


@pytest.mark.slow
def test_runs_agree_on_real_covariances():
    gcb.import_geomstats()
    from geomstats.datasets.utils import load_connectomes

    space = gcb.SPD(28)

    def shrink(X):
        return 0.9 * X + 0.1 * np.einsum("kii->k", X)[:, None, None] / 28 * np.eye(28)

    hull = space.hull(load_connectomes()[0])
    curve = gcb.CurvatureBound(shrink, hull, space, vectorized=True).estimate(
        [1], max_evals=90_000, rng=0
    )
    assert curve.values[0] == pytest.approx(0.06509, rel=1e-3)
    assert curve.converged[0]
