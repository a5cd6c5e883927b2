"""The dynamic thinning logic unit: retrieve an acceptable set, or re-optimise one."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.feed import STEERED, Codes
from dtp.antenna.hardware import Calibration
from dtp.base.allowance import Allowance
from dtp.base.errors import InputError
from dtp.model import proofs
from dtp.model.demand import FLOORS, Demand
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.proofs import Proof
from dtp.model.table import Table
from dtp.model.verdict import Verdict
from dtp.programmer.messages import ControlWord, Source, Trigger
from dtp.programmer.words.index import StoredSets
from dtp.search.kernels.shortlist import best_start, shortlist
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem

_MOST_CHECKS = 6  # by then a search is quicker than more tries
_MOST_CODED_CHECKS = 3
_COUNT_SLACK = 0.02  # of the elements, and as much again for each notch
_LOOK_UP_SHARE = 0.4  # of the time, so that a slow array's search is left some
# each takes about a millisecond to set up
_FREQUENCIES_KEPT = 128
_COUNTS_KEPT = 32
# each holds a pattern: some tens of MB in all
_MOST_STARTS = 256
_START_ELEMENTS = 1 << 18
_DEMAND_FIELDS = ("scan", "notches", "psll_db", "frequency_hz", "active", *FLOORS)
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
    more: dict[str, Any] = {}  # noqa: RUF012
    """Further fields of its word."""


class Dtlu:
    """`optimise` may run on another thread; the other methods belong to one."""

    def __init__(self, table: Table) -> None:
        self.spec = table.spec
        """With the calibration in force."""
        self._table_spec = table.spec
        self.calibration: Calibration | None = None
        """None while it is the table's own."""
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

    def set_calibration(self, calibration: Calibration | None) -> bool:
        """Replace the calibration. Returns whether that changed anything."""
        if calibration == self.calibration:
            return False
        spec = self._table_spec
        if calibration:
            spec = spec.calibrated(
                calibration.gain_db, calibration.phase_deg, calibration.phase_states
            )
        before, now = self.spec.antenna.feed, spec.antenna.feed
        has_same_states = before.hardware.phase_states is now.hardware.phase_states
        is_same = has_same_states and np.array_equal(before.responses, now.responses)
        self.calibration = calibration
        if not is_same:
            self.spec = spec
            self._set_up()
        return not is_same

    def check(self, trigger: Trigger) -> None:
        """Raises `InputError` if this array cannot take the trigger; quicker than a look-up."""
        if trigger.frequency_hz:
            self.spec.frequency_scale(trigger.frequency_hz)
        self._genes_for(trigger.active)
        self.spec.check_floors(trigger)
        if trigger.notches and Goal.counts_lobes(self.spec.antenna.geometry):
            Goal(self.spec, trigger)

    def _problem(self, demand: Demand) -> tuple[Problem, float]:
        """The demand's search problem, and its frequency over the table's."""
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
        """The cover's set, or the acceptable one with the fewest toggles; else the best start.

        A set that will be moved anyway should be `fresh`: one with room under its limits, and not
        the one in force. A scan comes back to the same demands, so those are kept.
        """
        if not (fresh and isinstance(demand, Trigger)):
            return self._retrieve(demand, deadline, fresh)
        key = tuple(getattr(demand, name) for name in _DEMAND_FIELDS)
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
        best: Selection | None = None
        if covering := stored.in_the_cover(demand):
            verdict = goal.check(genes.switchable(covering[0]), covering[1])
            best = Selection(problem, verdict, "table", scale=scale)
            if verdict.acceptable:
                return best
        rows, sets, toggles, excess = shortlist(
            stored.at_scale(scale),
            goal.sources,
            goal.scan_uv,
            goal.sectors[: len(goal.notches)],
            goal.feed.leakage,
            genes.free,
            genes.stuck,
            _NOTHING if fresh else stored.in_force,
        )

        def measured(k: int, codes: Codes = STEERED) -> Selection:
            on = sets[k] if len(genes.members) == 1 else genes.switchable(sets[k])
            source = stored.source_of(int(rows[k]))
            return Selection(problem, goal.check(on, codes), source, scale=scale)

        coded = []
        if goal.feed.has_free_codes and (goal.notches or goal.feed.attenuator):
            coded = stored.coded_among(rows, demand)[:_MOST_CODED_CHECKS]
        if goal.feed.attenuator:  # no set is acceptable by its switches alone, so none is screened
            return self._best_tapered(measured, (0, stored.codes_for(goal, int(rows[0]))), coded)

        merit = toggles
        if problem.counts_elements:
            merit = toggles + len(genes.free) * sets.sum(axis=1) * (
                -1 if problem.objective == "gain" else 1
            )
        passing = [k for k, missed in enumerate(excess.tolist()) if not missed]
        tries: dict[object, tuple[int, Codes]] = {}
        for k in sorted(passing, key=merit.tolist().__getitem__):
            tries.setdefault(sets[k].tobytes(), (k, STEERED))
        if problem.counts_elements and len(tries):  # one that gave up far more is no answer
            sign = 1 if problem.objective == "gain" else -1
            nearest = sign * sets[0].sum()
            slack = _COUNT_SLACK * len(genes.free) * (1 + len(goal.notches))
            tries = {
                key: each
                for key, each in tries.items()
                if sign * sets[each[0]].sum() >= nearest - slack
            }
        in_turn = list(tries.values())[:_MOST_CHECKS] + coded

        for k, codes in in_turn:
            found = measured(k, codes)
            if found.verdict.acceptable:
                return found
            if best is None or found.verdict.shortfall_db < best.verdict.shortfall_db:
                best = found
            if allowance.spent(0) > _LOOK_UP_SHARE:
                break
        if problem.counts_elements:  # the nearest scan's entry has the best count to start from
            best = measured(0)
        elif best is None:
            best = measured(best_start(rows, sets, toggles, excess, stored.entries))
        return best if best.verdict.acceptable else _with_proofs(best)

    @staticmethod
    def _best_tapered(
        measured: Callable[[int, Codes], Selection],
        nearest: tuple[int, Codes],
        coded: list[tuple[int, Codes]],
    ) -> Selection:
        """The `nearest` scan's taper gives up the least, and so is the one to search from."""
        plain = measured(*nearest)
        others = (measured(*each) for each in coded if each[0] != nearest[0])
        for found in chain([plain], others):
            if found.verdict.acceptable:
                return found
        return _with_proofs(plain)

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
        if (
            selection.source == "optimised"
            and selection.verdict.acceptable
            and "jammers" not in selection.more
        ):
            self.stored.add(selection.problem.goal, selection.verdict, selection.scale)

    def adopt(self, selection: Selection) -> None:
        """Note the set that is now in force."""
        self.remember(selection)
        self.stored.put_in_force(selection.verdict.on, selection.source == "table")

    def breaks_the_hardware(self, word: ControlWord) -> bool:
        """Whether a word's mask is not what the hardware, as it is now known, would do with it."""
        genes = self._genes_for(None)
        if genes.count == word.elements:  # each element works, and has a switch of its own
            return False
        on = word.on
        return not np.array_equal(on, genes.switchable(on))

    def still_holds(self, word: ControlWord) -> bool:
        """Whether a word from an earlier boot gives, on this hardware, the levels that it says."""
        if not word.final or self.breaks_the_hardware(word):
            return False
        goal = self._problem(word.demand())[0].goal
        feed = goal.feed
        if (word.phase_bits, word.gain_bits) != (feed.phase_bits, feed.gain_bits):
            return False
        codes = feed.codes_of(goal.steering, word.phase_codes, word.gain_codes)
        if feed.beyond_the_trim(goal.steering, codes):
            return False
        verdict = goal.check(word.on, codes)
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
