"""The small quadratic programme behind each step of a climb in weights."""

import numpy as np

from ...._arrays import Array

_NEGLIGIBLE = 1e-7  # a slope that is not worth freeing a variable for
# Freeing every variable that helps a little would soon mix all the data, at a geodesic each.
_FREED, _WORTHWHILE = 3, 0.2  # at a time; the share by which that must raise the gain
_NO_BEND = 1e-6  # of the last variables, which `bend` may leave out
_SLACK = 1e-14  # in the equalities, so that dependent ones leave the system regular


def best_step(bend: Array, gradient: Array, equalities: Array, z: Array) -> tuple[Array, Array]:
    """The s that maximises gradient·s - s·bend·s / 2, with equalities·s = 0 and z + s >= 0.

    Also the multipliers of the equalities. This is the primal active-set method, which starts on
    the face of z, and so takes few pivots once a climb has found its face. It stops short
    of the maximum once further variables add little.
    """
    size, count = len(z), len(equalities)
    system = np.diag(np.repeat([_NO_BEND, -_SLACK], [size, count]))
    system[: len(bend), : len(bend)] = bend
    system[size:, :size], system[:size, size:] = equalities, equalities.T
    free, step = np.append(z > 0, np.ones(count, dtype=bool)), np.zeros(size + count)
    target = np.append(gradient, np.zeros(count))
    gain = -1.0
    for _ in range(4 * size):
        kept = np.flatnonzero(free)
        rows = system[kept]
        change = np.linalg.solve(rows[:, kept], target[kept] - rows @ step)
        falling = change[:-count] < 0
        variables = kept[:-count][falling]
        room = (z[variables] + step[variables]) / -change[:-count][falling]
        if room.min(initial=1) < 1:
            step[kept] += max(room.min(), 0) * change
            blocked = variables[room <= max(room.min(), 0)]
            step[blocked], free[blocked] = -z[blocked], False
            continue
        step[kept] += change
        pull = np.where(free, 0, target - system @ step)
        before, gain = gain, float(gradient @ step[:size])
        if pull.max() < _NEGLIGIBLE or gain < before * (1 + _WORTHWHILE):
            break
        best = np.argsort(-pull)[:_FREED]
        free[best[pull[best] >= _NEGLIGIBLE]] = True
    return step[:size], step[size:]
