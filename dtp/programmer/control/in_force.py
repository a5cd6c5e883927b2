"""The word in force, the demand that it answers, and whether it must be replaced."""

from typing import Any

from dtp.programmer.control.known import Known
from dtp.programmer.control.request import Request
from dtp.programmer.messages import ControlWord, Trigger
from dtp.programmer.words.dcc import Dcc, word_fields
from dtp.programmer.words.dtlu import Dtlu, Selection

_MOST_FAILED_REPAIRS = 3  # all but the first ask for the scan alone


class InForce:
    """The word in force.

    Every word for a trigger is made here, so this knows what the rig was last told.
    """

    def __init__(self, dtlu: Dtlu, dcc: Dcc, known: Known, default_deadline_ms: float) -> None:
        self._dtlu = dtlu
        self._dcc = dcc
        self._known = known
        self._default_deadline_ms = default_deadline_ms
        self.demand: Trigger | None = None
        self.demand_seq = 0
        """The `seq` of the first word that the rig's latest trigger got."""
        self.inherited: ControlWord | None = None
        """An earlier boot's word, which is in force until this boot makes one."""
        self.is_unsafe = False
        """Whether the word must be replaced."""
        self.failed_repairs = 0

    @property
    def word(self) -> ControlWord | None:
        return self._dcc.latest or self.inherited

    @property
    def may_light_a_site(self) -> bool:
        """Whether the word is no longer known to keep out of the spec's sites."""
        word = self.word
        if word is None or word.blanked or not self._dtlu.spec.accept.keep_out:
            return False
        return self._known.is_outdated(word) or (word.final and self.is_unsafe)

    def cannot_wait(self, trigger: Trigger) -> bool:
        """Return whether the word points elsewhere, or is outdated."""
        if (word := self.word) is None:
            return False
        is_aimed = (word.scan, word.frequency_hz) == (trigger.scan, trigger.frequency_hz)
        return not is_aimed or self._dtlu.breaks_the_hardware(word)

    def standing(self) -> Trigger | None:
        """Return the standing demand, to solve again.

        It has no id, as its trigger has had its answer.
        """
        if self.demand is None:
            return None
        default_ms = self._default_deadline_ms
        deadline_ms = min(self.demand.own_deadline_ms or default_ms, default_ms)
        once = dict.fromkeys(("id", "adapt", "calibrate", "time_s"))
        return self.demand.model_copy(update=once | {"deadline_ms": deadline_ms})

    def repair(self, now: float) -> Request | None:
        """Return the request that replaces an unsafe word, or None if too many have failed."""
        standing = self.standing()
        assert standing
        if self.failed_repairs >= _MOST_FAILED_REPAIRS:
            self.is_unsafe = False
            self.failed_repairs = 0
            return None
        if self.failed_repairs:
            standing = Trigger(scan=standing.scan)
        deadline_ms = standing.own_deadline_ms or self._default_deadline_ms
        return Request(standing, now, deadline_ms, from_rig=False)

    def inherit(self, word: ControlWord) -> None:
        """Take an earlier boot's word.

        Raises `InputError`, and changes nothing, if it is not for this table.
        """
        word.decoded(self._dtlu.spec.antenna.size)
        demand = word.demand()
        self.is_unsafe = not self._dtlu.still_holds(word)
        self.demand = demand
        self.inherited = word
        self._dtlu.stored.put_in_force(word.on, is_from_the_table=False)

    def commit(
        self, trigger: Trigger, selection: Selection, elapsed_s: float, final: bool
    ) -> ControlWord:
        """Put a selection in force."""
        fields = word_fields(selection, trigger) | {"final": final}
        self._dtlu.adopt(selection)
        self.demand = trigger
        self.is_unsafe = not final
        return self._dcc.next_word(fields, trigger.id, elapsed_s)

    def word_for(
        self, request: Request, selection: Selection, now: float, final: bool
    ) -> ControlWord:
        """Put a request's selection in force. A repair's word names the word that it mends."""
        demand = self.demand
        if not request.from_rig:
            selection = selection._replace(more=selection.more | {"mends": self.demand_seq})
        word = self.commit(request.trigger, selection, now - request.arrived, final)
        if not request.from_rig:
            self.demand = demand  # it still says whether the rig had asked to adapt
        elif not request.has_a_word:
            request.has_a_word, self.demand_seq = True, word.seq
        return word

    def bare_probe(self, request: Request, fields: dict[str, Any], now: float) -> ControlWord:
        """Make a probe that answers no demand. The standing one is solved again if none follows."""
        self.demand = self.demand or Trigger(scan=request.trigger.scan)
        self.is_unsafe = True
        return self._dcc.next_word(fields, request.trigger.id, now - request.arrived)
