"""Local refinement: BFGS from many starts in lockstep, so that f always gets large batches.

BFGS with an inexact line search also follows the ridges that kinks make, by learning a metric
that is narrow across them. SciPy's runs one start and one point at a time, and stops at a kink.
"""

import numpy as np

from ..._arrays import Array, IntArray
from ._candidates import CandidateLayout, Candidates
from ._objective import Objective, Scores

_TRIALS = np.array([0.1, 0.35, 1.0, 2.2, 6.0])
_MEMORY = 100  # updates; a longer climb starts its metric afresh
_GROUP_FLOATS = 2**19
_LEAST_GAIN = 1e-14  # in the log of a value; a step that promised less teaches only rounding


def iteration_cost(size: int) -> int:
    """In geodesics, for one start with `size` numbers."""
    return size + len(_TRIALS) + 2


def ascend(
    objective: Objective,
    starts: Candidates,
    rng: np.random.Generator,
    iterations: int,
    tolerance: float,
    rivals: Array,
) -> tuple[Candidates, Array]:
    """The candidates reached, and their log values.

    A climb ends once a few iterations gain less than `tolerance`, or at a pace that will not catch
    up with `rivals`, the log values to beat at each level.
    """
    layout = objective.layout
    group = max(1, _GROUP_FLOATS // (2 * _MEMORY * layout.size))
    climbs = [
        _Climb(objective, part, rng).run(iterations, tolerance, rivals)
        for part in (starts[first : first + group] for first in range(0, len(starts), group))
    ]
    return Candidates.join(c for c, _ in climbs), np.concatenate([h for _, h in climbs])


def widened(layout: CandidateLayout, units: Array, gradient: Array) -> Array:
    """An anchor's units. Where f is smooth, a short geodesic must travel many times its length."""
    slope = np.linalg.norm(gradient, axis=1, keepdims=True)
    return np.minimum(units * np.maximum(0.5 / np.maximum(slope, 1e-12), 1), layout.region._extent)


class _Climb:
    def __init__(self, objective: Objective, starts: Candidates, rng: np.random.Generator) -> None:
        self.score, self.layout, self.chunk = objective, objective.layout, objective.chunk
        self.units, self.size, self.rng = self.layout.units(starts.level), self.layout.size, rng
        self.candidates = starts[np.arange(len(starts))]
        self.at = objective(self.candidates)
        self.stride = np.ones(len(starts))
        # The inverse Hessian is I + sum(s a' + a s'), so its size is linear in the dimension.
        self.s, self.a = np.zeros((2, len(starts), _MEMORY, self.size))
        self.used = 0

    def run(self, iterations: int, tolerance: float, rivals: Array) -> tuple[Candidates, Array]:
        log_value, level, rivals = self.at.log_value, self.candidates.level, rivals.copy()
        rows = np.flatnonzero(np.isfinite(log_value))
        patience = 3 + int(np.sqrt(self.size))
        trail = [log_value.copy()]
        failures = np.zeros(len(log_value), dtype=np.intp)
        gradient, step = np.zeros((2, *self.units.shape))
        stretch = np.ones(len(log_value))
        for iteration in range(iterations):
            if not rows.size:
                break
            new = self._gradient(rows)
            if iteration == 0:
                self._widen_anchor_units(rows, new)
            else:
                self._learn(rows, step[rows], gradient[rows], new, stretch[rows])
            gradient[rows] = new
            heading = self._times_inverse_hessian(rows, new)
            # A metric that rounding has ruined must not send a step to infinity.
            ruined = ~(np.abs(heading).max(axis=1) < 1e100)
            heading[ruined], self.s[rows[ruined]], self.a[rows[ruined]] = new[ruined], 0, 0
            stretch[rows] = self._line_search(rows, heading)
            step[rows] = stretch[rows, None] * heading

            trail = [*trail[-patience:], log_value.copy()]
            np.maximum.at(rivals, level, log_value)
            failures[rows] += stretch[rows] == 0
            behind = rivals[level[rows]] - log_value[rows]
            keep = failures[rows] < 3
            if len(trail) > patience:
                keep &= log_value[rows] - trail[0][rows] > np.maximum(tolerance, behind / 15)
            # On a smooth summit the gradient says at once that nothing is left.
            keep &= np.abs(new).max(axis=1) > 10 * tolerance
            rows = rows[keep]
            afresh = rows[stretch[rows] == 0]
            self.s[afresh], self.stride[afresh] = 0, 0.1
        return self.candidates, log_value

    def _gradient(self, rows: IntArray) -> Array:
        """One-sided differences, on random sides, so that no boundary hides one side for good."""
        size, chunk = self.size, self.chunk
        width = np.clip(np.sqrt(self.at.noise_share[rows]) / 2, 1e-8, 0.03)
        nudge = (width[:, None] * (2 * self.rng.integers(2, size=(len(rows), size)) - 1)).ravel()
        rise = np.empty_like(nudge)
        for first in range(0, len(nudge), chunk):
            index = np.arange(first, min(first + chunk, len(nudge)))
            row, column = rows[index // size], index % size
            candidates = self.candidates[row]
            candidates.numbers[np.arange(len(index)), column] += (
                nudge[index] * self.units[row, column]
            )
            rise[index] = (
                self.score(candidates, self.at.error[row]).log_value - self.at.log_value[row]
            )
        return (np.maximum(rise, -1) / nudge).reshape(len(rows), size)

    def _widen_anchor_units(self, rows: IntArray, gradient: Array) -> None:
        anchor = self.layout.anchor
        units = self.units[rows, anchor]
        wider = widened(self.layout, units, gradient[:, anchor])
        gradient[:, anchor] *= np.divide(wider, units, out=np.ones_like(units), where=units > 0)
        self.units[rows, anchor] = wider

    def _times_inverse_hessian(self, rows: IntArray, v: Array) -> Array:
        s, a = self.s[rows, : self.used], self.a[rows, : self.used]
        column = v[:, :, None]
        return v + ((a @ column).swapaxes(1, 2) @ s + (s @ column).swapaxes(1, 2) @ a)[:, 0]

    def _learn(self, rows: IntArray, s: Array, old: Array, new: Array, stretch: Array) -> None:
        if self.used == _MEMORY:
            self.s[:], self.used = 0, 0
            return
        # Powell's damping keeps the metric positive where the landscape is not concave.
        predicted = stretch[:, None] * old
        y = old - new
        expected, seen = _dot(s, predicted), _dot(s, y)
        moved = expected > _LEAST_GAIN
        trust = np.ones_like(seen)
        np.divide(0.8 * expected, expected - seen, out=trust, where=moved & (seen < 0.2 * expected))
        y = predicted + trust[:, None] * (y - predicted)
        damped = _dot(s, y)
        rho = np.divide(1, damped, out=np.zeros_like(seen), where=moved & (damped > expected / 10))
        hy = self._times_inverse_hessian(rows, y)
        self.s[rows, self.used] = s
        self.a[rows, self.used] = rho[:, None] * ((rho * _dot(y, hy) + 1)[:, None] / 2 * s - hy)
        self.used += 1

    def _line_search(self, rows: IntArray, heading: Array) -> Array:
        """Move each row along its heading; return the multiple taken, 0 if none was better."""
        cap = 1 / np.maximum(np.abs(heading).max(axis=1), 1e-30)
        middle = np.minimum(self.stride[rows], cap / 2)
        taken = np.zeros(len(rows))
        pending = np.arange(len(rows))
        for _ in range(4):
            multiples = middle[pending, None] * _TRIALS
            row = np.repeat(rows[pending], len(_TRIALS))
            trials = self.candidates[row]
            moves = multiples[:, :, None] * heading[pending, None]
            trials.numbers += np.concatenate(moves) * self.units[row]
            scores = self.score(trials, None)
            gain = (scores.log_value - self.at.log_value[row]).reshape(multiples.shape)
            best = gain.max(axis=1)
            # The longest good step tends to cross a ridge, which is what teaches the metric.
            good = gain >= best[:, None] / 2
            choice = len(_TRIALS) - 1 - good[:, ::-1].argmax(axis=1)
            won = best > 0
            picked = (np.arange(len(pending)) * len(_TRIALS) + choice)[won]
            self._accept(rows[pending[won]], trials, scores, picked)
            taken[pending[won]] = multiples.ravel()[picked]
            pending = pending[~won]
            if not pending.size:
                break
            middle[pending] /= 150
        self.stride[rows] = np.sqrt(np.maximum(taken, 1e-6))
        return taken

    def _accept(self, rows: IntArray, trials: Candidates, scores: Scores, picked: IntArray) -> None:
        self.candidates.numbers[rows] = trials.numbers[picked]
        self.at.log_value[rows] = scores.log_value[picked]
        self.at.noise_share[rows] = scores.noise_share[picked]
        self.at.error[rows] = scores.error[picked]


def _dot(u: Array, v: Array) -> Array:
    return np.einsum("ij,ij->i", u, v)
