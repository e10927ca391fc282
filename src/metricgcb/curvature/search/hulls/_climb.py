"""One climb in the weights, by sequential quadratic programming.

A summit lies on a face of the hull. So a climb varies only the weights in use and some that wait,
and between spells of that it prices the other data points, to choose which are to wait next.

The value has a kink where the chord is just as long as the radius, and summits often lie on it.
Each step therefore maximises the lesser of two models, for the whole chord and for a cut one.

At a kink of f, t would drift to an end, where the ridge is too sharp to follow. So it is kept on a
leash, which is loosened only when the weights have little more to give.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ...._arrays import Array
from .._candidates import CandidateLayout, fraction, logit_of
from ._bend import Bend
from ._mixtures import Mixtures
from ._programme import best_step
from ._separations import Separations
from ._slopes import Slope, Slopes

SPELL = 8  # steps between two pricings
_CATCHING_UP = 8  # so many spells must be enough to reach the best climb
_TRIALS, _FAILURES = 10, 3  # in one line search; the most in a row at its start
_ENOUGH_GAIN, _ENOUGH_BEND = 1e-4, 0.7  # Wolfe's constants
_FIRST_LEASH, _LOOSENING, _TAUT = 0.05, 1.4, 0.3  # in the logit of t
_LITTLE_IN_A_SPELL, _LITTLE_IN_A_STEP = 0.02, 1e-3  # in the log of a value

T = TypeVar("T")
Trials = Generator[tuple[Mixtures, float], Slope, T]  # yields what to read, and the value to beat
Rivals = dict[tuple[int, float], float]  # the best log value for each level and reach


class _Heading(NamedTuple):
    step: Array  # in the weights and t
    promised: float  # the gain in a linear model
    longest: float  # the multiple of the step that reaches the boundary


class Climb:
    """It asks for the slope at `trial`, with gradients only if that beats `to_beat`.

    It ends once a spell gains less than `tolerance`, or at a pace that will not catch up with
    `rivals`, which it raises.
    """

    _slope: Slope  # at `now`
    _leash: Array  # the range of the logit of t

    def __init__(
        self,
        layout: CandidateLayout,
        slopes: Slopes,
        separations: Separations,
        start: Mixtures,
        tolerance: float,
        rivals: Rivals,
    ) -> None:
        self._layout, self._slopes, self._separations = layout, slopes, separations
        self._tolerance, self._rivals, self._contest = tolerance, rivals, (start.level, start.reach)
        self.now, self.log_value, self._radius = start, -np.inf, start.radius(layout)
        self._cut = 0.0  # the weight of the cut chord's model in the last step
        self._asking = self._trials()
        self.trial, self.to_beat = next(self._asking)

    def advance(self, slope: Slope) -> bool:
        """Take the slope at `trial`, and return whether there is another."""
        try:
            self.trial, self.to_beat = self._asking.send(slope)
        except StopIteration:
            return False
        return True

    @property
    def behind(self) -> float:
        return self._rivals[self._contest] - self.log_value if self.log_value > -np.inf else 0

    def _trials(self) -> Trials[None]:
        self._accept(self.now, (yield self.now, np.inf))
        self.now = self.now.clear_of_the_ends(self._least_fraction())
        self._leash = logit_of(np.array(self.now.t)) + np.array([-_FIRST_LEASH, _FIRST_LEASH])
        self._cut = float(self._slope.chord > self._radius)
        bend, misses = None, 0
        while misses < (1 if self.behind else 2):
            known, priced = len(self.now.weights), self.now.with_idle(self._slopes.to_price())
            if bend is None or len(priced.weights) > known:
                self._accept(priced, (yield priced, -np.inf))
                if self.log_value == -np.inf:
                    return
                bend = self._choose_entries(bend, known)
            before = self.log_value
            settled = yield from self._spell(bend)
            gain = self.log_value - before
            if gain < _LITTLE_IN_A_SPELL and self._loosen():
                gain += min(self.now.t, 1 - self.now.t) / 4  # about what that may bring
            if gain > max(self._tolerance, self.behind / _CATCHING_UP):
                misses = 0
            else:
                misses += 1 + settled

    def _spell(self, bend: Bend) -> Trials[bool]:
        """Take some steps, and return whether nothing more is to be had from these weights."""
        for _ in range(SPELL):
            heading = self._heading(bend.matrix)
            while heading.promised < _LITTLE_IN_A_STEP and self._loosen():
                heading = self._heading(bend.matrix)
            if heading.promised < self._tolerance / 2:
                return True
            before = self._gradient(self._slope)
            stretch, there = yield from self._line_search(heading)
            if there.log_value == -np.inf:
                return True
            bend.learn(stretch * heading.step, before - self._gradient(there), self._chord())
        return False

    def _choose_entries(self, earlier: Bend | None, known: int) -> Bend:
        """Keep the weights in use, and the idle ones that promise most."""
        now, kept = self.now, self.now.weights > 0
        order = np.argsort(-self._gradient(self._slope)[:-1])
        order = order[~kept[order]]
        in_its_end = np.where(now.ends[order], *np.cumsum(now.ends[order] == [[1], [0]], axis=1))
        room = self._layout.step.start - np.count_nonzero(kept)
        kept[order[in_its_end <= self._slopes.waiting][:room]] = True
        entries = np.flatnonzero(kept)
        self.now, self._slope = now.only(entries), self._slope.only(entries)
        bend = Bend(self._separations.gram(self.now.labels), self.now.ends, self._chord())
        if earlier is not None:
            bend.inherit(earlier, entries[entries < known])
        return bend

    def _heading(self, bend: Array) -> _Heading:
        now, slope, size, (low, high) = self.now, self._slope, len(bend), self._fractions()
        excess = np.log(slope.chord / self._radius)
        # Where a shorter geodesic would be better, the kink is a valley, and one model is enough.
        ridge = slope.power > 0
        cut, gap = ridge or excess > 0, slope.power * excess if ridge else 1.0
        # The variables are the weights, the room of t on either side, and by how much the whole
        # chord's model lies above the cut one's, or below it.
        z = np.maximum(np.append(now.weights, [now.t - low, high - now.t, gap, -gap]), 0)
        gradient = np.append(slope.gradient - cut * slope.power * slope.stretch, [0, 0, -1])
        equalities = np.zeros((4, size + 3))
        equalities[now.ends, np.arange(size - 1)] = 1
        equalities[2, size - 1 : size + 1] = 1
        equalities[3, :size], equalities[3, -2:] = ridge * slope.power * slope.stretch, (-1, 1)
        step, multipliers = best_step(bend, gradient, equalities, z)
        self._cut = float(np.clip(1 + multipliers[3], 0, 1) if ridge else cut)
        falling = np.flatnonzero(step[:-2] < 0)
        longest = np.min(z[falling] / -step[falling], initial=np.inf)
        return _Heading(step[:size], float(gradient @ step), max(float(longest), 1.0))

    def _line_search(self, heading: _Heading) -> Trials[tuple[float, Slope]]:
        """Move along `heading` until it bends; return the multiple taken, and the slope there.

        If no trial is better, the climb stays, and those are of the last one: it lies beyond a
        kink, of which BFGS must learn.
        """
        origin, base, before = self.now, self.log_value, self._gradient(self._slope)
        low, high, stretch = 0.0, np.inf, 1.0
        for done in range(_TRIALS):
            trial, promised = origin.moved(stretch * heading.step), stretch * heading.promised
            enough, last = base + _ENOUGH_GAIN * promised, not low and done == _FAILURES - 1
            slope = yield trial, -np.inf if last else enough
            if slope.log_value > enough:
                self._accept(trial, slope)
                low, fall = stretch, (before - self._gradient(slope)) @ heading.step
                if fall > (1 - _ENOUGH_BEND) * heading.promised or stretch >= heading.longest:
                    break
            elif last:
                return stretch, slope
            else:
                high = stretch
            if high == np.inf:
                stretch = min(4 * stretch, heading.longest)
            elif low:
                stretch = (low + high) / 2
            else:  # towards the top of the parabola through what is known
                stretch *= max(promised / (2 * (promised + max(base - slope.log_value, 0))), 0.1)
        return low, self._slope

    def _accept(self, mixtures: Mixtures, slope: Slope) -> None:
        self.now, self._slope, self.log_value = mixtures, slope, slope.log_value
        self._rivals[self._contest] = max(self._rivals.get(self._contest, -np.inf), slope.log_value)

    def _gradient(self, slope: Slope) -> Array:
        return slope.gradient - self._cut * slope.power * slope.stretch

    def _chord(self) -> float:
        return self._slope.chord / self._layout.region.diameter

    def _least_fraction(self) -> float:
        """Near an end rounding grows as 1 / t, and a gradient bears less of it than a value."""
        least = np.cbrt(self._slope.noise_share * self.now.t * (1 - self.now.t))
        return min(max(least, self._layout.least_fraction), 0.25)

    def _fractions(self) -> Array:
        """The range of t for now."""
        least = self._least_fraction()
        return np.clip(fraction(self._leash), least, 1 - least)

    def _loosen(self) -> bool:
        """Return whether the leash was taut, and could give way."""
        limits, least = fraction(self._leash), self._least_fraction()
        taut = np.abs(self._leash - logit_of(np.array(self.now.t))) < _TAUT
        if loosened := bool(np.any(taut & (np.minimum(limits, 1 - limits) > least))):
            self._leash += [-_LOOSENING, _LOOSENING]
        return loosened
