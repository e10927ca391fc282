"""Checks of a space's metric and geodesics, over a region."""

import math
from functools import partial

import numpy as np

from .._arrays import Array, Seed, frozen_copy, generator, whole_number
from ..spaces import Region
from ..spaces.regions._region import require_region
from ._laws import BUSEMANN_LAWS, GEODESIC_LAWS, Law
from ._report import MEASURES, CheckReport, Counterexample, Finding
from ._search import ViolationSearch

_CONVEX_REGION = "convex region"
_CONVEXITY_TRIALS = 200


def check_geodesics(region: Region, rng: Seed = None, *, trials: int | None = None) -> CheckReport:
    """Search a region for a violation of the laws of a geodesic metric space.

    The laws are: zero self-distance, symmetry, the triangle inequality, a geodesic's end points,
    its constant speed, that each part of it (in either direction) is the geodesic between that
    part's ends, and that it stays in the region.

    Parameters
    ----------
    region : Region
        A ball, a box or a hull in the space to check.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same report.
    trials : int, optional
        The most sets of points to try for each law. The default is 2,400, and 600 for points of
        more than 100 numbers.

    Returns
    -------
    CheckReport

    Examples
    --------
    >>> import numpy as np, metricgcb as gcb
    >>> gcb.check_geodesics(gcb.SPD(2).ball(np.eye(2), 3), rng=0).passed
    True
    >>> class Hasty(gcb.RealLine):
    ...     def geodesic(self, x, y, t):
    ...         return super().geodesic(x, y, np.square(t))
    >>> report = gcb.check_geodesics(Hasty().box(0, 1), rng=0)
    >>> [witness.law for witness in report.witnesses]
    ['constant speed', 'sub-geodesics']
    """
    random = generator(rng)
    findings = _search_each(GEODESIC_LAWS, region, random, trials) + _stays_inside(region, random)
    return _report("Geodesics of", region, findings)


def check_busemann(region: Region, rng: Seed = None, *, trials: int | None = None) -> CheckReport:
    """Search a region for two geodesics whose distance ``t -> d(γ(t), η(t))`` is not convex.

    The growth law of the curvature bound needs this convexity in the codomain. It holds under
    non-positive curvature, and for straight lines in any norm.

    Parameters
    ----------
    region, rng, trials
        As for :func:`check_geodesics`.

    Returns
    -------
    CheckReport

    Examples
    --------
    >>> import metricgcb as gcb
    >>> gcb.check_busemann(gcb.Hyperbolic(2).ball([1, 0, 0], 5), rng=0).passed
    True
    >>> report = gcb.check_busemann(gcb.Sphere(2).ball([1, 0, 0], 0.1), rng=0)
    >>> report.passed, round(report.witness.replay(), 4)
    (False, 0.0004)
    """
    findings = _search_each(BUSEMANN_LAWS, region, generator(rng), trials)
    return _report("Busemann convexity in", region, findings)


def _report(subject: str, region: Region, findings: tuple[Finding, ...]) -> CheckReport:
    share = max(finding.allowance for finding in findings) / region.diameter
    warning = (
        f"Rounding could hide a fault of {share:.0%} of the diameter, so a pass says little. "
        "Try a region whose points float64 resolves better."
    )
    return CheckReport(f"{subject} {region!r}", findings, (warning,) if share > 0.01 else ())


def _search_each(
    laws: tuple[Law, ...], region: Region, rng: np.random.Generator, trials: int | None
) -> tuple[Finding, ...]:
    require_region(region, "region")
    if trials is None:
        trials = 2400 if math.prod(region.space.point_shape) <= 100 else 600
    budget = whole_number(trials, "trials", minimum=24)
    return tuple(ViolationSearch(law, region, rng).run(budget) for law in laws)


def _stays_inside(region: Region, rng: np.random.Generator) -> tuple[Finding, ...]:
    """Whether midpoints lie in the region, where membership can be decided."""
    law, count = _CONVEX_REGION, _CONVEXITY_TRIALS
    u = region._draw(rng, 2 * count)
    # Just inside the boundary, so that rounding alone takes no midpoint out.
    u = region._clip(u + 1e-2 * (u.mean(axis=0) - u))
    with np.errstate(all="ignore"):
        x, y = np.split(region._point(u, region._draw_labels(rng, 2 * count)), 2)
        try:
            usable = region.contains(x) & region.contains(y)
        except NotImplementedError:
            return ()
        x, y = x[usable], y[usable]
        outside = ~region.contains(region.space._geodesic(x, y, np.full(len(x), 0.5)))
    if not outside.any():
        return (Finding(law, len(x), 0.0, None),)
    ends = {"x": frozen_copy(x[outside][0])[()], "y": frozen_copy(y[outside][0])[()], "t": 0.5}
    statement = "The region is not geodesically convex: that [x, y]_t lies in it"
    witness = Counterexample(law, statement, ends, math.inf, 0.0, _measure=partial(_escape, region))
    return (Finding(law, len(x), 0.0, witness),)


def _escape(region: Region, x: Array, y: Array, t: float) -> float:
    point = region.space._geodesic(np.asarray(x), np.asarray(y), np.array(t))
    return 0.0 if region.contains(point) else math.inf


MEASURES.update({law.name: law.replay for law in GEODESIC_LAWS + BUSEMANN_LAWS})
MEASURES[_CONVEX_REGION] = _escape
