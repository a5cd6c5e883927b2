"""`auto` for large arrays: a good set at once, and then anneals that grow round by round.

Each round anneals with two radii of the main lobe, and the next closes in on the better. While a
longer anneal is a better one, the last round is fitted to the time that is left.

On a line that ends at about a thousand steps. By Parseval's theorem the elements that are off fix
the mean sidelobe level, and all that remains is to flatten some hundreds of peaks, in which luck
counts for more than length. So a line then repeats rounds of one length, whatever the budget, and
a longer run holds all the work of a shorter one.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from dtp.antenna.transform import Transform
from dtp.search.offline.batches import Batches, Member
from dtp.search.offline.refinement import Shape
from dtp.search.offline.relaxation import Relaxation, evenly_thinned
from dtp.search.problem import Candidate

# shorter anneals are too rough to tell one radius from another
_FIRST_STEPS = 50
_GROWTH = 2.2
_CLEAR_LEAD_DB = 0.8  # runs from one radius differ by about half of this
# Past so many steps, on a line and on a plane, peaks between the grid's samples hold a set back.
_FINE_GRID_STEPS_LINE, _FINE_GRID_STEPS_PLANE = 800, 3200
_FINE_SAMPLES_A_LOBE = 8
# a line's rounds; the last repeats
_REPEATED_STEPS = (500, 1000, 1500)
_REPEATED_GAP_LOBES = 0.07
_TABU_FRACTION = 0.2
_TABU_STEPS = 1500
# what setting those up takes, in verifications
_CHECKS_TO_ANNEAL = 4
_CHECKS_TO_STORE = 40
# with no budget: some seconds on any array
_STEPS_AN_EFFORT = 80
_CELLS_A_QUICK_STEP = 3e5


@dataclass
class _Radii:
    """The two radii of the main lobe that a round tries, in lobes."""

    lowest: float
    highest: float
    middle: float
    gap: float

    def pair(self) -> list[float]:
        return [self.middle - self.gap, self.middle + self.gap]

    def close_in(self, pair: list[Member]) -> None:
        lead_db = pair[0].found.score - pair[1].found.score
        moved = self.middle + self.gap * np.clip(lead_db / _CLEAR_LEAD_DB, -1, 1)
        self.middle = min(max(moved, self.lowest), self.highest)
        self.gap = max(0.6 * self.gap, 0.02)


def _rank(member: Member) -> tuple[bool, bool, bool, float]:
    return member.found.rank


class Rounds(Batches):
    def run(self, effort: int) -> None:
        """Run the rounds. `effort` sets the length of a run that has no budget."""
        run = self._run
        problem = self._problem
        began = run.seconds
        run.offer(problem.assess(evenly_thinned(problem, run.rng)))
        run.evaluations += 1
        self._check_s = run.seconds - began
        slowness = min(max(problem.goal.geometry.transform.cells / _CELLS_A_QUICK_STEP, 1), 5)
        self._steps_left = math.inf if run.bounded else _STEPS_AN_EFFORT * effort / slowness
        self._members: list[Member] = []
        if not run.done and self._seconds_left() >= _CHECKS_TO_ANNEAL * self._check_s:
            self._anneal_in_rounds()
        self._refine_the_best(max(effort // 10, 1))

    def _seconds_left(self) -> float:
        return (self._run.budget.seconds or math.inf) - self._run.seconds

    def _refine_the_best(self, rounds: int) -> None:
        """Refine the best sets by tabu search, for so many rounds if there is no budget."""
        run = self._run
        members = self._members or [
            Member(run.outcome(), Shape(*self._null_lobes * min(1.3, self._widest)))
        ]
        checks_needed = _CHECKS_TO_STORE
        for _ in run.generations(rounds):
            if self._seconds_left() < checks_needed * self._check_s:
                return
            members.sort(key=_rank)
            starts = [(member.found.bits, member.shape) for member in (members * 2)[:2]]
            members = members[:1] + self._refine_all(starts, _TABU_STEPS)
            checks_needed = 2

    def _fine_relaxation(self) -> tuple[Relaxation, float]:
        """Return the relaxation on a fine grid, and how many times as long its steps take."""
        geometry = self._problem.goal.geometry
        usual = geometry.transform
        fine = Transform(
            geometry.own, geometry.lobes, usual.reach, geometry.linear, _FINE_SAMPLES_A_LOBE
        )
        return Relaxation(self._problem, fine), fine.cells / usual.cells

    def _anneal_in_rounds(self) -> None:
        run = self._run
        is_a_line = self._problem.goal.geometry.linear
        lowest = self._null_lobes[0] * (self._narrowest + 0.05)
        highest = self._null_lobes[0] * (self._widest + 0.05)
        radii = _Radii(lowest, highest, (lowest + 1.5 * highest) / 2.5, (highest - lowest) / 5)
        relaxation = Relaxation(self._problem)
        turns = math.ceil(2 / self._threads)
        fine_from: float = _FINE_GRID_STEPS_LINE if is_a_line else _FINE_GRID_STEPS_PLANE
        steps = _FIRST_STEPS
        step_s = self._check_s
        while not run.done:
            seconds = (self._seconds_left() - self._kept_back_s(step_s)) / turns - self._check_s
            most_steps = min(self._steps_allowed(), seconds / step_s)
            is_last = most_steps < (1 + _GROWTH) * steps
            if most_steps < steps / _GROWTH and self._members:
                return
            if (most_steps if is_last else steps) > fine_from:
                relaxation, slowness = self._fine_relaxation()
                if is_a_line and run.bounded:
                    return self._repeat_rounds(relaxation)
                step_s *= slowness
                steps //= 2 if is_a_line else 4
                fine_from = math.inf
            elif is_last:
                is_timed = most_steps == seconds / step_s
                planned = math.inf if is_timed else max(most_steps, 1)
                self._anneal_all(relaxation, radii.pair(), planned, max(seconds, 0))
                return
            else:
                began = run.seconds
                radii.close_in(self._anneal_all(relaxation, radii.pair(), steps, max(seconds, 0)))
                step_s = max(run.seconds - began - self._check_s, 1e-6) / turns / steps
                self._steps_left -= steps
                steps = int(steps * _GROWTH)

    def _repeat_rounds(self, relaxation: Relaxation) -> None:
        """Repeat the rounds about the best radius so far, since one round's lead is mostly luck."""
        run = self._run
        for number in count():
            steps = _REPEATED_STEPS[min(number, len(_REPEATED_STEPS) - 1)]
            if run.done or self._evaluations_left() < 2 * steps * run.genes:
                return
            self._members = sorted(self._members, key=_rank)[:2]
            best = self._members[0].shape.radius_u if self._members else self._null_lobes[0] * 1.4
            radii = (best + _REPEATED_GAP_LOBES * run.rng.normal(size=2)).tolist()
            pair = self._anneal_all(relaxation, radii, steps, math.inf)
            if not run.done:
                starts = [(member.found.bits, member.shape) for member in pair]
                self._members += self._refine_all(starts, _TABU_STEPS // 3)

    def _steps_allowed(self) -> float:
        """Return the number of steps for each anneal of a round, by all but the time."""
        run = self._run
        evaluations = self._evaluations_left() - (run.budget.evaluations or 0) * _TABU_FRACTION
        return min(self._steps_left, evaluations / 2 / run.genes)

    def _kept_back_s(self, step_s: float) -> float:
        """Return the seconds kept back for the tabu search, which pays only after a long anneal."""
        seconds = self._run.budget.seconds or 0.0
        if self._problem.genes.is_bound_by_the_supply:  # only the tabu search knows of it
            return seconds * (1 - _TABU_FRACTION)
        return seconds * _TABU_FRACTION if seconds > _FINE_GRID_STEPS_LINE * step_s else 0.0

    def _anneal_all(
        self, relaxation: Relaxation, radii: list[float], most_steps: float, seconds: float
    ) -> list[Member]:
        """Anneal at each radius.

        Each anneal paces itself to end after `most_steps` or `seconds`, whichever is sooner.
        """
        run = self._run

        def anneal(radius: float, rng: np.random.Generator) -> tuple[Candidate, int]:
            started = run.seconds

            def progress(steps: int) -> float:
                by_time = (run.seconds - started) / (seconds + 1e-9)
                return max(steps / most_steps, by_time, self._out_of_time())

            bits, steps = relaxation.anneal(radius, rng, progress)
            return self._problem.assess(bits), steps

        results = self._pool.map(anneal, radii, run.rng.spawn(len(radii)))
        members = []
        for (found, steps), radius in zip(results, radii, strict=True):
            run.evaluations += steps * run.genes
            run.offer(found)
            members.append(Member(found, Shape(radius, radius)))
        self._members += members
        return members
