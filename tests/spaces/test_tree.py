import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from space_zoo import TREE

import metricgcb as gcb


@pytest.mark.parametrize("reach", [1, 3, 60])  # from a path to a bush
def test_against_shortest_paths_in_a_random_tree(reach):
    rng, size = np.random.default_rng(reach), 60
    ends = [rng.permutation([v, rng.integers(max(v - reach, 0), v)]) for v in range(1, size)]
    (first, second), lengths = rng.permutation(ends).T, rng.uniform(0.1, 2, size - 1)
    tree = gcb.MetricTree(zip(first, second, lengths, strict=True))
    table = shortest_path(
        coo_array((lengths, (first, second)), (size, size)).toarray(), directed=False
    )
    vertices = np.array([tree.vertex(v) for v in range(size)])
    np.testing.assert_allclose(tree.dist(vertices[:, None], vertices), table, atol=1e-12)

    x, y = np.stack([rng.integers(size - 1, size=(2, 500)), rng.random((2, 500))], axis=-1)
    t = rng.random(500)
    z, whole = tree.geodesic(x, y, t), tree.dist(x, y)
    np.testing.assert_allclose(tree.dist(x, z), t * whole, atol=1e-12)
    np.testing.assert_allclose(tree.dist(z, y), (1 - t) * whole, atol=1e-12)


@pytest.mark.parametrize("center", [[2, 0.5], [0, 0], [0, 1], [4, 0.5]])
@pytest.mark.parametrize("radius", [0.1, 1, 2.5, 100])
def test_a_ball_reaches_all_that_is_within_its_radius_and_no_more(center, radius):
    tree = gcb.MetricTree(TREE)
    ball = tree.ball(center, radius)
    grid = np.array([[i, s] for i in range(len(TREE)) for s in np.linspace(0, 1, 41)])
    sample = ball.sample(2000, 0)
    assert tree.dist(center, sample).max() <= radius
    np.testing.assert_array_equal(ball.contains(grid), tree.dist(center, grid) <= radius + 1e-12)
    nearest = tree.dist(grid[ball.contains(grid)][:, None], sample).min(axis=1)
    assert nearest.max() < 0.05 * min(radius, 4)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([], "empty"),
        ([(0, 1), (1, 2), (2, 0)], "cycle"),
        ([(0, 1), (1, 0)], "cycle"),
        ([(0, 0)], "cycle"),
        ([(0, 1), (2, 3)], "not connected"),
        ([(0, 1, 0)], r"length of edges\[0\]"),
        ([(0, 1), (1,)], r"edges\[1\] must be"),
    ],
)
def test_what_is_no_tree_is_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        gcb.MetricTree(edges)


def test_an_unknown_vertex_is_refused():
    with pytest.raises(ValueError, match="'z' is not a vertex"):
        gcb.MetricTree(TREE).vertex("z")
