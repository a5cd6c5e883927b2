"""One run of a method: its budget, its random numbers, its best set and its convergence."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dtp.base.arrays import Bools, Floats
from dtp.base.errors import InputError
from dtp.base.lazy import Result
from dtp.base.validation import Count, Flag, Model, Number, Positive
from dtp.base.work_budget import WorkBudget
from dtp.model.design import Progress
from dtp.search.offline.costs import PopulationCosts
from dtp.search.problem import Candidate, Problem

_RUNNERS_UP = 2


class Budget(Model):
    """The limits of a run, which stops at the first.

    With no seconds or evaluations, the method decides.
    """

    seconds: Positive | None = None
    evaluations: Count | None = None
    target_db: Number | None = None
    stop_when_acceptable: Flag = False

    def fraction(self, part: float) -> "Budget":
        evaluations = self.evaluations and max(int(part * self.evaluations), 1)
        return self.replace(seconds=self.seconds and part * self.seconds, evaluations=evaluations)


class Run(metaclass=Result):
    """The run that a method works with.

    A method is any callable that takes a run and evaluates sets.

    A set is a row of `genes` booleans; a gene is an element with those that must switch with it.
    `rng` is a seeded numpy generator. The run keeps the best set that it has been shown.

    >>> def at_random(run):
    ...     for _ in run.generations(5):
    ...         sets = run.random_sets(20, fill=0.8)
    ...         costs, elements = run.evaluate(sets), run.elements(sets)  # (20,) and (20, N)
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.thin(spec, algorithm=at_random).evaluations
    100
    """

    __internal__ = "offer outcome part"

    def __init__(
        self, problem: Problem, budget: Budget, seed: int, within: "Run | None" = None
    ) -> None:
        self.problem = problem
        self.budget = budget
        self.genes = problem.genes.count
        self.rng = np.random.default_rng(seed)
        self.evaluations = 0
        self.history: list[Progress] = []
        self.best: Candidate | None = None
        self._started = time.perf_counter()
        self._lowest_cost = np.inf
        self.work: WorkBudget = WorkBudget(parent=within.work if within else None)
        """This is cancelled when the run is stopped, or the run that it is a part of."""

    @property
    def is_stopped(self) -> bool:
        return self.work.is_cancelled

    def stop(self) -> None:
        """End the run as if its budget were spent."""
        self.work.cancelled = True

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def bounded(self) -> bool:
        return self.budget.seconds is not None or self.budget.evaluations is not None

    @property
    def spent(self) -> float:
        """The fraction of the budget that is used."""
        budget = self.budget
        return max(
            self.seconds / budget.seconds if budget.seconds else 0.0,
            self.evaluations / budget.evaluations if budget.evaluations else 0.0,
        )

    @property
    def done(self) -> bool:
        best = self.best
        budget = self.budget
        if best is not None and best.verdict.acceptable:
            if budget.stop_when_acceptable or self.problem.objective == "mask":
                return True
            if budget.target_db is not None and best.objective_db <= budget.target_db:
                return True
        return best is not None and (self.is_stopped or self.spent >= 1)

    def generations(self, default: int) -> Iterator[float]:
        """Yield the progress, from 0 to 1, until the run stops. `default` is for no budget."""
        for generation in itertools.count() if self.bounded else range(default):
            if self.done:
                return
            yield self.spent if self.bounded else generation / default

    def part(self, problem: Problem, budget: Budget) -> "Run":
        """Return a run of its own for one stage of this one."""
        return Run(problem, budget, int(self.rng.integers(1 << 30)), self)

    def repair(self, population: Bools) -> Bools:
        """Return each set with the fewest random changes that make it obey the count and the
        aperture."""
        repaired = [self.problem.genes.repair(bits, self.rng) for bits in population]
        return np.array(repaired, bool).reshape(-1, self.genes)

    def elements(self, population: Bools) -> Bools:
        """Convert from rows of `genes` booleans to rows with one for each element.

        It takes one row too.
        """
        rows = np.asarray(population, bool)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.genes:
            raise InputError(f"elements takes rows of {self.genes} genes, not {rows.shape}")
        genes = self.problem.genes
        return rows[..., genes.gene_of] & genes.free | genes.stuck

    def random_sets(self, count: int, fill: float | Floats = 0.5) -> Bools:
        """Draw repaired sets in which each gene was on with probability `fill`."""
        return self.repair(self.rng.random((count, self.genes)) < fill)

    @cached_property
    def _evaluator(self) -> PopulationCosts:
        return PopulationCosts(self.problem)

    def evaluate(self, population: Bools) -> Floats:
        """Return the cost of each set; lower is better. Sets past the budget cost infinity."""
        population = np.ascontiguousarray(population, bool)
        if population.ndim != 2 or population.shape[1] != self.genes:
            raise InputError(f"evaluate takes rows of {self.genes} genes, not {population.shape}")
        costs = np.full(len(population), np.inf)
        allowed = (self.budget.evaluations or 1 << 62) - self.evaluations
        batch = max(1, 4096 // self.genes * 4)  # small enough to stop on time
        for first in range(0, min(len(population), allowed), batch):
            if self.best and self.spent >= 1:
                break
            part = population[first : min(first + batch, allowed)]
            costs[first : first + len(part)] = found = self._evaluator.costs(part)
            self.evaluations += len(part)
            # The fast cost may miss a fault, so until a set passes, runners-up are measured too.
            for k in np.argsort(found)[:_RUNNERS_UP]:
                if found[k] < self._lowest_cost or not (self.best and self.best.verdict.acceptable):
                    self._lowest_cost = min(self._lowest_cost, found[k])
                    self.offer(self.problem.assess(part[k]))
        return costs

    def outcome(self) -> Candidate:
        """Return the best set, once the method has ended."""
        if self.best is None:
            raise InputError("the method evaluated no set")
        return self.best

    def offer(self, candidate: Candidate) -> None:
        """Keep a candidate, which was measured in full, if it is the best so far."""
        if self.best is None or candidate.rank < self.best.rank:
            self.best = candidate
            figures = candidate.objective_db, candidate.verdict.acceptable
            self.history.append(Progress(self.evaluations, self.seconds, *figures))


Method = Callable[[Run], None]
