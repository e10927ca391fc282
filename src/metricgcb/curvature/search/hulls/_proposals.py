"""Which mixtures to try next: at random, near a good one, or where another radius did well."""

import numpy as np

from ...._arrays import IntArray
from .._candidates import CandidateLayout, Candidates, fraction
from ._mixtures import Mixtures
from ._separations import Separations

_SINGLE = 0.7  # the share of random ends that are data points, where the hull reaches farthest
_MOST_DRAWN = 4  # data points in any other random end
_COMPARED_PER_DRAWN, _MOST_COMPARED = 32, 8192  # pairs; a length costs far less than a measurement
_AT_AN_END = 0.02  # a fraction t that stands for the limit, where a smooth map often does best
_JIGGLE = 0.1  # in the log of a weight
_OVERSIZE = 1.02  # of a scaled chord, so that it surely reaches its radius


class MixtureProposals:
    def __init__(
        self, layout: CandidateLayout, separations: Separations, rng: np.random.Generator
    ) -> None:
        self._layout, self._region, self._rng = layout, layout.region, rng
        self._separations = separations

    def fresh(self, level: int, count: int) -> Candidates:
        """Random geodesics, whose first label is the heaviest in their start."""
        rng, width = self._rng, self._layout.step.start
        used = rng.integers(2, min(_MOST_DRAWN, width // 2) + 1, (2, count, 1))
        used[rng.random(used.shape) < _SINGLE] = 1
        place, end = np.divmod(np.arange(width), 2)
        weights = (place < used) * (end == np.arange(2)[:, None, None]) * 1.0
        weights[weights > 0] = rng.exponential(size=used.sum())
        weights[0, :, ::2] = -np.sort(-weights[0, :, ::2])
        weights /= weights.sum(axis=2, keepdims=True)
        labels = rng.integers(self._region._label_choices, size=(count, width))
        pairs = np.flatnonzero(used.sum(axis=0) == 2)
        labels[pairs, :2] = self._long_pairs(level, len(pairs))
        t = np.clip(rng.uniform(-0.3, 1.3, count), _AT_AN_END, 1 - _AT_AN_END)
        return self._layout.from_ends(weights[0], weights[1], t, labels, np.full(count, level))

    def transfers(self, source: Mixtures, level: int) -> list[Mixtures]:
        """Its chord at another radius, and its geodesic scaled about either end or about t."""
        (start, end), radius = source.table(), source.radius(self._layout)
        points = self._region._point(source.table(), np.array([source.labels] * 2))
        chord = float(self._region.space._dist(points[:1], points[1:])[0])
        step = (end - start) * radius / max(chord, radius)
        ratio = _OVERSIZE * self._layout.radii[level] / radius
        found = [source._replace(level=level, reach=1.0)]
        for centre in 0, source.t, 1:
            ends = start + step * (centre + ratio * (np.array([[0], [1]]) - centre))
            found.append(Mixtures.between(source.labels, np.maximum(ends, 0), source.t, level))
        return found

    def varied(self, source: Mixtures, margin: float, reach: float) -> Mixtures:
        """With any t that keeps a `margin`, and with that `reach` if the hull has the room."""
        logit = self._rng.uniform(-1, 1, 1) * np.log(1 / margin - 1)
        roomy = 2 * source.radius(self._layout) < self._region.diameter
        return source._replace(t=float(fraction(logit)[0]), reach=reach if roomy else 1.0)

    def jiggled(self, source: Mixtures) -> Mixtures:
        shares = np.expm1(_JIGGLE * self._rng.normal(size=len(source.weights)))
        return source.moved(np.append(source.weights * shares, 0))

    def exchanges(self, pair: Mixtures, most: int) -> list[Mixtures]:
        """For a pair of data points, those that differ from it in one."""
        others = self._rng.permutation(self._region._label_choices)[: max(most, 0) // 2]
        return [
            pair._replace(labels=np.where(pair.ends == end, other, pair.labels))
            for end in (0, 1)
            for other in others
        ]

    def nearer_the_end(self, source: Mixtures) -> list[Mixtures]:
        """A climb stops short of the limit in t, where its gradients would drown in rounding."""
        gap = min(source.t, 1 - source.t)
        gaps = [gap / 4**k for k in range(1, 6) if gap < 2 * _AT_AN_END]
        return [source._replace(t=g if source.t < 0.5 else 1 - g) for g in gaps]

    def _long_pairs(self, level: int, count: int) -> IntArray:
        """Pairs of data points, above all those that reach the radius or come nearest to it."""
        points = self._region._label_choices
        size = min(points**2, _COMPARED_PER_DRAWN * (count + 1), _MOST_COMPARED)
        pairs = np.array(np.divmod(self._rng.choice(points**2, size, replace=False), points))
        reach = self._layout.radii[level] / self._region.diameter
        lengths = np.minimum(self._separations(*pairs), reach)
        # Each decade of ranks is as likely, but the pairs that reach the radius share theirs.
        rank = (size ** self._rng.random(count)).astype(np.intp) - 1
        tied = max(int(np.count_nonzero(lengths == reach)), 1)
        rank = np.where(rank < tied, self._rng.integers(tied, size=count), rank)
        return pairs[:, np.argsort(-lengths)[rank]].T
