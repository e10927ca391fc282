"""The growth law κ(βr) ≥ β²κ(r), checked on values that are only lower bounds.

A value that is too small may only mean that the search fell short. The proof of the law settles
which it is, because it is constructive: in a Busemann codomain, cutting a geodesic short at the end
farther from its worst t keeps at least β² of its measure. So a suspect value is compared with what
such cuts of the longer witness attain, and only if they fall short too has the law failed.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from ..curvature import CurvatureBound, CurvatureCurve, Witness
from ._report import MEASURES, CheckReport, Counterexample, Finding

_LAW, _STATEMENT = "growth", "kappa(beta r) >= beta^2 kappa(r)"
_RESOLUTION = 2e-3  # twice the margin within which a search calls its runs agreed
_SAFETY = 4.0  # a search reports 0 for a value up to a few times its noise
_SHORTEST_CUT = 0.7  # the proof needs more than half to remain


def check_growth(curve: CurvatureCurve) -> CheckReport:
    """Check Doikov and Nesterov's growth law, κ(βr) ≥ β²κ(r), between all radii of a curve.

    The law needs a geodesically convex domain and a Busemann codomain. Since a curve holds lower
    bounds, a value that is too small is re-measured on parts of the longer witness, where the
    proof of the law says that enough must be found. If it is found, the search had fallen short:
    the report says so in its `notes`, and that is no violation.

    Parameters
    ----------
    curve : CurvatureCurve
        With two or more different radii. If it has lost its `bound` in pickling, nothing can be
        re-measured, and a value counts against the law only where the search converged.

    Returns
    -------
    CheckReport
        A witness holds the longer geodesic `x`, `y`, `t`, and the radii as `r` and `beta`.

    Examples
    --------
    >>> import numpy as np, metricgcb as gcb
    >>> line = gcb.RealLine()
    >>> bound = gcb.CurvatureBound(np.sin, line.box(-4, 4), line, vectorized=True)
    >>> gcb.check_growth(bound.estimate([0.5, 1, 2], rng=0)).passed
    True
    """
    if not isinstance(curve, CurvatureCurve):
        raise TypeError(
            f"curve must be the result of CurvatureBound.estimate(), but got {curve!r}."
        )
    if len(np.unique(curve.radii)) < 2:
        raise ValueError("curve has one radius, but the growth law compares two. Estimate at more.")
    radii, values, noise = np.minimum(curve.radii, curve.diameter), curve.values, curve.noise
    # Entry [i, j] compares radius i with a radius j that is at least as long.
    compared = (radii[:, None] <= radii) & ~np.eye(len(radii), dtype=bool)
    squares = np.minimum(radii[:, None] / radii, 1) ** 2
    allowance = _SAFETY * (noise[:, None] + squares * noise) + _RESOLUTION * squares * values
    margin = np.where(compared, squares * values - values[:, None] - allowance, -np.inf)

    notes, failures = [], []
    for i in np.flatnonzero((margin > 0).any(axis=1)):
        for j in np.argsort(-margin[i])[: np.count_nonzero(margin[i] > 0)]:
            suspect = _Suspect(curve, int(i), int(j), float(radii[i] / radii[j]), allowance[i, j])
            failed, note = suspect.judge()
            if failed:
                failures.append((suspect.counterexample(), note))
                break
        else:
            notes.append(note)

    witness, why = max(failures, key=lambda failure: failure[0].value, default=(None, ""))
    allowed = witness.noise if witness else float(np.median(allowance[compared]))
    finding = Finding(_LAW, int(compared.sum()), allowed, witness)
    subject = f"{_STATEMENT} between {len(radii)} radii"
    return CheckReport(subject, (finding,), (why, *notes) if why else tuple(notes))


class _Suspect:
    """A value at radius `i` that is below β² times the one at radius `j`."""

    def __init__(self, curve: CurvatureCurve, i: int, j: int, beta: float, noise: float) -> None:
        self._curve, self._beta, self._noise = curve, beta, float(noise)
        self._converged, self._found = bool(curve.converged[i]), curve.witnesses[i].value
        self._short, self._long = float(curve.radii[i]), float(curve.radii[j])
        self._witness = curve.witnesses[j]
        self._needed = beta**2 * self._witness.value

    def judge(self) -> tuple[bool, str]:
        """Whether the law failed, and the reason either way."""
        where = f"At r = {self._short:.4g} the search found {self._found:.4g}"
        needs = f"the law asks for {self._needed:.4g}"
        if self._curve.bound is None:
            state = "converged" if self._converged else "did not converge, so nothing follows"
            return self._converged, (
                f"{where} and {needs}. The map is not there to re-measure, and that search {state}."
            )
        part = _shortened(self._curve.bound, self._witness, self._beta)
        self._found = max(self._found, part.value)
        self._noise += _SAFETY * part.noise
        if self._needed - self._found <= self._noise:
            return False, (
                f"{where}, but {needs} and part of the witness for r = {self._long:.4g} attains "
                f"{part.value:.4g}. The search fell short, not the law: raise max_evals."
            )
        return True, (
            f"{where}, {needs}, and the parts of the witness for r = {self._long:.4g} that its "
            f"proof relies on attain {part.value:.4g}. Run check_busemann on the codomain."
        )

    def counterexample(self) -> Counterexample:
        witness, curve = self._witness, self._curve
        arguments = {"x": witness.x, "y": witness.y, "t": witness.t}
        arguments |= {"r": min(self._long, curve.diameter), "beta": self._beta}
        replay = partial(_replay, curve, witness, self._found)
        shortfall = self._needed - self._found
        return Counterexample(_LAW, _STATEMENT, arguments, shortfall, self._noise, _measure=replay)


def _replay(curve: CurvatureCurve, witness: Witness, found: float, beta: float, **_: Any) -> float:
    if curve.bound is None:
        return beta**2 * witness.value - found
    whole = _worst_on(curve.bound, witness, np.array([witness.t]))
    return beta**2 * whole.value - max(found, _shortened(curve.bound, witness, beta).value)


MEASURES[_LAW] = _replay


def _shortened(bound: CurvatureBound, witness: Witness, beta: float) -> Witness:
    """The part of a witness's geodesic, β times as long, that the proof of the law arrives at."""
    cuts = math.ceil(math.log(beta) / math.log(_SHORTEST_CUT))
    kept = beta ** (1 / max(cuts, 1))
    # The proof needs the measure at the cut to be no larger than at t, so both cuts are tried.
    grid = np.r_[np.arange(1, 32) / 32, *([kept, 1 - kept] if cuts else [])]
    for _ in range(cuts):
        witness = _worst_on(bound, witness, np.append(grid, witness.t))
        near, far = (witness.x, witness.y) if witness.t <= 0.5 else (witness.y, witness.x)
        cut = _between(bound, near, far, np.array([kept]))[0]
        t = min(witness.t, 1 - witness.t) / kept
        noise = witness.noise * witness.t * (1 - witness.t) / (t * (1 - t))
        witness = dataclasses.replace(witness, x=near, y=cut, t=t, noise=noise)
    return _worst_on(bound, witness, np.append(grid, witness.t))


def _between(bound: CurvatureBound, x: Array, y: Array, t: Array) -> Array:
    return bound.domain._snap(bound.domain.space._geodesic(np.asarray(x), np.asarray(y), t))


def _worst_on(bound: CurvatureBound, witness: Witness, t: Array) -> Witness:
    """The best of the fractions `t` on a witness's geodesic, with the same error in a distance."""
    if len(witness.directions) > 1:  # the measure of a higher derivative needs its own search
        return bound.pointwise(witness.x, witness.y)
    points = np.concatenate([[witness.x, witness.y], _between(bound, witness.x, witness.y, t)])
    images = bound._measure().images(points, np.empty((len(points), 0)))
    straight = bound.codomain._geodesic(images[0], images[1], t)
    values = bound.codomain._dist(images[2:], straight) / (t * (1 - t))
    noise = witness.noise * witness.t * (1 - witness.t) / (t * (1 - t))
    best = int(np.argmax(values - noise))
    return dataclasses.replace(
        witness, t=float(t[best]), value=float(values[best]), noise=float(noise[best])
    )
