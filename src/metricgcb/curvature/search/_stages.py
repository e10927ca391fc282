"""The stages of a search. Each spends part of the budget to raise some leaders.

A *local search* is an annealing, for some starts, and then an ascent. Starts come from random
samples, from beside the records, from a grid on their lines, or from the radii on either side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, BoolArray, IntArray
from ._annealing import anneal
from ._ascent import ascend
from ._candidates import Candidates
from ._gradients import Gradients
from ._hull_ascent import ascend_on_hull
from ._objective import NOTABLE, SLIGHT, Leaders, Objective
from ._pairs import BEST_PAIRS, best_pairs
from ._proposals import Proposals
from ._scan import scan
from ._starts import Starts, candidates_for

_FINE, _HOPELESS = 3e-6, 0.2  # in a score: the last gain of a polish; the most that an ascent adds
_ITERATIONS = 30  # of a typical ascent, beside one for each coordinate without gradients
_SPELL = 12  # gradients, over which an ascent must gain its tolerance
_RUN_SHARE = 10  # the local searches of a run, or of a hop, take one in so many evaluations
_MOST_STARTS = 64  # in a run with gradients: more runs are better evidence than more starts
_TRIAL_SHARE = 16  # samples, or variants of a leader, take one in so many geodesics
_MOST_SAMPLES, _MOST_VARIANTS = 128, 24  # for one start; the best of more is seldom better
_FEWEST_STEPS, _MOST_STEPS = 40, 100  # of an annealing, unless it would take more than its share
_ANNEALING_SHARE = 0.25  # of what is left
_ANNEALED = 0.75  # the share of starts, with gradients; without, that share goes unannealed
_FIRST_LENGTH, _LONGEST = 0.5, 0.95  # in diameters: of the first annealing, and of any
_ALONG_THE_AXES = 0.6  # the share of samples, where all has read 0
_OPPORTUNITY = 0.2  # about what the whole budget adds to a score, if spent on further starts
_SCANNING_SHARE = 0.25  # in one dimension, where a scan sees all, a local search takes only this
_MOST_HOPS = 4  # between two runs, while they gain
_MOST_DIAMETERS = 31  # of each ball, for its typical value


class _Plan(NamedTuple):
    """The starts of a run."""

    task: IntArray
    longest: Array  # the length at which each begins
    rate: Array  # the first rate of its annealing, or 0
    samples: int  # from which each is chosen


class Stages:
    def __init__(
        self, objective: Objective, audit: Callable[[], None], rng: np.random.Generator
    ) -> None:
        self._objective, self._audit, self._rng = objective, audit, rng
        self._layout, self._records = objective.layout, objective.records
        self._propose, self._gradients = Proposals(objective.layout, rng), Gradients(objective, rng)
        self._polished, self._shared = np.full((2, len(self._layout.radii)), -np.inf)
        self.runs = self.sampled = self.started = 0
        self.typical = np.zeros(len(self._layout.radii))  # of each part of the region

    def open(self, starts: Starts | None) -> None:
        """Try what is known without a search: the `starts`, pairs of data, or diameters."""
        if starts is not None:
            self._from_the_starts(starts)
        if self._layout.region._data is not None:
            self._from_the_data()
        if self._layout.region._parts:
            self._from_the_diameters()

    def run(self, leaders: Leaders, tasks: IntArray, samples: int) -> None:
        """Search from random starts, drawn from at least so many `samples`, blind to other runs."""
        layout, first = self._layout, not self.runs
        # Long geodesics hand down best, unless they are too long to turn in the region.
        order = np.argsort(np.abs(np.log(layout.radii[tasks] / (layout.region.diameter / 3))))
        plan = (self._first_plan if first else self._later_plan)(tasks[order], samples)
        each = min(plan.samples, self._objective.left // (4 * len(plan.task)) + 1)
        starts, found = self._sample(leaders, plan.task, plan.longest, each)
        if first:
            starts.numbers[plan.rate > 0, layout.logit] = 0
        self.runs, self.started = self.runs + 1, self.started + int(found.sum())
        share = 0.9 if len(plan.task) >= len(tasks) else 0.5  # the other radii get the rest
        if layout.dim == 1 and layout.nested:
            share = _SCANNING_SHARE
        self._search_locally(leaders, starts[found], plan.longest[found], plan.rate[found], share)
        if first and layout.nested:
            self._scan()
        self._share(leaders, np.full(len(layout.radii), -np.inf))
        self._finish(leaders, tasks)

    def improve(self, tasks: IntArray, doubted: IntArray) -> None:
        """Work on the best geodesics of all runs, above all those that too few runs matched."""
        records = self._records
        doubted = doubted[records.held[doubted]]
        for _ in range(_MOST_HOPS if doubted.size else 0):
            self._share_records()
            before = records.score[doubted]
            self._hop(doubted)
            if not np.any(records.score[doubted] > before + SLIGHT):
                break
        self._share_records()
        self._polish(records, tasks, self._polished)
        self._share_records()

    def _first_plan(self, tasks: IntArray, samples: int) -> _Plan:
        """At most one start for each task, so that a small budget goes to one ascent."""
        objective, layout, cheap = self._objective, self._layout, self._gradients.cost == 1
        if layout.nested:
            tasks = tasks[: max(objective.left // self._local_cost, 1)]
        each = 2 if cheap else self._local_cost // 4
        if layout.region._data is not None:  # each data point may have a maximum of its own
            each = max(min(samples, objective.left // _TRIAL_SHARE) // len(tasks), 2)
        longest = np.maximum(layout.radii[tasks], cheap * _FIRST_LENGTH * layout.region.diameter)
        return _Plan(tasks, longest, np.full(len(tasks), float(cheap)), each)

    def _later_plan(self, tasks: IntArray, samples: int) -> _Plan:
        count = self._width(len(tasks))
        task, rate = np.resize(tasks, count), self._rates(count, least=0.4)
        longest = self._lengthened(task, self._rng.uniform(-0.5, 1.5, count) * (rate > 0))
        each = min(self._objective.left // (_TRIAL_SHARE * count), _MOST_SAMPLES)
        if self._gradients.cost == 1:
            each //= _TRIAL_SHARE
        return _Plan(task, longest, rate, max(each, -(-samples // count), 2))

    def _finish(self, leaders: Leaders, tasks: IntArray) -> None:
        """Polish the leaders of a run that may still match the records."""
        tasks = tasks[leaders.reached[tasks] >= self._records.reached[tasks] - _HOPELESS]
        self._polish(leaders, tasks, np.full(len(leaders.score), -np.inf))

    def _scan(self) -> None:
        """Ascend from the best triples on the line of each record."""
        objective, records = self._objective, self._records
        share = 2 * _SCANNING_SHARE if self._layout.dim == 1 else 1 / _TRIAL_SHARE
        each = int(share * objective.budget.left / len(records.score))
        tasks = np.flatnonzero(records.held).tolist()
        if found := [scan(objective, records.candidates[[task]], each) for task in tasks]:
            peaks = Candidates.join(found)
            hopeful = objective(peaks) > records.score[peaks.task] - _HOPELESS
            self._ascend(records, peaks[hopeful], 0.25)

    def _from_the_starts(self, starts: Starts) -> None:
        """Each counts for the shortest radius that holds it, and is then ascended from."""
        objective, at = self._objective, starts.geodesics
        if self._layout.nested:
            at = at._replace(part=np.searchsorted(self._layout.radii[:-1], at.length))
        candidates = candidates_for(self._layout, at, self._rng)
        inside = np.flatnonzero(starts.inside)
        for rows in objective.batches(len(inside)):
            objective.note(candidates[inside[rows]], objective.measure.read(at.take(inside[rows])))
        self._ascend(self._records, candidates, 0.5)
        self._share_records()

    def _from_the_data(self) -> None:
        starts = best_pairs(self._objective, self._rng)
        self._objective(starts)
        longest_first = np.argsort(-starts.task, kind="stable")
        count = max(self._width(len(starts)), BEST_PAIRS)  # a pair is often a maximum already
        self._ascend(self._records, starts[longest_first[:count]], 0.25)

    def _from_the_diameters(self) -> None:
        objective, tasks = self._objective, np.arange(len(self._layout.radii))
        count = min(objective.left // (_TRIAL_SHARE * len(tasks)), _MOST_DIAMETERS) | 1
        values = []
        for _ in range(count):
            values.append(np.exp(objective(self._propose.diameters(tasks))))
            self.typical = np.median(values, axis=0)  # the time may end before the next round
        # Look further in the balls that read 0, before the others spend the budget on ascents.
        if (blind := tasks[~self._records.held]).size:
            each = min(2 * self._layout.dim, objective.left // (2 * len(tasks)))
            self._sample(self._records, blind, self._layout.radii[blind], each)

    @property
    def _local_cost(self) -> int:
        """In geodesics."""
        cost = self._gradients.cost
        return cost * (_ITERATIONS + (_FEWEST_STEPS if cost == 1 else cost // 2))

    @property
    def _run_cost(self) -> int:
        return self._objective.budget.expected // (3 * _RUN_SHARE)

    def _width(self, tasks: int) -> int:
        """How many local searches to make at once, for so many tasks. Each part needs one."""
        most = max(int(_MOST_STARTS / np.sqrt(self._gradients.cost)), 2 * tasks)
        width = min(self._run_cost // self._local_cost, most, max(self._objective.batch, tasks))
        return max(width, 1 if self._layout.nested else tasks)

    def _lengthened(self, task: IntArray, heat: Array) -> Array:
        """From each task's radius, up to a `heat` of 0, to nearly the diameter, from 1 on."""
        radius = self._layout.radii[task]
        ratio = np.maximum(_LONGEST * self._layout.region.diameter / radius, 1)
        return radius * ratio ** np.clip(heat, 0, 1)

    def _rates(self, count: int, least: float) -> Array:
        """The first rates of some annealings, with 0 for a start that goes without."""
        share = _ANNEALED if self._gradients.cost == 1 else 1 - _ANNEALED
        return self._rng.uniform(least, 1.2, count) * (self._rng.random(count) < share)

    def _sample(
        self, leaders: Leaders, task: IntArray, radius: Array, samples: int
    ) -> tuple[Candidates, BoolArray]:
        """For each entry of `task`, the best of so many random geodesics, and whether it counts."""
        objective, best = self._objective, self._records.candidates[task]
        top, at_once = np.full(len(task), -np.inf), max(objective.batch // len(task), 1)
        for done in range(0, max(samples, 1), at_once):
            draws = min(max(samples - done, 1), at_once)
            drawn = self._propose.fresh(task.repeat(draws), radius.repeat(draws))
            # Where all has read 0 so far, most samples try the next axis.
            blind = (objective.measured & (self._records.reached == -np.inf))[drawn.task]
            blind &= self._rng.random(len(drawn)) < _ALONG_THE_AXES
            if blind.any() and self._layout.dim > 1 and self._layout.region._data is None:
                drawn[blind] = self._propose.along_the_axes(drawn.task[blind])
            drawn, score = objective.best_of_groups(drawn, draws, radius.repeat(draws))
            best[score > top], top = drawn[score > top], np.maximum(score, top)
            self.sampled += draws * len(task)
        leaders.offer(best, np.where(radius == self._layout.radii[task], top, -np.inf))
        return best, top > -np.inf

    def _search_locally(
        self, leaders: Leaders, starts: Candidates, longest: Array, rate: Array, share: float
    ) -> None:
        objective, hot = self._objective, rate > 0
        if self.runs > 1:
            self._audit()  # a sample that lies in noise is not worth an ascent
        if hot.any():
            steps = (self.runs > 1) * self._run_cost // (len(starts) * self._gradients.cost)
            schedule = longest[hot], rate[hot], int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
            used = objective.budget.portion(_ANNEALING_SHARE)
            cooled, score = anneal(objective, self._gradients, starts[hot], *schedule, used)
            leaders.offer(cooled, score)
            best = np.full(len(leaders.score), -1e300)
            np.maximum.at(best, cooled.task, score)
            starts = Candidates.join([starts[~hot], cooled[score > best[cooled.task] - _HOPELESS]])
        self._ascend(leaders, starts, share)

    def _ascend(
        self, leaders: Leaders, starts: Candidates, share: float, polishing: bool = False
    ) -> None:
        """Spend at most this `share` of what is left, on as many starts as can take a step."""
        starts = starts[: max(self._objective.left, 0) // (self._gradients.cost + 2)]
        if len(starts):
            budget = self._objective.budget
            used = budget.portion(share)
            tolerance = _FINE if polishing and leaders is self._records else SLIGHT
            if not polishing and self._objective.left > 2 * self._local_cost * len(starts):
                # Steps that gain less than further starts would are not worth their cost.
                spell = 3 * _SPELL * self._gradients.cost * len(starts) / budget.expected
                tolerance = max(_OPPORTUNITY * spell - SLIGHT, SLIGHT)
            arguments = self._objective, self._gradients, starts, leaders, used, tolerance
            if self._layout.region._data is None:
                ascend(*arguments, release=polishing)
            else:
                ascend_on_hull(*arguments, thorough=polishing and leaders is self._records)
        self._audit()

    def _hop(self, tasks: IntArray) -> None:
        """Search from beside each record, in case a higher maximum is near (basin hopping)."""
        objective, layout, records = self._objective, self._layout, self._records
        task = np.resize(self._rng.permutation(tasks), self._width(len(tasks)))
        # Without gradients, a jump is far cheaper to try than an ascent.
        if tries := (self._gradients.cost > 1) * self._trials(len(task), 4 * self._gradients.cost):
            objective(self._propose.beside(records.candidates[task], tries))
        variants = self._propose.beside(records.candidates[task], 2)
        starts, score = objective.best_of_groups(variants, 2)
        starts = starts[score > -np.inf]
        rate = self._rates(len(starts), least=0.05)
        longest = self._lengthened(starts.task, rate)
        starts.numbers[:, layout.step] *= (longest / layout.radii[starts.task])[:, None]
        self._search_locally(records, starts, longest, rate, 0.5)

    def _trials(self, leaders: int, most: int) -> int:
        """How many variants of each of so many leaders the budget and the memory allow."""
        total = min(self._objective.left // _TRIAL_SHARE, 4 * self._objective.batch)
        return int(np.clip(total // leaders, 0, most))

    def _along(
        self, leaders: Leaders, source: IntArray, target: IntArray
    ) -> tuple[Candidates, Array]:
        """For each target, the best of some geodesics on the line of its source's leader."""
        count = max(self._trials(len(target), _MOST_VARIANTS), 2)
        variants = self._propose.along(leaders.candidates[source], target, count)
        found = self._objective.best_of_groups(variants, count)
        leaders.offer(*found)
        return found

    def _share(self, leaders: Leaders, known: Array) -> None:
        """Pass the leaders that are higher than `known` to the radii on either side."""
        tasks = np.arange(len(known))
        source, target = np.r_[tasks[1:], tasks[:-1]], np.r_[tasks[:-1], tasks[1:]]
        for _ in range(2 * len(tasks) * self._layout.nested):
            risen, known = (leaders.score > known + SLIGHT)[source], leaders.score.copy()
            if not risen.any():
                break
            starts, score = self._along(leaders, source[risen], target[risen])
            # A start that matches the leader has most likely found the same maximum.
            before = np.maximum(known[starts.task], -1e300)
            hopeful = (score > before - 1) & (np.abs(score - before) > SLIGHT)
            self._ascend(leaders, starts[hopeful], 0.25)

    def _share_records(self) -> None:
        # A record that proved to be noise leaves room for lower ones, which are new work.
        self._shared[self._records.score < self._shared - NOTABLE] = -np.inf
        self._share(self._records, self._shared)
        self._shared = self._records.score.copy()

    def _polish(self, leaders: Leaders, tasks: IntArray, polished: Array) -> None:
        """Take the leaders that have risen since they were `polished` to the very top."""
        polished[leaders.score < polished - NOTABLE] = -np.inf
        gain = SLIGHT if leaders is self._records else NOTABLE / 2
        while (rough := tasks[leaders.score[tasks] > polished[tasks] + gain]).size:
            polished[rough] = leaders.score[rough]
            rising = rough
            while rising.size:  # at a jump this pays again and again, and gradients do not
                before = leaders.score[rising]
                rising = rising[self._along(leaders, rising, rising)[1] > before + 10 * NOTABLE]
            self._ascend(leaders, leaders.candidates[rough], 0.5, polishing=True)
