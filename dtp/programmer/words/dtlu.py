"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
import random
from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.feed import STEERED, Codes
from dtp.antenna.hardware import CalibrationMessage
from dtp.base.errors import InputError
from dtp.base.work_budget import WorkBudget
from dtp.model import proofs
from dtp.model.demand import OWN_LIMITS, Demand
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.model.verdict import Verdict
from dtp.programmer.messages import ControlWord, Source, Trigger
from dtp.programmer.words.index import Shortlist, StoredSets
from dtp.search.online.null_search import start_bytes
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

_LOOK_UP_FRACTION = 0.4  # of the time, so that a slow array's search is left some
# each takes about a millisecond to set up
_FREQUENCIES_KEPT = 128
_COUNTS_KEPT = 32
_MOST_START_BYTES = 128 << 20
_DEMAND_FIELDS = ("scan", "notches", "psll_db", "frequency_hz", "active", *OWN_LIMITS)
_SAME_LEVEL_DB = 0.05
_SAME_PLACE_WAVELENGTHS = 0.01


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
    """The proofs that no set can meet the demand."""
    frequency_ratio: float = 1.0
    """The demand's frequency over the table's."""
    more: dict[str, Any] = {}  # noqa: RUF012
    """Further fields of its word."""

    def completed(self) -> "Selection":
        """Return the selection with a whole verdict, as a word needs."""
        if not self.verdict.is_partial:
            return self
        verdict = self.problem.goal.recheck(self.verdict)
        return self._replace(verdict=verdict, reason=verdict.reason)


class Dtlu:
    """The logic unit, which retrieves or re-optimises sets.

    `optimise` may run on another thread; the other methods belong to one.
    """

    def __init__(self, table: Table) -> None:
        self.spec = table.spec
        """The spec, with the calibration in force."""
        self._table_spec = table.spec
        self.calibration: CalibrationMessage | None = None
        """The calibration in force; None while it is the table's own."""
        self.failed: tuple[int, ...] = ()
        self.stuck_on: tuple[int, ...] = ()
        self.stored = StoredSets(table)
        self._evictions = random.Random(0)
        self._set_up()

    def _set_up(self) -> None:
        """Forget all that was worked out for other hardware."""
        self._at_frequency = lru_cache(_FREQUENCIES_KEPT)(self.spec.at_frequency)
        self._genes_for = lru_cache(_COUNTS_KEPT)(self._new_genes)
        self._starts: dict[tuple[object, ...], Selection] = {}
        self._genes_for(None)
        self._genes_for(None, keeps_always_on=False)

    def check_table(self, table: Table) -> None:
        """Raise `InputError` if a table cannot take the present one's place."""
        own, other = self.spec.antenna, table.spec.antenna
        if own.fingerprint != other.fingerprint or not np.allclose(
            own.geometry.centred, other.geometry.centred, rtol=0, atol=_SAME_PLACE_WAVELENGTHS
        ):
            raise InputError(
                "it is for another array: its positions, switches or bits of codes differ"
            )
        _calibrated(table.spec, self.calibration)

    def take_table(self, table: Table, stored: StoredSets) -> None:
        """Put another table in force. The faults and the calibration stay."""
        self.check_table(table)
        self.spec = _calibrated(table.spec, self.calibration)
        self._table_spec = table.spec
        if len(in_force := self.stored.in_force):
            stored.put_in_force(in_force, is_from_the_table=False)
        self.stored = stored
        self._set_up()

    def _new_genes(
        self, active: int | tuple[int, int] | None, keeps_always_on: bool = True
    ) -> Genes:
        spec = self.spec if active is None else self.spec.with_active(active)
        return Genes(spec, "none", self.failed, self.stuck_on, keeps_always_on=keeps_always_on)

    def set_failed(self, failed: Collection[int], stuck_on: Collection[int] = ()) -> bool:
        """Replace the elements that are stuck off and on. Returns whether that changed anything."""
        check = self.spec.antenna.geometry.check_elements
        now = check("failed", failed), check("stuck_on", stuck_on)
        if both := set(now[0]) & set(now[1]):
            raise InputError(f"stuck_on: element {min(both)} is listed as failed too")
        changed = now != (self.failed, self.stuck_on)
        if changed:
            self.failed, self.stuck_on = now
            self._genes_for.cache_clear()
            self._starts.clear()
        return changed

    def set_calibration(self, calibration: CalibrationMessage | None) -> bool:
        """Replace the calibration. Returns whether that changed anything."""
        if calibration == self.calibration:
            return False
        spec = _calibrated(self._table_spec, calibration)
        before, now = self.spec.antenna.feed, spec.antenna.feed
        has_same_states = before.hardware.phase_states is now.hardware.phase_states
        is_same = has_same_states and np.array_equal(before.responses, now.responses)
        self.calibration = calibration
        if not is_same:
            self.spec = spec
            self._set_up()
        return not is_same

    def check(self, trigger: Trigger) -> None:
        """Raise `InputError` if this array cannot take the trigger.

        This is quicker than a look-up.
        """
        if trigger.frequency_hz:
            self.spec.frequency_scale(trigger.frequency_hz)
        self._genes_for(trigger.active)
        self.spec.check_floors(trigger)
        if trigger.notches and Goal.counts_lobes(self.spec.antenna.geometry):
            Goal(self.spec, trigger)

    def _problem(self, demand: Demand) -> tuple[Problem, float]:
        """Return the demand's search problem, and its frequency over the table's."""
        spec = self.spec
        frequency_ratio = 1.0
        active = None
        if isinstance(demand, Trigger):
            if demand.frequency_hz:
                frequency_ratio = spec.frequency_scale(demand.frequency_hz)
                spec = self._at_frequency(demand.frequency_hz)
            if (active := demand.active) is not None:
                spec = spec.with_active(active)
        return Problem(
            spec, demand, self.failed, self._genes_for(active), self.stuck_on
        ), frequency_ratio

    def retrieve(
        self, demand: Demand, deadline: float = math.inf, fresh: bool = False
    ) -> Selection:
        """Return the cover's set, or the acceptable one with the fewest toggles; else the best
        start.

        A set that will be moved anyway should be `fresh`: one with room under its limits, and not
        the one in force. A scan comes back to the same demands, so those are kept.
        """
        if not (fresh and isinstance(demand, Trigger)):
            return self._retrieve(demand, deadline, fresh)
        key = tuple(getattr(demand, name) for name in _DEMAND_FIELDS)
        if (found := self._starts.get(key)) is None:
            found = self._retrieve(demand, deadline, fresh)
            if found.verdict.acceptable:
                if len(self._starts) * start_bytes(self.spec.antenna) > _MOST_START_BYTES:
                    # In a long raster the oldest is the next to be needed, so any one goes.
                    del self._starts[self._evictions.choice(list(self._starts))]
                self._starts[key] = found
        return found

    def _retrieve(self, demand: Demand, deadline: float, fresh: bool) -> Selection:
        problem, frequency_ratio = self._problem(demand)
        goal = problem.goal
        genes = problem.genes
        stored = self.stored
        budget = WorkBudget(deadline)
        best: Selection | None = None
        if covering := stored.in_the_cover(demand):
            verdict = goal.check(genes.switchable(covering[0]), covering[1])
            best = Selection(problem, verdict, "table", frequency_ratio=frequency_ratio)
            if verdict.acceptable:
                return best
        near = Shortlist(stored, problem, frequency_ratio, with_the_one_in_force=not fresh)

        def measured(place: int, codes: Codes, is_own: bool = False) -> Selection:
            verdict = goal.check(genes.switchable(near.sets[place]), codes, as_a_start=True)
            row = int(near.rows[place])
            source = stored.source_of(row)
            # With no screen few sets are tried, so next time others might crowd this one out.
            may_be_lost = near.is_unscreened and (demand.notches or row >= stored.entries)
            if may_be_lost and verdict.acceptable and not is_own:
                stored.add(goal, verdict, frequency_ratio)
            return Selection(problem, verdict, source, frequency_ratio=frequency_ratio)

        plain = None
        for place, codes, is_own in near.worth_measuring():
            if best and not is_own and budget.spent(0) > _LOOK_UP_FRACTION:
                continue
            found = measured(place, codes, is_own)
            plain = plain if place else found
            if found.verdict.acceptable:
                return found
            if best is None or found.verdict.rank < best.verdict.rank:
                best = found
        if near.starts_from_the_scan:
            best = plain or measured(0, near.codes_of_the_scan())
        elif best is None:
            best = measured(near.best_start(), STEERED)
        return best if best.verdict.acceptable else _with_proofs(best)

    @staticmethod
    def optimise(start: Selection, budget: WorkBudget, seed: int = 0) -> Selection:
        """Search from `start` until a set is acceptable or the budget ends."""
        proven = list(start.proofs)
        verdict, evaluations = reoptimise(start.problem, start.verdict, budget, seed, proven)
        proven = [] if verdict.acceptable else proven  # the errors' floor is an estimate
        source = start.source if verdict is start.verdict else "optimised"
        verdict = start.problem.goal.completed(verdict)
        return start._replace(
            verdict=verdict,
            source=source,
            reason=proofs.reason(proven, verdict),
            settled=True,
            evaluations=evaluations,
            proofs=tuple(proven),
        )

    def remember(self, selection: Selection) -> None:
        """Cache a set that a search has found."""
        if (
            selection.source == "optimised"
            and selection.verdict.acceptable
            and "jammers" not in selection.more
        ):
            self.stored.add(selection.problem.goal, selection.verdict, selection.frequency_ratio)

    def adopt(self, selection: Selection) -> None:
        """Note the set that is now in force."""
        self.remember(selection)
        self.stored.put_in_force(selection.verdict.on, selection.source == "table")

    def breaks_the_hardware(self, word: ControlWord) -> bool:
        """Return whether a word's mask is not what the hardware, as it is now known, would do with
        it."""
        genes = self._genes_for(None, keeps_always_on=False)  # a blanked word has those off too
        if genes.count == word.elements:  # each element works, and has a switch of its own
            return False
        on = word.on
        return not np.array_equal(on, genes.switchable(on))

    def still_holds(self, word: ControlWord) -> bool:
        """Return whether a word from an earlier boot gives, on this hardware, the levels that it
        says."""
        if not word.final or word.blanked or self.breaks_the_hardware(word):
            return False
        goal = self._problem(word.demand())[0].goal
        feed = goal.feed
        if (word.phase_bits, word.gain_bits) != (feed.phase_bits, feed.gain_bits):
            return False
        codes = feed.codes_of(goal.steering, word.phase_codes, word.gain_codes)
        if feed.beyond_the_trim(goal.steering, codes):
            return False
        verdict = goal.check(word.on, codes)
        stated = (word.psll_db, *word.notch_db, *(word.keep_out_db or ()))
        found = (verdict.psll_db, *verdict.notch_db, *verdict.keep_out_db)
        is_as_stated = len(stated) == len(found) and np.allclose(stated, found, 0, _SAME_LEVEL_DB)
        is_as_stated = is_as_stated and verdict.acceptable == word.acceptable
        return bool(is_as_stated) and not verdict.lights_a_site


def _calibrated(spec: Spec, calibration: CalibrationMessage | None) -> Spec:
    if calibration is None:
        return spec
    return spec.calibrated(calibration.gain_db, calibration.phase_deg, calibration.phase_states)


def _with_proofs(best: Selection) -> Selection:
    """Add proofs to a selection. It is settled if all that it misses is impossible."""
    proven = proofs.find(best.problem.goal, best.verdict)
    if proven and best.verdict.is_partial:
        return _with_proofs(best.completed())
    dropped = {proof.limit for proof in proven if proof.instead_db is None}
    is_hopeless = bool(proven) and best.problem.goal.is_hopeless(proven)
    settled = is_hopeless or all(each.subject in dropped for each in best.verdict.violations)
    return best._replace(
        reason=proofs.reason(proven, best.verdict), settled=settled, proofs=tuple(proven)
    )
