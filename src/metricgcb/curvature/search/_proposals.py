"""Where to look next: at random, near a good geodesic, or where another radius did well."""

import numpy as np

from ..._arrays import Array, IntArray
from ._candidates import CandidateLayout, Candidates, fraction, logit_of


class Proposals:
    def __init__(self, layout: CandidateLayout, rng: np.random.Generator) -> None:
        self._layout, self._region, self._rng = layout, layout.region, rng

    def fresh(self, level: IntArray) -> Candidates:
        """One random geodesic for each entry of `level`."""
        layout, region, rng, count = self._layout, self._region, self._rng, len(level)
        start, end = region._draw(rng, count), region._draw(rng, count)
        chord = end - start
        numbers = np.zeros((count, layout.size))
        # Most are anchored on a drawn point, which may be on the boundary; the rest on a chord.
        along = rng.random(count) * (rng.random(count) < 0.3)
        numbers[:, layout.anchor] = start + along[:, None] * chord
        numbers[:, layout.step] = chord * self._stretch_to_radius(chord, level, 1.3)
        numbers[:, layout.logit] = self._logits(count)
        numbers[:, layout.shift] = self._pick([0, 0, 0, 0, -1, 1], count)
        numbers[:, layout.direction] = rng.normal(size=numbers[:, layout.direction].shape)
        return Candidates(numbers, region._draw_labels(rng, count), level)

    def transfers(self, source: Candidates, level: int, count: int) -> Candidates:
        """Pieces or extensions of one geodesic, at another radius. The likeliest come first."""
        layout, rng = self._layout, self._rng
        candidates = layout.tighten(source)[np.zeros(count, dtype=np.intp)]
        ratio = layout.radii[level] / layout.radii[source.level[0]]
        candidates.level[:] = level
        anchor, step = candidates.numbers[:, layout.anchor], candidates.numbers[:, layout.step]
        t = fraction(candidates.numbers[:, layout.logit])
        to_near_end = np.where(t < 0.5, -t, 1 - t)

        row = np.arange(count)
        recipe = np.where(row < 5, row, 5 + row % 3)
        new_t, move = t.copy(), np.zeros(count)
        # 0: scale about the anchor. 1: scale about the nearer end. 2: keep both of those points.
        move[recipe == 1] = (to_near_end * (1 - ratio))[recipe == 1]
        new_t[recipe == 2] = np.where(t < 0.5, t / ratio, 1 - (1 - t) / ratio)[recipe == 2]
        # 3: centre on the anchor. 4: keep the length. 5: another t. 6 and 7: elsewhere along it.
        new_t[(recipe == 3) | (recipe == 6)] = 0.5
        other = (recipe == 5) | (recipe == 7)
        new_t[other] = fraction(self._logits(count, near_ends=0.6))[other]
        spread = (row + rng.random()) / count - t
        move = np.where(recipe == 6, spread, move)
        move = np.where(recipe == 7, spread * 10 ** rng.uniform(-2, 0, count), move)

        anchor += move[:, None] * step
        step *= np.where(recipe == 4, 1, 1.02 * ratio)[:, None]
        candidates.numbers[:, layout.logit] = logit_of(np.clip(new_t, 1e-6, 1 - 1e-6))
        candidates.numbers[:2, layout.shift] = np.sign(to_near_end[:2]) * (row[:2] == 1)
        return candidates

    def mutants(self, parents: Candidates, count: int, gentlest: float) -> Candidates:
        """`count` consecutive variants of each parent, at strengths from `gentlest` to about 1."""
        layout, region, rng = self._layout, self._region, self._rng
        family = np.repeat(np.arange(len(parents)), count)
        candidates = layout.tighten(parents)[family]
        numbers, rows = candidates.numbers, len(candidates)
        stranger = self.fresh(candidates.level)
        strength = gentlest ** rng.random((rows, 1))
        dim = layout.step.start
        kind = self._pick(np.arange(8), rows)[:, None]
        column = np.arange(layout.size)
        is_anchor, is_step = column < dim, (column >= dim) & (column < 2 * dim)

        # 0 to 2 jiggle everything, the step, or the anchor (perhaps far, for a small radius).
        jiggle = (kind == 0) | ((kind == 1) & ~is_anchor) | ((kind == 2) & is_anchor)
        noise = rng.normal(size=numbers.shape) * layout.units(candidates.level) / np.sqrt(dim)
        numbers += jiggle * strength * noise
        far = (kind == 2) & is_anchor & (rng.random((rows, 1)) < 0.5)
        # 3 redraws the step and 4 a few coordinates, for maxima at different corners.
        few = rng.random((rows, dim)) < 0.5 / dim
        few[np.arange(rows), rng.integers(dim, size=rows)] = True
        few_of_both = np.pad(np.tile(few, 2), ((0, 0), (0, layout.size - 2 * dim)))
        redraw = ((kind == 3) & ~is_anchor) | ((kind == 4) & few_of_both)
        numbers += np.where(redraw, 1, far * strength) * (stranger.numbers - numbers)
        # 5 reflects a few coordinates of the step; 6 slides along the geodesic; 7 changes t only.
        numbers[(kind == 5) & few_of_both & is_step] *= -1
        slide = (kind == 6) * strength * rng.normal(size=(rows, 1))
        numbers[:, layout.anchor] += slide * numbers[:, layout.step]
        new_t = (kind[:, 0] == 7) | (rng.random(rows) < 0.3)
        self._move_fraction(numbers, new_t)
        numbers[:, layout.step] *= self._pick([1, 1.02, 1.5], rows)[:, None]

        if region._label_choices:
            swap = rng.random(rows) < 0.7
            candidates.numbers[swap] = parents.numbers[family[swap]]
            self._swap_labels(candidates, np.flatnonzero(swap), strength[swap, 0])
        return candidates

    def nearer_the_end(self, parents: Candidates, count: int) -> Candidates:
        """`count` variants of each parent, with t closer to its end and that end barely moved."""
        layout, rng = self._layout, self._rng
        candidates = parents[np.repeat(np.arange(len(parents)), count)]
        logit = candidates.numbers[:, layout.logit]
        old = fraction(logit)
        logit += np.sign(logit) * rng.uniform(0, 3, len(candidates))
        jitter = np.minimum(old, 1 - old) * rng.normal(size=len(candidates))
        move = fraction(logit) - old + jitter * 10 ** rng.uniform(-1.5, 0, len(candidates))
        step = layout.tighten(parents).numbers[:, layout.step].repeat(count, axis=0)
        candidates.numbers[:, layout.anchor] += move[:, None] * step
        return candidates

    def _move_fraction(self, numbers: Array, rows: Array) -> None:
        """Give `rows` a new t. Half keep the anchor, and half keep both ends."""
        layout = self._layout
        logit = np.where(rows, self._logits(len(rows), near_ends=0.5), numbers[:, layout.logit])
        change = fraction(logit) - fraction(numbers[:, layout.logit])
        change *= self._rng.random(len(rows)) < 0.5
        numbers[:, layout.anchor] += change[:, None] * numbers[:, layout.step]
        numbers[:, layout.logit] = logit

    def _swap_labels(self, candidates: Candidates, rows: IntArray, strength: Array) -> None:
        """Replace a data point: a used one outright, or an idle one, which then gets weight."""
        layout, rng = self._layout, self._rng
        anchor, step = candidates.numbers[:, layout.anchor], candidates.numbers[:, layout.step]
        t = fraction(candidates.numbers[rows, layout.logit])
        start, end = self._region._chord(
            anchor[rows], step[rows], t, layout.radii[candidates.level[rows]]
        )
        use = start + end + 1e-9 * rng.random(start.shape)
        outright = rng.random(len(rows)) < 0.65
        slot = np.where(outright, (use * rng.random(use.shape)).argmax(axis=1), use.argmin(axis=1))
        candidates.labels[rows, slot] = self._region._draw_labels(rng, len(rows))[:, 0]
        added = np.eye(start.shape[1])[slot]
        share = (strength**0.3 * ~outright)[:, None]
        side = self._pick([0, 1, 2], len(rows))[:, None]
        start += share * (side != 0) * (added - start)
        end += share * (side != 1) * (added - end)
        anchor[rows], step[rows] = start + t[:, None] * (end - start), end - start

    def _stretch_to_radius(self, step: Array, level: IntArray, oversize: float) -> Array:
        length = self._region._length(step)
        wanted = oversize * self._layout.radii[level]
        return np.divide(wanted, length, out=np.ones_like(length), where=length > 0)[:, None]

    def _logits(self, count: int, near_ends: float = 0.2) -> Array:
        wide = self._rng.random(count) < near_ends
        return self._rng.normal(size=count) * np.where(wide, 5.0, 0.7)

    def _pick(self, options: Array | IntArray | list[float], count: int) -> Array:
        return np.asarray(options, dtype=float)[self._rng.integers(len(options), size=count)]
