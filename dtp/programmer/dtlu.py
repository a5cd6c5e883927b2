"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.allowance import Allowance
from dtp.base.arrays import Ints
from dtp.base.errors import InputError
from dtp.model import proofs
from dtp.model.demand import Demand
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.model.verdict import Verdict
from dtp.programmer.index import StoredSets
from dtp.programmer.messages import ControlWord, Source, Trigger
from dtp.search.kernels.shortlist import best_start, shortlist
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

_MOST_CHECKS = 6  # by then a search is quicker than more tries
_MOST_TRIMMED_CHECKS = 3
_LOOK_UP_SHARE = 0.4  # of the time, so that a slow array's search is left some
# each takes about a millisecond to set up
_FREQUENCIES_KEPT = 128
_COUNTS_KEPT = 32
# each holds a pattern: some tens of MB in all
_MOST_STARTS = 256
_START_ELEMENTS = 1 << 18
_SAME_LEVEL_DB = 0.05
_NOTHING = np.zeros(0, bool)


class Selection(NamedTuple):
    """A set for a demand, measured against that demand as it was asked."""

    problem: Problem
    verdict: Verdict
    source: Source
    reason: str | None = None
    settled: bool = True
    """False if a search from this set could do better."""
    evaluations: int = 0
    proofs: tuple[Proof, ...] = ()
    """That no set can meet the demand."""
    scale: float = 1.0
    """The demand's frequency over the table's."""


class Dtlu:
    """`optimise` may run on another thread; the other methods belong to one."""

    def __init__(self, table: Table) -> None:
        self.spec = table.spec
        """With the calibration in force."""
        self.failed: tuple[int, ...] = ()
        self.stuck_on: tuple[int, ...] = ()
        self.stored = StoredSets(table)
        self._set_up()

    def _set_up(self) -> None:
        """Forget all that was worked out for other hardware."""
        self._at_frequency = lru_cache(_FREQUENCIES_KEPT)(self.spec.at_frequency)
        self._genes_for = lru_cache(_COUNTS_KEPT)(self._new_genes)
        self._starts: dict[tuple[object, ...], Selection] = {}
        self._genes_for(None)

    def _new_genes(self, active: int | tuple[int, int] | None) -> Genes:
        spec = self.spec if active is None else self.spec.with_active(active)
        return Genes(spec, "none", self.failed, self.stuck_on)

    def set_failed(self, failed: Collection[int], stuck_on: Collection[int] = ()) -> bool:
        """Replace the elements that are stuck off and on. Returns whether that changed anything."""
        check = self.spec.antenna.check_elements
        now = check("failed", failed), check("stuck_on", stuck_on)
        if both := set(now[0]) & set(now[1]):
            raise InputError(f"stuck_on: element {min(both)} is listed as failed too")
        changed = now != (self.failed, self.stuck_on)
        if changed:
            self.failed, self.stuck_on = now
            self._genes_for.cache_clear()
            self._starts.clear()
        return changed

    def set_calibration(self, gain_db: ArrayLike, phase_deg: ArrayLike) -> bool:
        """Replace the calibration. Returns whether that changed anything."""
        return self.set_spec(self.spec.calibrated(gain_db, phase_deg))

    def set_spec(self, spec: Spec) -> bool:
        """The same array with another calibration."""
        before = self.spec.antenna.hardware.calibration
        now = spec.antenna.hardware.calibration
        if before is now or (
            before is not None and now is not None and np.array_equal(before, now)
        ):
            return False
        self.spec = spec
        self._set_up()
        return True

    def check(self, trigger: Trigger) -> None:
        """Raises `InputError` if this array cannot take the trigger; quicker than a look-up."""
        if trigger.frequency_hz:
            self.spec.frequency_scale(trigger.frequency_hz)
        self._genes_for(trigger.active)
        if trigger.notches and Goal.counts_lobes(self.spec.antenna):
            Goal(self.spec, trigger)

    def _problem(self, demand: Demand) -> tuple[Problem, float]:
        """And the demand's frequency over the table's."""
        spec = self.spec
        scale = 1.0
        active = None
        if isinstance(demand, Trigger):
            if demand.frequency_hz:
                scale = spec.frequency_scale(demand.frequency_hz)
                spec = self._at_frequency(demand.frequency_hz)
            if (active := demand.active) is not None:
                spec = spec.with_active(active)
        return Problem(spec, demand, self.failed, self._genes_for(active), self.stuck_on), scale

    def retrieve(
        self, demand: Demand, deadline: float = math.inf, fresh: bool = False
    ) -> Selection:
        """The acceptable stored set with the fewest toggles, or else the best one to start from.

        A set that will be moved anyway should be `fresh`: one with room under its limits, and not
        the one in force. A scan comes back to the same demands, so those are kept.
        """
        if not (fresh and isinstance(demand, Trigger)):
            return self._retrieve(demand, deadline, fresh)
        key = demand.scan, demand.notches, demand.psll_db, demand.frequency_hz, demand.active
        if (found := self._starts.get(key)) is None:
            found = self._retrieve(demand, deadline, fresh)
            if len(self._starts) >= min(_MOST_STARTS, _START_ELEMENTS // self.spec.antenna.size):
                self._starts.clear()
            if found.verdict.acceptable:
                self._starts[key] = found
        return found

    def _retrieve(self, demand: Demand, deadline: float, fresh: bool) -> Selection:
        problem, scale = self._problem(demand)
        goal = problem.goal
        genes = problem.genes
        stored = self.stored
        allowance = Allowance(deadline)
        rows, sets, toggles, excess = shortlist(
            stored.at_scale(scale),
            goal.sources,
            goal.scan_uv,
            goal.sectors[: len(goal.notches)],
            goal.antenna.leakage,
            genes.free,
            genes.stuck,
            _NOTHING if fresh else stored.in_force,
        )

        def measured(k: int, trim: Ints | None = None) -> Selection:
            on = sets[k] if len(genes.members) == 1 else genes.switchable(sets[k])
            source = stored.source_of(int(rows[k]))
            return Selection(problem, goal.check(on, trim=trim), source, scale=scale)

        passing = [k for k, missed in enumerate(excess.tolist()) if not missed]
        tries: dict[object, tuple[int, Ints | None]] = {}
        for k in sorted(passing, key=toggles.tolist().__getitem__):
            tries.setdefault(sets[k].tobytes(), (k, None))
        in_turn = list(tries.values())[:_MOST_CHECKS]
        if goal.antenna.trim_steps and goal.notches:
            in_turn += stored.trimmed_among(rows, demand)[:_MOST_TRIMMED_CHECKS]
        best: Selection | None = None
        for k, trim in in_turn:
            found = measured(k, trim)
            if found.verdict.acceptable:
                return found
            if best is None or found.verdict.shortfall_db < best.verdict.shortfall_db:
                best = found
            if allowance.spent(0) > _LOOK_UP_SHARE:
                break
        if best is None:
            best = measured(best_start(rows, sets, toggles, excess, stored.entries))
        return _with_proofs(best)

    @staticmethod
    def optimise(start: Selection, allowance: Allowance, seed: int = 0) -> Selection:
        """Search from `start` until a set is acceptable or the allowance ends."""
        proven = list(start.proofs)
        verdict, evaluations = reoptimise(start.problem, start.verdict, allowance, seed, proven)
        proven = [] if verdict.acceptable else proven  # the errors' floor is an estimate
        return start._replace(
            verdict=verdict,
            source=start.source if verdict is start.verdict else "optimised",
            reason=proofs.reason(proven, verdict),
            settled=True,
            evaluations=evaluations,
            proofs=tuple(proven),
        )

    def remember(self, selection: Selection) -> None:
        """Cache a set that a search has found."""
        if selection.source == "optimised" and selection.verdict.acceptable:
            self.stored.add(selection.problem.goal, selection.verdict, selection.scale)

    def adopt(self, selection: Selection) -> None:
        """Note the set that is now in force."""
        self.remember(selection)
        self.stored.put_in_force(selection.verdict.on, selection.source == "table")

    def breaks_the_hardware(self, word: ControlWord) -> bool:
        """Whether a word's mask is not what the hardware, as it is now known, would do with it."""
        genes = self._genes_for(None)
        on = word.on
        return not np.array_equal(on, genes.switchable(on))

    def still_holds(self, word: ControlWord) -> bool:
        """Whether a word from an earlier boot gives, on this hardware, the levels that it says."""
        if not word.final or self.breaks_the_hardware(word):
            return False
        goal = self._problem(word.demand())[0].goal
        on, codes = word.decoded(goal.antenna.size)
        trim = None if codes is None else goal.antenna.trim_of(goal.scan, codes)
        is_steered = trim is None or np.abs(trim).max() <= goal.antenna.trim_steps
        if word.phase_bits != goal.antenna.phase_bits or not is_steered:
            return False
        verdict = goal.check(on, trim=trim)
        stated = (word.psll_db, *word.notch_db)
        found = (verdict.psll_db, *verdict.notch_db)
        is_as_stated = len(stated) == len(found) and np.allclose(stated, found, 0, _SAME_LEVEL_DB)
        return bool(is_as_stated) and verdict.acceptable == word.acceptable


def _with_proofs(best: Selection) -> Selection:
    """It is settled if all that it misses is impossible."""
    proven = proofs.find(best.problem.goal, best.verdict)
    dropped = {proof.limit for proof in proven if proof.instead_db is None}
    settled = None in dropped or all(each.subject in dropped for each in best.verdict.violations)
    return best._replace(
        reason=proofs.reason(proven, best.verdict), settled=settled, proofs=tuple(proven)
    )
