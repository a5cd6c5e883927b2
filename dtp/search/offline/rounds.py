"""`auto` for large arrays: a good set at once, and then anneals that grow round by round."""

import math

import numpy as np

from dtp.antenna.transform import Transform
from dtp.search.offline.batches import Batches, Member
from dtp.search.offline.refinement import Shape
from dtp.search.offline.relaxation import Relaxation, evenly_thinned
from dtp.search.problem import Candidate

_FIRST_STEPS, _GROWTH = 50, 2.2  # shorter anneals are too rough to tell one radius from another
_CLEAR_LEAD_DB = 0.8  # runs from one radius differ by about half of this
_FINE_GRID_STEPS = 800  # past so many, peaks between the grid's samples are what holds a set back
_TABU_SHARE = 0.2
_CHECKS_TO_ANNEAL, _CHECKS_TO_STORE = 4, 40  # what setting those up takes, in verifications
_STEPS_AN_EFFORT, _CELLS_A_QUICK_STEP = 80, 3e5  # with no budget: some seconds on any array


class Rounds(Batches):
    """Each round tries two radii of the main lobe, and the next one closes in on the better."""

    def run(self, effort: int) -> None:
        run, problem = self._run, self._problem
        began = run.seconds
        run.offer(problem.assess(evenly_thinned(problem, run.rng)))
        run.evaluations += 1
        self._check_s = run.seconds - began
        members = self._anneal_in_rounds(effort) or [
            Member(run.outcome(), Shape(*self._null_lobes * 1.3))
        ]
        members.sort(key=lambda member: member.found.rank)
        for _ in run.generations(max(effort // 10, 1)):
            if (
                self._seconds_left()
                < (_CHECKS_TO_STORE if "_local" not in vars(self) else 2) * self._check_s
            ):
                return
            starts = [(member.found.bits, member.shape) for member in (members * 2)[:2]]
            members = members[:1] + self._refine_all(starts, 1500)
            members.sort(key=lambda member: member.found.rank)

    def _seconds_left(self) -> float:
        return (self._run.budget.seconds or math.inf) - self._run.seconds

    def _anneal_in_rounds(self, effort: int) -> list[Member]:
        run, antenna = self._run, self._problem.goal.antenna
        if run.done or self._seconds_left() < _CHECKS_TO_ANNEAL * self._check_s:
            return []
        relaxation, members = Relaxation(self._problem), list[Member]()
        lowest, highest = self._null_lobes[0] * 1.1, self._null_lobes[0] * (self._widest + 0.05)
        radius, gap = (lowest + 1.5 * highest) / 2.5, (highest - lowest) / 5
        steps, step_s, refined = _FIRST_STEPS, self._check_s, False
        slowness = min(max(antenna.transform.cells / _CELLS_A_QUICK_STEP, 1), 5)
        left = math.inf if run.bounded else _STEPS_AN_EFFORT * effort / slowness
        while not run.done:
            # What the budget still allows of each anneal, with a share kept for the tabu search.
            turns = math.ceil(2 / self._threads)
            seconds = (
                self._seconds_left() - self._kept_back(run.budget.seconds, step_s)
            ) / turns - self._check_s
            evaluations = self._evaluations_left() - (run.budget.evaluations or 0) * _TABU_SHARE
            most = min(left, seconds / step_s, evaluations / 2 / run.genes)
            last = most < (1 + _GROWTH) * steps
            if most < steps / _GROWTH and members:
                break
            if not refined and (most if last else steps) > _FINE_GRID_STEPS * (
                1 if antenna.linear else 4
            ):
                refined, fine = (
                    True,
                    Transform(
                        antenna.own, antenna.lobes, antenna.transform.reach, antenna.linear, 8
                    ),
                )
                relaxation, step_s = (
                    Relaxation(self._problem, fine),
                    step_s * fine.cells / antenna.transform.cells,
                )
                steps = steps // (2 if antenna.linear else 4)
                continue
            began, timed = run.seconds, last and most == seconds / step_s
            planned = math.inf if timed else max(most if last else steps, 1)
            pair = self._anneal_all(
                relaxation, [radius - gap, radius + gap], planned, max(seconds, 0)
            )
            members += pair
            if last:
                break
            step_s = max(run.seconds - began - self._check_s, 1e-6) / turns / steps
            lead_db = pair[0].found.score - pair[1].found.score
            radius = min(
                max(radius + gap * np.clip(lead_db / _CLEAR_LEAD_DB, -1, 1), lowest), highest
            )
            left, steps, gap = left - steps, int(steps * _GROWTH), max(0.6 * gap, 0.02)
        return members

    @staticmethod
    def _kept_back(seconds: float | None, step_s: float) -> float:
        """Tabu search pays only after a long anneal."""
        return seconds * _TABU_SHARE if seconds and seconds > _FINE_GRID_STEPS * step_s else 0.0

    def _anneal_all(
        self, relaxation: Relaxation, radii: list[float], most_steps: float, seconds: float
    ) -> list[Member]:
        run = self._run

        def anneal(job: tuple[float, np.random.Generator]) -> tuple[Candidate, int]:
            started = run.seconds

            def progress(steps: int) -> float:
                return max(
                    steps / most_steps,
                    (run.seconds - started) / (seconds + 1e-9),
                    self._out_of_time(),
                )

            bits, steps = relaxation.anneal(*job, progress)
            return self._problem.assess(bits), steps

        jobs = zip(radii, run.rng.spawn(len(radii)), strict=True)
        members = []
        for (found, steps), radius in zip(self._pool.map(anneal, jobs), radii, strict=True):
            run.evaluations += steps * run.genes
            run.offer(found)
            members.append(Member(found, Shape(radius, radius)))
        return members
