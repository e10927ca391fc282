"""Checks of a space's metric and geodesics, over a region."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._arrays import Array, Seed, frozen_copy, generator, whole_number
from .._deadline import OutOfTime, allowed_seconds, seconds_left, time_limit
from .._pacing import Pace, progress_bar
from ..spaces import Region
from ..spaces.regions._region import require_region
from ._laws import BUSEMANN_LAWS, GEODESIC_LAWS, Law
from ._report import MEASURES, CheckReport, Counterexample, Finding
from ._search import ViolationSearch

_CONVEX_REGION = "convex region"
_CONVEXITY_TRIALS = 200
_NOT_TRIED = Finding(_CONVEX_REGION, 0, 0.0, None, complete=False, settled=False)


def check_geodesics(
    region: Region,
    rng: Seed = None,
    *,
    trials: int | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> CheckReport:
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
    max_time : float, optional
        Seconds, shared among the laws. A report that this or Ctrl-C cut short says so, and its
        `complete` is False.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after five seconds.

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
    return _check("Geodesics of", GEODESIC_LAWS, region, rng, trials, max_time, progress)


def check_busemann(
    region: Region,
    rng: Seed = None,
    *,
    trials: int | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> CheckReport:
    """Search a region for two geodesics whose distance ``t -> d(γ(t), η(t))`` is not convex.

    The growth law of the curvature bound needs this convexity in the codomain. It holds under
    non-positive curvature, and for straight lines in any norm.

    Parameters
    ----------
    region, rng, trials, max_time, progress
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
    return _check("Busemann convexity in", BUSEMANN_LAWS, region, rng, trials, max_time, progress)


def _check(
    subject: str,
    laws: tuple[Law, ...],
    region: Region,
    rng: Seed,
    trials: int | None,
    max_time: float | None,
    progress: bool | None,
) -> CheckReport:
    require_region(region, "region")
    if trials is None:
        trials = 2400 if math.prod(region.space.point_shape) <= 100 else 600
    budget, random = whole_number(trials, "trials", minimum=24), generator(rng)
    seconds = allowed_seconds(max_time)
    subject, diameter = f"{subject} {region!r}", math.inf
    cause = f"max_time = {seconds:g} s ran out"
    convexity = [_NOT_TRIED] if laws is GEODESIC_LAWS and _has_membership(region) else []
    with time_limit(seconds), progress_bar(progress, budget * len(laws), "check", "trial") as bar:
        searches = [ViolationSearch(law, region, random, bar) for law in laws]
        try:
            diameter = region.diameter
            for waiting, search in zip(range(len(laws), 0, -1), searches, strict=True):
                # One share is kept back, for telling the last law's suspects from rounding.
                search.run(budget, seconds_left() / (waiting + 1))
            if convexity:
                convexity = [_stays_inside(region, random)]
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            cause = "it was interrupted"
    findings = (*(search.finding for search in searches), *convexity)
    return CheckReport(subject, findings, tuple(_notes(findings, diameter, cause)))


def _notes(findings: tuple[Finding, ...], diameter: float, cause: str) -> Iterator[str]:
    if not all(finding.complete for finding in findings):
        yield f"The search was cut short: {cause}. The report covers only the trials listed."
    if (share := max(finding.allowance for finding in findings) / diameter) > 0.01:
        yield (
            f"Rounding could hide a fault of {share:.0%} of the diameter, so a pass says little. "
            "Try a region whose points float64 resolves better."
        )


def _has_membership(region: Region) -> bool:
    try:
        region.contains(np.empty((0, *region.space.point_shape)))
    except NotImplementedError:
        return False
    return True


def _stays_inside(region: Region, rng: np.random.Generator) -> Finding:
    """Whether midpoints lie in the region."""
    u = region._draw(rng, 2 * _CONVEXITY_TRIALS)
    # Just inside the boundary, so that rounding alone takes no midpoint out.
    u = region._clip(u + 1e-2 * (u.mean(axis=0) - u))
    labels, count = region._draw_labels(rng, len(u)), 0
    try:
        for rows in Pace().pieces(_CONVEXITY_TRIALS):
            pairs = slice(2 * rows.start, 2 * rows.stop)
            with np.errstate(all="ignore"):
                x, y = np.split(region._point(u[pairs], labels[pairs]), 2)
                usable = region.contains(x) & region.contains(y)
                x, y = x[usable], y[usable]
                outside = ~region.contains(region.space._geodesic(x, y, np.full(len(x), 0.5)))
            count += len(x)
            if outside.any():
                witness = _way_out(region, x[outside][0], y[outside][0])
                return Finding(_CONVEX_REGION, count, 0.0, witness)
    except OutOfTime:
        return Finding(_CONVEX_REGION, count, 0.0, None, complete=False, settled=count > 0)
    return Finding(_CONVEX_REGION, count, 0.0, None)


def _way_out(region: Region, x: Array, y: Array) -> Counterexample:
    ends = {"x": frozen_copy(x)[()], "y": frozen_copy(y)[()], "t": 0.5}
    statement = "The region is not geodesically convex: that [x, y]_t lies in it"
    measure = partial(_escape, region)
    return Counterexample(_CONVEX_REGION, statement, ends, math.inf, 0.0, _measure=measure)


def _escape(region: Region, x: Array, y: Array, t: float) -> float:
    point = region.space._geodesic(np.asarray(x), np.asarray(y), np.array(t))
    return 0.0 if region.contains(point) else math.inf


MEASURES.update({law.name: law.replay for law in GEODESIC_LAWS + BUSEMANN_LAWS})
MEASURES[_CONVEX_REGION] = _escape
