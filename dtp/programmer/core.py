"""The programmer without MQTT: the DTLU and the DCC, called in turn."""

import math
import time
from collections.abc import Collection, Mapping
from typing import Any

from dtp.demand import Demand, Notch
from dtp.programmer.dcc import Dcc
from dtp.programmer.dtlu import Dtlu, Selection
from dtp.programmer.messages import DEFAULT_DEADLINE_MS, ControlWord, Trigger
from dtp.search.mend import Allowance
from dtp.table import Table
from dtp.validation import checked
from dtp.warmup import warm_up

_REHEARSALS = 3


def search_deadline(arrived: float, deadline_ms: float) -> float:
    """When a search must end, on `time.perf_counter`, to leave time for making the word."""
    return arrived + (deadline_ms - min(0.1 * deadline_ms + 0.5, 8.0)) / 1e3


class Programmer:
    """Answers triggers from a table, one at a time. Scripts use `answer` and `set_failed`."""

    def __init__(self, table: Table, *, deadline_ms: float = DEFAULT_DEADLINE_MS) -> None:
        checked(Trigger, {"scan": {"az_deg": 0}, "deadline_ms": deadline_ms})
        warm_up()
        self._deadline_ms = deadline_ms
        self.dtlu, self.dcc = Dtlu(table), Dcc(table.spec.antenna)
        self._standing: Trigger | None = None
        self.evaluations = 0
        """Flips that the latest answer's search evaluated."""
        self._rehearse(table)

    def _rehearse(self, table: Table) -> None:
        """Fill every lazy table and cache, so that the first trigger is as quick as the rest."""
        scan, dcc = table[len(table) // 2].demand.scan, Dcc(table.spec.antenna)
        az_deg = scan.az_deg - math.copysign(40, scan.az_deg)
        demand = Demand(scan=scan, notches=(Notch(az_deg=(az_deg, az_deg + 1), depth_db=-90),))
        for _ in range(_REHEARSALS):
            found = self.dtlu.optimise(self.dtlu.retrieve(demand), Allowance(evaluations=1))
            dcc.word(found, None, time.perf_counter()).to_json()

    def deadline_ms(self, trigger: Trigger) -> float:
        return trigger.deadline_ms or self._deadline_ms

    def commit(
        self, trigger: Trigger, selection: Selection, arrived: float, final: bool = True
    ) -> ControlWord:
        """Put a selection in force."""
        word = self.dcc.word(selection, trigger.id, arrived, final)
        self.dtlu.adopt(selection)
        self._standing, self.evaluations = trigger, selection.evaluations
        return word

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Whether the word in force points elsewhere, or has a failed element on."""
        word = self.dcc.latest
        return word is not None and (word.scan != trigger.scan or self.uses_failed(word))

    def uses_failed(self, word: ControlWord) -> bool:
        return bool(word.on[list(self.dtlu.failed)].any())

    def standing(self) -> Trigger | None:
        """The demand in force, to solve again: with no id, as its trigger has had its answer."""
        if self._standing is None:
            return None
        deadline_ms = min(self.deadline_ms(self._standing), self._deadline_ms)
        return self._standing.model_copy(update={"id": None, "deadline_ms": deadline_ms})

    def answer(
        self, trigger: Demand | Mapping[str, Any], *, evaluations: int | None = None
    ) -> ControlWord:
        """The word for a trigger. With `evaluations` for a deadline, it repeats exactly."""
        arrived = time.perf_counter()
        if not isinstance(trigger, Trigger):
            trigger = checked(Trigger, dict(trigger), "trigger")
        allowance = Allowance(deadline=search_deadline(arrived, self.deadline_ms(trigger)))
        if evaluations is not None:
            allowance = Allowance(evaluations=evaluations)
        selection = self.dtlu.retrieve(trigger, allowance.deadline)
        if not selection.settled:
            selection = self.dtlu.optimise(selection, allowance)
        return self.commit(trigger, selection, arrived)

    def set_failed(
        self, failed: Collection[int], *, evaluations: int | None = None
    ) -> ControlWord | None:
        """Replace the failed elements. If that is a change, the demand in force is solved again."""
        again = self.standing() if self.dtlu.set_failed(failed) else None
        return self.answer(again, evaluations=evaluations) if again else None
