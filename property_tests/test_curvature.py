"""The curvature bound κ: the growth law, and the properties that follow from its definition."""

import numpy as np
import pytest
from generated_maps import BUSEMANN_REGIONS, DOMAINS, bent_maps, brute_force, measure
from hypothesis import given, settings
from hypothesis import strategies as st
from power_operators import power_operators, powers_of_ten, seeds

import metricgcb as gcb
from metricgcb.testing import points

LINE = gcb.RealLine()
# A search costs a thousand times what a formula does.
searches = settings(max_examples=max(settings().max_examples // 3, 1))
# A search gives a lower bound, so two of its values are compared with this much room.
SHORTFALL = 0.98


def estimate(bound, radii, max_evals=12_000):
    return bound.estimate(radii, max_evals=max_evals, rng=0)


@pytest.mark.parametrize("target", BUSEMANN_REGIONS)
@settings(max_examples=max(settings().max_examples // 8, 1))
@given(data=st.data(), share=st.floats(0.2, 1), beta=st.floats(0.1, 0.95))
def test_witnessed_values_obey_the_growth_law(target, data, share, beta):
    f = data.draw(bent_maps(tuple(name for name in DOMAINS if name != target), (target,)))
    r = share * f.domain.diameter
    curve = estimate(f.bound, [beta * r, r])
    assert curve.values[0] + curve.noise[0] >= SHORTFALL * beta**2 * (curve.values - curve.noise)[1]
    for radius, w in zip(curve.radii, curve.witnesses, strict=True):
        assert f.domain.space.dist(w.x, w.y) <= radius * (1 + 1e-9)
        replayed = measure(f, f.domain.space, f.codomain, w.x, w.y, w.t)
        assert w.value == pytest.approx(replayed, abs=w.noise)


@pytest.mark.parametrize("target", BUSEMANN_REGIONS)
@settings(max_examples=max(settings().max_examples // 2, 1))
@given(seed=seeds, corners=st.integers(3, 25))
def test_the_growth_law_holds_by_brute_force_on_a_grid(target, seed, corners):
    """The proof uses only points of the grid, so it holds there for any path, however rough."""
    region = BUSEMANN_REGIONS[target]
    points, position = region.sample(corners, seed), np.linspace(0, corners - 1, 25)
    leg = np.minimum(position.astype(int), corners - 2)
    path = region.space.geodesic(points[leg], points[leg + 1], position - leg)
    per_square = brute_force(path, region.space) / np.arange(2, 25) ** 2
    assert np.all(per_square[1:] <= per_square[:-1] * (1 + 1e-9) + 1e-12)


def test_the_growth_law_fails_for_a_map_into_the_sphere():
    def parallel(longitude):
        height = np.full_like(longitude, np.tan(0.1))
        return np.cos(0.1) * np.stack([np.cos(longitude), np.sin(longitude), height], axis=-1)

    sphere = gcb.Sphere(2)
    on_grid = brute_force(parallel(np.linspace(0, 3, 41)), sphere)[[18, 38]]
    bound = gcb.CurvatureBound(parallel, LINE.box(0, 3), sphere, vectorized=True)
    curve = estimate(bound, [1.5, 3])
    for half, whole in (on_grid, curve.values):
        assert (half, whole) == pytest.approx((0.145, 3.4), rel=0.02)
        assert half < whole / 4 / 5
    assert not gcb.check_growth(curve).passed


@searches
@given(bent_maps(), st.lists(st.floats(0.05, 1.5), min_size=3, max_size=3))
def test_kappa_does_not_decrease(f, shares):
    curve = estimate(f.bound, np.multiply(shares, f.domain.diameter), max_evals=3000)
    order = np.argsort(shares)
    assert np.all(np.diff(curve.values[order]) >= -curve.noise[order][:-1])


def geodesic_maps(rng):
    """Maps that send geodesics to geodesics, none of them an isometry."""
    A, plane, spd = rng.normal(size=(2, 2)), gcb.Normed(2, ord=np.inf), gcb.SPD(2)
    for name, region in BUSEMANN_REGIONS.items():
        ends = region.sample(2, rng)
        yield (
            f"line to {name}",
            lambda t, ends=ends, space=region.space: space.geodesic(*ends, t),
            LINE.box(0, 1),
            region.space,
        )
    yield "affine", lambda x: x @ A + 1, DOMAINS["euclidean"], plane
    yield "monomial", lambda x: np.exp(np.log(x) @ A), DOMAINS["orthant"], gcb.PositiveOrthant(2)
    yield "log det", lambda X: np.linalg.slogdet(X)[1], DOMAINS["spd"], LINE
    yield "diagonal", lambda x: x[:, None] ** 3 * np.eye(2), DOMAINS["orthant"], spd


@settings(max_examples=max(settings().max_examples // 12, 1))
@given(seeds)
def test_kappa_is_zero_for_maps_that_keep_geodesics(seed):
    for name, f, domain, codomain in geodesic_maps(np.random.default_rng(seed)):
        bound = gcb.CurvatureBound(f, domain, codomain, vectorized=True)
        assert not estimate(bound, [domain.diameter], max_evals=1500).values.any(), name


@st.composite
def rounded_geodesic_maps(draw):
    """A map that keeps geodesics but is computed badly, on a region of any size and place."""
    rng = np.random.default_rng(draw(seeds))
    size, away = draw(powers_of_ten(-6, 6)), draw(powers_of_ten(-1, 4))
    A, plane, orthant = rng.normal(size=(2, 2)), gcb.Euclidean(2), gcb.PositiveOrthant(2)
    centre, spd, disk = size * away * rng.normal(size=2), gcb.SPD(2), gcb.Hyperbolic(2, "ball")
    turn, reach = np.linalg.qr(A)[0], rng.uniform(0.1, 6)
    cloud = np.r_[size * rng.normal(size=(8, 2)), [centre]]
    f, region, codomain = draw(
        st.sampled_from(
            [
                (lambda x: x @ A, plane.box(centre - size, centre + size), plane),
                (lambda x: x @ A, plane.hull(cloud), plane),
                (lambda x: x * x[:, ::-1] ** 0.5, orthant.ball([size, away], reach), orthant),
                (lambda X: turn @ X @ turn.T, spd.ball(size * np.eye(2), reach), spd),
                (lambda x: x @ turn, disk.ball([0, 0], reach), disk),
            ]
        )
    )
    offset = np.abs(region.sample(50, rng)).min(axis=0).mean() * draw(powers_of_ten(3, 7))
    badly = [
        lambda x: f(x).astype(np.float32),
        lambda x: f(x.astype(np.float32).astype(float)),
        lambda x: f((x + offset) - offset),
    ]
    return gcb.CurvatureBound(draw(st.sampled_from(badly)), region, codomain, vectorized=True)


@given(rounded_geodesic_maps(), powers_of_ten(-4, 0), st.sampled_from([30, 300, 2000]), seeds)
def test_kappa_is_zero_for_maps_that_keep_geodesics_but_for_rounding(bound, share, budget, seed):
    curve = bound.estimate([share * bound.domain.diameter], max_evals=budget, rng=seed)
    assert curve.values[0] == 0


def isometry(name, rng):
    """A random isometry of the space of ``DOMAINS[name]``, and its inverse."""
    if name == "spd":
        A = np.eye(2) + np.triu(rng.uniform(-0.5, 1, (2, 2)))
        inverse = np.linalg.inv
        return lambda X: A @ inverse(X) @ A.T, lambda X: A.T @ inverse(X) @ A
    if name == "half-space":
        scale, shift = rng.uniform(0.2, 5), np.array([rng.normal(), 0])
        return lambda x: scale * x + shift, lambda x: (x - shift) / scale
    factors = rng.uniform(0.2, 5, 2)
    return lambda x: factors / x, lambda x: factors / x


SYMMETRIC = ("spd", "half-space", "orthant")


@searches
@given(st.sampled_from(SYMMETRIC), st.sampled_from(SYMMETRIC), st.data(), seeds)
def test_kappa_is_unchanged_by_isometries(source, target, data, seed):
    """Each witness for one map is carried to an equally good pair for the other."""
    f, rng = data.draw(bent_maps((source,), (target,))), np.random.default_rng(seed)
    (there, back), (after, _) = isometry(source, rng), isometry(target, rng)
    space, center = f.domain.space, f.domain.sample(1, rng)[0]
    plain = gcb.CurvatureBound(f, space.ball(center, 1), f.codomain, vectorized=True)
    moved = gcb.CurvatureBound(
        lambda x: after(f(back(x))), space.ball(there(center), 1), f.codomain, vectorized=True
    )
    for one, other, carry in ((plain, moved, there), (moved, plain, back)):
        w = estimate(one, [1.0], max_evals=1500).witnesses[0]
        replayed = measure(other.f, space, f.codomain, carry(w.x), carry(w.y), w.t)
        assert replayed == pytest.approx(w.value, rel=1e-6, abs=20 * w.noise)
        assert other.pointwise(carry(w.x), carry(w.y)).value >= SHORTFALL * w.value - 20 * w.noise


@searches
@given(power_operators(orders=(1, 2)), st.data())
def test_kappa_bounds_the_linearisation_error(V, data):
    region, target = gcb.Normed(V.n, ord=1).box(-1, 1), gcb.Normed(V.n, ord=np.inf)
    bound = gcb.CurvatureBound(V, region, target, vectorized=True)
    x, y = data.draw(points(region, 2))
    error = np.abs(V(y) - V(x) - V.jac(x) @ (y - x)).max()
    witness = bound.pointwise(x, y)
    assert witness.value + witness.noise >= SHORTFALL * error - 1e-12
    curve = estimate(bound, [max(region.space.dist(x, y), 1e-3)], max_evals=6000)
    assert curve.values[0] >= SHORTFALL * error


@searches
@given(power_operators(), powers_of_ten(-2, 0))
def test_kappa_nears_its_closed_form_and_obeys_the_holder_bound(V, r):
    region = gcb.Euclidean(V.n, B=V.B).ball(np.zeros(V.n), 1.5)
    options = {"order": V.order - 1, "jac": V.jac, "derivatives": V.derivatives}
    curve = estimate(gcb.CurvatureBound.of_derivative(V, region, **options), [r], max_evals=4000)
    holder = sum(
        2 ** (1 - nu) * H / (1 + nu) * r ** (1 + nu)
        for H, nu in zip(V.holder_constants, V.exponents, strict=True)
    )
    assert 0.5 * V.kappa(r) <= curve.values[0] <= V.kappa(r) * (1 + 1e-9) + curve.noise[0]
    assert curve.values[0] <= holder * (1 + 1e-9) + curve.noise[0]


@given(power_operators(), powers_of_ten(-2, 1))
def test_the_closed_form_is_attained_and_never_exceeded_on_a_grid(V, r):
    """This checks the formula that the other tests rely on, for one entry."""
    z = np.linspace(-r, r, 33)
    entries = V._entries(V.order - 1, z[:, None] * np.linalg.inv(V.factor)[0])[:, 0]
    assert brute_force(entries, LINE)[14] <= V.kappa(r) * (1 + 1e-9)
    x, t = (0, 1e-40) if V.order % 2 else (-r / 2, 0.5)

    def entry(z):
        return V._entries(V.order - 1, z * np.linalg.inv(V.factor)[0])[0]

    assert measure(entry, LINE, LINE, x, x + r, t) == pytest.approx(V.kappa(r), rel=1e-6)
