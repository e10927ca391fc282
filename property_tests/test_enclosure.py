"""No geodesic has a measure above a proved bound, on generated maps between all the spaces."""

import itertools
from contextlib import suppress

import numpy as np
import pytest
from generated_formulas import CODOMAINS, REGIONS, generated_bound
from hypothesis import given, settings
from hypothesis import strategies as st

from metricgcb.curvature._enclose import map_of
from metricgcb.curvature.enclosure._geodesics import GeodesicProgram, WithinRadius
from metricgcb.curvature.enclosure._proof import Proof
from metricgcb.curvature.enclosure._traced import TracedMap

# Each region and each codomain comes up in the quick profile, with and without kinks.
PAIRS = list(
    zip(REGIONS, itertools.cycle(CODOMAINS), itertools.cycle([True, False, True, False, True]))
)
ONCE = settings(max_examples=max(settings().max_examples // 25, 1))
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(autouse=True)
def _infinities_are_expected():
    with np.errstate(all="ignore"):
        yield


def measure(bound, x, y, t):
    fx, fy, fz = (bound.f(point) for point in (x, y, bound.domain.space.geodesic(x, y, t)))
    return bound.codomain.dist(fz, bound.codomain.geodesic(fx, fy, t)) / (t * (1 - t))


def proof_after(bound, radii, steps):
    """Stopped by a count, since a time limit would make the test depend on the machine."""
    proof = Proof(TracedMap(map_of(bound), np.random.default_rng(0)), radii, rtol=0.05)
    proof.prepare(), proof.begin(1)
    never, clock = np.zeros(len(radii)), iter(range(steps))
    with suppress(StopIteration):
        proof.refine(never, lambda: next(clock), lambda x, y, t: never)
    return proof


@pytest.mark.parametrize(("region", "codomain", "kinks"), PAIRS)
@ONCE
@given(seeds)
def test_witnesses_and_brute_force_lie_below_the_upper_bound(region, codomain, kinks, seed):
    bound, rng = generated_bound(region, codomain, seed, kinks), np.random.default_rng(seed)
    radii, space = bound.domain.diameter * np.array([0.02, 0.6]), bound.domain.space
    upper = proof_after(bound, radii, steps=5).upper()
    curve = bound.estimate(radii, max_evals=900, rng=seed)
    assert np.all(curve.values - curve.noise <= upper)
    for r, ceiling in zip(radii, upper, strict=True):
        x, far = bound.domain.sample(1000, rng), bound.domain.sample(1000, rng)
        y = space.geodesic(x, far, np.minimum(r / space.dist(x, far), 1))
        assert measure(bound, x, y, rng.uniform(0.01, 0.99, 1000)).max() <= ceiling + 1e-9


@pytest.mark.parametrize(
    ("region", "codomain", "kinks"),
    [pair for pair in PAIRS if not any(word in pair[0] for word in ("large", "(3)", "nuclear"))],
)
@pytest.mark.parametrize("centred", [False, True])
@ONCE
@given(seeds)
def test_each_box_of_geodesics_is_bounded(region, codomain, kinks, centred, seed):
    """Narrow boxes leave no slack in which a wrong term could hide."""
    bound, rng = generated_bound(region, codomain, seed, kinks), np.random.default_rng(seed)
    formulas = GeodesicProgram(TracedMap(map_of(bound), rng), 1e-3, centred)
    radius = bound.domain.diameter / 2
    whole, n = WithinRadius(formulas, radius), len(formulas.traced.domain.lo)
    points = rng.uniform(whole.lo, whole.hi, (400, len(whole.lo)))
    points[:, n : 2 * n] *= rng.choice([0.03, 0.3, 1], (400, 1))
    points[:, -1] = np.maximum(points[:, -1], 0.005)
    x, y, t = formulas.geodesics(points)
    space = bound.domain.space
    if region.endswith("hull") and region[0] in "hS":  # enclosed in a ball, which f is defined on
        valid = whole.bounds(points, points) > -np.inf
    else:
        valid = bound.domain.contains(x) & bound.domain.contains(y)
    valid[valid] = space.dist(x[valid], y[valid]) <= radius
    points, values = points[valid], measure(bound, x[valid], y[valid], t[valid])
    assert len(points) > 5
    sides = (whole.hi - whole.lo) * rng.choice([0, 1e-4, 0.01, 0.2], (len(points), 1))
    lo, hi = (points + sign * sides * rng.random(points.shape) for sign in (-1, 1))
    lo, hi = np.maximum(lo, whole.lo), np.minimum(hi, whole.hi)
    traced = formulas.traced
    level = np.median(values) / traced.stretch
    bounds, least, most = whole.narrowed(lo, hi, level)
    kept = np.all((least <= points) & (points <= most), axis=1)
    assert np.all(values <= np.where(kept, bounds, level) * traced.stretch + 1e-9)
    if codomain not in ("SPD(3)", "spectral"):  # for which the formula is only a bound
        excess = whole.bounds(points, points) * traced.stretch - values * 1.001
        # Alone, the chain rules leave a range where a `where` changes its branch.
        assert (np.median(excess) if centred and kinks else excess.max()) <= 1e-8
