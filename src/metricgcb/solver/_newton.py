"""Newton steps: lightly regularised, with a line search, and free to fail."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arrays import Array
from ._metric import length
from ._problem import Point, Problem
from ._subproblem import DEBUG, P, Subproblem

for k, v in dict(eta=0.2, chord=0.02, r0=1e6, trust=3.0, up=10.0, ext=1).items():
    P.setdefault(k, v)


class Newton:
    def __init__(self, problem: Problem, start: Point, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self.restart(start)

    def restart(self, point: Point) -> None:
        self.point = point
        self._jacobian: Any = None
        self._radius = math.inf
        self._forcing = P["eta"]

    def step(self) -> Point | None:
        """The next point, or None if no better one was found."""
        problem, here = self._problem, self.point
        fresh = self._jacobian is None
        if fresh:
            self._jacobian = problem.jacobian(here.x)
            self._symmetric = None
        J, metric = self._jacobian, problem.metric
        extent = length(here.x)
        self._gain = (
            max(problem.gain, 1e-3 * length(here.value) / (extent or math.inf))
            or length(here.value)
            or 1.0
        )
        merit = self._merit(here)
        if not merit > 0:
            merit = min(here.residual, metric.dual_norm(here.value))
        reach = max(metric.norm(here.x), metric.norm(here.value) / self._gain)
        radius = min(self._radius, P["r0"] * reach)
        for attempt in range(8):
            shift = merit / radius
            subproblem = Subproblem(problem, here.x, here.value, J, shift, here.pair)
            accuracy = max(self._forcing * merit, 0.3 * self._tol)
            best = None
            while True:
                pair, error = subproblem.solve(accuracy)
                h = pair.x - here.x
                trial = problem.point(pair, tighten=True)
                Jh = J @ h
                bend = (
                    math.inf if trial is None else metric.dual_norm(trial.value - here.value - Jh)
                )
                size = metric.norm(h)
                if trial is not None:
                    if trial.residual <= self._tol:
                        return self._accept(trial)
                    new_merit = (
                        trial.residual if trial.residual < 0.1 * merit else self._merit(trial)
                    )
                    if best is None or new_merit < best[0]:
                        best = new_merit, trial, bend, size, h
                if DEBUG:
                    print(
                        f"   try shift={shift:.1e} merit={merit:.2e} err={error:.1e} bend={bend:.1e} |h|={size:.1e} new={best and best[0]}"
                    )
                if subproblem.exhausted or accuracy <= 0.3 * self._tol:
                    break
                if error > 3 * (bend + shift * size):
                    accuracy = max(
                        min(0.1 * error, max(bend + shift * size, 1e-3 * error)), 0.3 * self._tol
                    )
                elif (best is None or best[0] > 0.9 * merit) and error > 1e-3 * merit:
                    accuracy = 1e-3 * merit
                else:
                    break
            if best is not None and (
                best[0] <= 0.9 * merit
                or (
                    best[0] <= 1.001 * merit
                    and best[2] <= 0.5 * shift * best[3]
                    and error < 0.1 * merit
                )
            ):
                new_merit, trial, bend, size, h = best
                self._radius = radius * max(P["trust"], min(1e3, 0.3 * merit / max(bend, 1e-300)))
                self._forcing = min(P["eta"], max(1e-3, (bend / merit) ** 2))
                if bend > P["chord"] * merit:
                    self._jacobian = None
                    if new_merit > 0.1 * merit and P["ext"]:
                        trial = self._extend(here, trial, new_merit, h)
                return self._accept(trial)
            if not fresh:
                self._jacobian = None
                return self.step()
            if not size > 0:
                break
            if size < math.inf:
                t, found = self._search(here, pair, trial, h, Jh, merit)
                if DEBUG:
                    print("   search", t, found is not None)
                if found is not None:
                    self._jacobian = None
                    self._radius = radius if self._symmetric else min(radius, P["up"] * t * size)
                    return self._accept(found)
                radius = min(radius / 4, P["up"] * t * size)
            else:
                radius = min(radius / 100, reach)
        self._jacobian = None
        return None

    def _accept(self, point: Point) -> Point:
        self.point = point
        return point

    def _merit(self, point: Point) -> float:
        """The natural residual, which unlike the reduced operator is continuous in x."""
        problem = self._problem
        if problem.free:
            return point.residual
        step = np.full(problem.size, 1 / self._gain)
        hint = point.multipliers if point.multipliers.size else None
        pair = problem.term.prox(point.x - step * point.value, step, hint)
        return problem.metric.dual_norm(point.value + pair.subgradient)

    def _extend(self, here: Point, trial: Point, merit: float, h: Array) -> Point:
        problem = self._problem
        for t in 2.0 ** np.arange(1, 12):
            farther = problem.point_at(problem.term.project(here.x + t * h), trial.multipliers)
            if farther is None or not (smaller := self._merit(farther)) < 0.7 * merit:
                break
            trial, merit = farther, smaller
        return trial

    def _is_symmetric(self) -> bool:
        if self._symmetric is None:
            u, v = np.random.default_rng(0).normal(size=(2, self._problem.size))
            Ju, Jv = self._jacobian @ u, self._jacobian @ v
            self._symmetric = abs(v @ Ju - u @ Jv) <= 1e-5 * (length(Ju) + length(Jv))
        return self._symmetric

    def _search(self, here, pair, trial, h, Jh, merit):
        problem = self._problem

        def at(t: float) -> Point | None:
            return problem.point_at(problem.term.snap(here.x + t * h), pair.multipliers)

        if self._is_symmetric():
            start = float((here.value + pair.subgradient) @ h)
            if start < 0:
                low, high, found = 0.0, 1.0, None
                if trial is not None and trial.reduced @ h <= 0:
                    return 1.0, trial
                for _ in range(60):
                    t = high / 4 if low == 0 else math.sqrt(low * high)
                    point = at(t)
                    rate = (
                        math.inf if point is None else float((point.value + pair.subgradient) @ h)
                    )
                    if rate <= 0:
                        low, found = t, point
                        if rate > 0.1 * start or high < 1.05 * low:
                            break
                    else:
                        high = t
                if found is not None:
                    return low, found
        t = 1.0
        for _ in range(60):
            t /= 2
            point = at(t)
            if point is None:
                continue
            bend = problem.metric.dual_norm(point.value - here.value - t * Jh)
            if t >= 0.1 and self._merit(point) <= (1 - 0.2 * t) * merit:
                return t, point
            if bend <= 0.5 * merit and t < 0.1:
                break
        return t, None
