"""Scores candidates together with their gradients: the chain rule from f back to the numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, per_point
from ...measure._measure import Geodesics
from .._candidates import CandidateLayout, Candidates, fraction
from .._objective import Objective


class Slopes(NamedTuple):
    """Log values and their gradients, which are 0 where there is no value."""

    log_value: Array
    numbers: Array
    chord: Array  # the coordinates of both ends, on the second axis
    at_chord: Array  # the gradient at those, whether or not the boundary lets them move
    length: Array  # of the whole chord


def slopes_of(objective: Objective, candidates: Candidates, radius: Array | None = None) -> Slopes:
    """With a `radius` for each row, only rows that keep to their level's can set a record."""
    own = objective.layout.radii[candidates.level]
    radius = own if radius is None else radius
    parts, done = [], 0
    while done < len(candidates):
        rows = slice(done, done + objective.batch_rows())
        part, limit = candidates[rows], radius[rows]
        at, chord, length, to_numbers = _decoded(objective.layout, part, limit)
        readings, gradients = objective.measure.linearised(at, objective.spare - 3 * len(part))
        objective.report()
        objective.keep_records(part, readings, limit == own[rows])
        with np.errstate(all="ignore"):
            numbers, at_chord = (_finite(array) for array in to_numbers(*gradients()))
        parts.append((readings.log_value, numbers, chord, at_chord, length))
        done += len(part)
    objective.after_scoring()
    return Slopes(*map(np.concatenate, zip(*parts, strict=True)))


def _finite(gradients: Array) -> Array:
    rows = gradients.reshape(len(gradients), -1)
    gradients[~(np.einsum("ij,ij->i", rows, rows) < np.inf)] = 0
    return gradients


def _decoded(
    layout: CandidateLayout, candidates: Candidates, radius: Array
) -> tuple[Geodesics, Array, Array, Callable[[Array, Array, Array], tuple[Array, Array]]]:
    """`layout.decode`, the chord's coordinates and length, and the pull-back from x, y and t."""
    region, space, numbers = layout.region, layout.region.space, candidates.numbers
    t, count = layout.fractions(numbers), len(candidates)
    chord, to_anchor_and_step = region._linearised_chord(
        numbers[:, layout.anchor], numbers[:, layout.step], t, radius
    )
    points, to_chord = region._linearised_point(
        np.concatenate(chord), np.concatenate([candidates.labels] * 2)
    )
    ends = points.reshape(2, count, *points.shape[1:])
    length, length_gradients = space._linearised_dist(ends[0], ends[1])
    whole = Geodesics.joining(space, ends, t, numbers[:, layout.direction], length)
    share = layout.share_that_fits(whole, radius)
    # Where nothing is cut, the window is (0, 1), and a geodesic's ends are exact.
    window = layout.window(candidates, t, share)
    twice = ends.repeat(2, axis=0).reshape(2, *points.shape)
    cut, to_ends = space._linearised_geodesic(twice[0], twice[1], window.ravel())
    x, y = region._snap(cut).reshape(ends.shape)

    def pull_back(at_x: Array, at_y: Array, at_t: Array) -> tuple[Array, Array]:
        at_start, at_end, at_window = to_ends(np.concatenate([at_x, at_y]))
        at_first, at_last = at_window.reshape(2, count)
        place = t + numbers[:, layout.shift]
        at_place = (at_first + at_last) * (1 - share) * (np.abs(place - 0.5) < 0.5)
        at_share = at_last - np.clip(place, 0, 1) * (at_first + at_last)
        at_length = per_point(np.where(share < 1, -at_share * share / length, 0), x.ndim - 1)
        at_points = [
            both[:count] + both[count:] + at_length * of_length
            for both, of_length in zip((at_start, at_end), length_gradients(), strict=True)
        ]
        at_chord = to_chord(np.concatenate(at_points)).reshape(2, count, -1)
        gradient = np.empty_like(numbers)
        gradient[:, layout.anchor], gradient[:, layout.step], sliding = to_anchor_and_step(
            *at_chord
        )
        free = t == fraction(numbers[:, layout.logit])
        gradient[:, layout.logit] = (at_t + at_place + sliding) * t * (1 - t) * free
        gradient[:, layout.shift] = at_place
        return gradient, at_chord.swapaxes(0, 1).copy()

    at = whole._replace(x=x, y=y, length=share * length)
    return at, np.stack(chord, axis=1), length, pull_back
