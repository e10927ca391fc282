"""Where to look next: at random, near a good geodesic, or where another radius did well."""

import numpy as np

from .._arrays import Array, IntArray
from ._codes import Codec, Codes, fraction, logit_of


class Proposals:
    def __init__(self, codec: Codec, rng: np.random.Generator) -> None:
        self._codec, self._region, self._rng = codec, codec.region, rng

    def fresh(self, level: IntArray) -> Codes:
        """One random geodesic for each entry of `level`."""
        codec, region, rng, count = self._codec, self._region, self._rng, len(level)
        start, end = region._draw(rng, count), region._draw(rng, count)
        chord = end - start
        numbers = np.zeros((count, codec.size))
        # Most are anchored on a drawn point, which may be on the boundary; the rest on a chord.
        along = rng.random(count) * (rng.random(count) < 0.3)
        numbers[:, codec.anchor] = start + along[:, None] * chord
        numbers[:, codec.step] = chord * self._stretch_to_radius(chord, level, 1.3)
        numbers[:, codec.logit] = self._logits(count)
        numbers[:, codec.shift] = self._pick([0, 0, 0, 0, -1, 1], count)
        numbers[:, codec.direction] = rng.normal(size=numbers[:, codec.direction].shape)
        return Codes(numbers, region._draw_labels(rng, count), level)

    def transfers(self, source: Codes, level: int, count: int) -> Codes:
        """Pieces or extensions of one geodesic, at another radius. The likeliest come first."""
        codec, rng = self._codec, self._rng
        codes = codec.tighten(source)[np.zeros(count, dtype=np.intp)]
        ratio = codec.radii[level] / codec.radii[source.level[0]]
        codes.level[:] = level
        anchor, step = codes.numbers[:, codec.anchor], codes.numbers[:, codec.step]
        t = fraction(codes.numbers[:, codec.logit])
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
        codes.numbers[:, codec.logit] = logit_of(np.clip(new_t, 1e-6, 1 - 1e-6))
        codes.numbers[:2, codec.shift] = np.sign(to_near_end[:2]) * (row[:2] == 1)
        return codes

    def mutants(self, parents: Codes, count: int, gentlest: float) -> Codes:
        """`count` consecutive variants of each parent, at strengths from `gentlest` to about 1."""
        codec, region, rng = self._codec, self._region, self._rng
        family = np.repeat(np.arange(len(parents)), count)
        codes = codec.tighten(parents)[family]
        numbers, rows = codes.numbers, len(codes)
        stranger = self.fresh(codes.level)
        strength = gentlest ** rng.random((rows, 1))
        dim = codec.step.start
        kind = self._pick(np.arange(8), rows)[:, None]
        column = np.arange(codec.size)
        is_anchor, is_step = column < dim, (column >= dim) & (column < 2 * dim)

        # 0 to 2 jiggle everything, the step, or the anchor (perhaps far, for a small radius).
        jiggle = (kind == 0) | ((kind == 1) & ~is_anchor) | ((kind == 2) & is_anchor)
        noise = rng.normal(size=numbers.shape) * codec.units(codes.level) / np.sqrt(dim)
        numbers += jiggle * strength * noise
        far = (kind == 2) & is_anchor & (rng.random((rows, 1)) < 0.5)
        # 3 redraws the step and 4 a few coordinates, for maxima at different corners.
        few = rng.random((rows, dim)) < 0.5 / dim
        few[np.arange(rows), rng.integers(dim, size=rows)] = True
        few_of_both = np.pad(np.tile(few, 2), ((0, 0), (0, codec.size - 2 * dim)))
        redraw = ((kind == 3) & ~is_anchor) | ((kind == 4) & few_of_both)
        numbers += np.where(redraw, 1, far * strength) * (stranger.numbers - numbers)
        # 5 reflects a few coordinates of the step; 6 slides along the geodesic; 7 changes t only.
        numbers[(kind == 5) & few_of_both & is_step] *= -1
        slide = (kind == 6) * strength * rng.normal(size=(rows, 1))
        numbers[:, codec.anchor] += slide * numbers[:, codec.step]
        new_t = (kind[:, 0] == 7) | (rng.random(rows) < 0.3)
        self._move_fraction(numbers, new_t)
        numbers[:, codec.step] *= self._pick([1, 1.02, 1.5], rows)[:, None]

        if region._label_choices:
            swap = rng.random(rows) < 0.7
            codes.numbers[swap] = parents.numbers[family[swap]]
            self._swap_labels(codes, np.flatnonzero(swap), strength[swap, 0])
        return codes

    def nearer_the_end(self, parents: Codes, count: int) -> Codes:
        """`count` variants of each parent, with t closer to its end and that end barely moved."""
        codec, rng = self._codec, self._rng
        codes = parents[np.repeat(np.arange(len(parents)), count)]
        logit = codes.numbers[:, codec.logit]
        old = fraction(logit)
        logit += np.sign(logit) * rng.uniform(0, 3, len(codes))
        jitter = np.minimum(old, 1 - old) * rng.normal(size=len(codes))
        move = fraction(logit) - old + jitter * 10 ** rng.uniform(-1.5, 0, len(codes))
        step = codec.tighten(parents).numbers[:, codec.step].repeat(count, axis=0)
        codes.numbers[:, codec.anchor] += move[:, None] * step
        return codes

    def _move_fraction(self, numbers: Array, rows: Array) -> None:
        """Give `rows` a new t. Half keep the anchor, and half keep both ends."""
        codec = self._codec
        logit = np.where(rows, self._logits(len(rows), near_ends=0.5), numbers[:, codec.logit])
        change = fraction(logit) - fraction(numbers[:, codec.logit])
        change *= self._rng.random(len(rows)) < 0.5
        numbers[:, codec.anchor] += change[:, None] * numbers[:, codec.step]
        numbers[:, codec.logit] = logit

    def _swap_labels(self, codes: Codes, rows: IntArray, strength: Array) -> None:
        """Replace a data point: a used one outright, or an idle one, which then gets weight."""
        codec, rng = self._codec, self._rng
        anchor, step = codes.numbers[:, codec.anchor], codes.numbers[:, codec.step]
        t = fraction(codes.numbers[rows, codec.logit])
        start, end = self._region._chord(
            anchor[rows], step[rows], t, codec.radii[codes.level[rows]]
        )
        use = start + end + 1e-9 * rng.random(start.shape)
        outright = rng.random(len(rows)) < 0.65
        slot = np.where(outright, (use * rng.random(use.shape)).argmax(axis=1), use.argmin(axis=1))
        codes.labels[rows, slot] = self._region._draw_labels(rng, len(rows))[:, 0]
        added = np.eye(start.shape[1])[slot]
        share = (strength**0.3 * ~outright)[:, None]
        side = self._pick([0, 1, 2], len(rows))[:, None]
        start += share * (side != 0) * (added - start)
        end += share * (side != 1) * (added - end)
        anchor[rows], step[rows] = start + t[:, None] * (end - start), end - start

    def _stretch_to_radius(self, step: Array, level: IntArray, oversize: float) -> Array:
        length = self._region._length(step)
        wanted = oversize * self._codec.radii[level]
        return np.divide(wanted, length, out=np.ones_like(length), where=length > 0)[:, None]

    def _logits(self, count: int, near_ends: float = 0.2) -> Array:
        wide = self._rng.random(count) < near_ends
        return self._rng.normal(size=count) * np.where(wide, 5.0, 0.7)

    def _pick(self, options: Array | IntArray | list[float], count: int) -> Array:
        return np.asarray(options, dtype=float)[self._rng.integers(len(options), size=count)]
