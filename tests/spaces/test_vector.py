import numpy as np
import pytest
from scipy import sparse
from space_zoo import rotated

import metricgcb as gcb

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 7, 2, 3))
B = rotated([0.1, 1, 2, 3, 4, 50])
SPACES_AND_NORMS = [
    (gcb.Euclidean((2, 3)), np.linalg.norm),
    (gcb.Euclidean((2, 3), B=B), lambda h: np.sqrt(h.ravel() @ B @ h.ravel())),
    (gcb.Euclidean((2, 3), B=sparse.coo_matrix(B)), lambda h: np.sqrt(h.ravel() @ B @ h.ravel())),
    *[
        (gcb.Normed((2, 3), ord=p), lambda h, p=p: np.linalg.norm(h.ravel(), p))
        for p in (1, 1.5, 2, 100, np.inf)
    ],
    (gcb.Normed((2, 3), ord="spectral"), lambda h: np.linalg.norm(h, 2)),
    (gcb.Normed((2, 3), ord="nuclear"), lambda h: np.linalg.norm(h, "nuc")),
    (gcb.Normed((2, 3), norm=lambda h: abs(h).sum(axis=0).max()), lambda h: np.linalg.norm(h, 1)),
    (gcb.Normed((2, 3), norm=lambda h: abs(h).sum(axis=(-2, -1))), lambda h: abs(h).sum()),
]


@pytest.mark.parametrize(("space", "norm"), SPACES_AND_NORMS)
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_distance_at_any_scale(space, norm, scale):
    expected = np.array([norm(h) for h in X - Y])
    np.testing.assert_allclose(space.dist(scale * X, scale * Y), scale * expected, rtol=1e-13)
    share = space.noise(scale * X) / space.dist(scale * X, 0 * X)
    assert np.all((share > 1e-16) & (share < 1e-14))


@pytest.mark.parametrize(("space", "norm"), SPACES_AND_NORMS)
def test_a_box_has_the_diameter_of_its_longest_diagonal(space, norm):
    sides = np.abs(X[0])
    signs = 1 - 2 * (np.arange(64)[:, None] >> np.arange(6) & 1)
    longest = max(norm(sides * sign.reshape(2, 3)) for sign in signs)
    assert space.box(0, sides).diameter == pytest.approx(longest)


@pytest.mark.parametrize(
    "space",
    [
        gcb.Euclidean((4, 4), B=rotated(np.arange(1.0, 17))),
        gcb.Normed((4, 4), ord="nuclear"),
        gcb.Normed((4, 4), ord="spectral"),
        gcb.Normed((4, 4), norm=lambda h: abs(np.cumsum(h)).max()),
    ],
)
def test_the_diameter_of_a_large_box_is_a_bound(space):
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (500, 4, 4))
    longest = space.dist(corners, -corners).max()
    assert longest * (1 - 1e-12) <= space.box(-1, 1).diameter < 2.5 * longest


@pytest.mark.parametrize("ord", [1, np.inf, "spectral", "nuclear"])
def test_a_ball_with_corners_clips_to_the_nearest_point(ord):
    ball = gcb.Normed((2, 3), ord=ord).ball(np.zeros((2, 3)), 1)
    outside = 3 * X.reshape(7, 6)
    clipped, others = ball._clip(outside), ball.sample(300, 0).reshape(-1, 6)
    assert ball.contains(clipped.reshape(7, 2, 3)).all()
    assert np.einsum("ij,ikj->ik", outside - clipped, others - clipped[:, None]).max() < 1e-12
    np.testing.assert_array_equal(ball._clip(others / 2), others / 2)


def test_a_line_is_as_accurate_near_its_end_as_near_its_start():
    gap = 2.0**-40
    assert gcb.RealLine().geodesic(1, 1e-20, 1 - gap) == pytest.approx(gap + 1e-20, 1e-15, abs=0)


def test_a_distance_past_the_range_of_float64_is_an_error():
    with pytest.raises(ValueError, match="too far apart for float64"):
        gcb.RealLine().dist(-1e308, 1e308)


def test_b_is_a_private_copy_and_sparse_stays_sparse():
    matrix = np.eye(2)
    space = gcb.Euclidean(2, B=matrix)
    matrix[0, 0] = 9
    assert space.dist([0, 0], [1, 0]) == 1
    assert not space.B.flags.writeable
    assert gcb.Euclidean(2).B is None
    large = gcb.Euclidean(50_000, B=4 * sparse.identity(50_000))
    assert sparse.issparse(large.B)
    assert large.dist(np.zeros(50_000), np.eye(1, 50_000)[0]) == 2


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), r"must have shape \(2, 2\)"),
        ([[1, 1], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 1], [1, 1]], "not positive definite"),
        ([[0, 1], [1, 0]], "not positive definite"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
    ],
)
def test_a_bad_b_is_refused(form, matrix, message):
    with pytest.raises(ValueError, match=message):
        gcb.Euclidean(2, B=form(matrix))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ord": 0.5}, "ord must be"),
        ({"ord": np.nan}, "ord must be"),
        ({"ord": "fro"}, "ord must be"),
        ({"ord": "spectral"}, "needs matrices"),
        ({"ord": 1, "norm": np.linalg.norm}, "not both"),
        ({"norm": 2}, "must be a function"),
        ({"norm": lambda h: np.sum(h**2)}, "not a norm"),
        ({"norm": np.abs}, "one number for each point"),
    ],
)
def test_a_bad_norm_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gcb.Normed(3, **arguments)
