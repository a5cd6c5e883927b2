"""How the controller works: its states, and the one table of what may follow what.

The controller works on one request at a time, and keeps at most one more waiting. A request is a
trigger from the rig, or else its own: the standing demand, to be solved again.

Every request begins with a look-up in the table. If no stored set is acceptable, a search follows.
An acceptable set is the answer, unless jammers are to be nulled. With `track`, one short job moves
the set to where the tracker expects the jammers. `adapt` is a procedure: the controller estimates
and listens in turn until the readings end. `calibrate` has the same turns first, and its look-up
last.

Two things always hold:

1. When it is idle, the word in force is final, and right for the known faults and calibration.
   Whatever spoils that marks the word as unsafe, and the controller does not rest until a request
   has replaced it.
2. Every trigger ends exactly once, in a final word or in an event. Only `ANSWERED` and `GIVEN_UP`
   lead back to `IDLE`, and each of them publishes that ending.

Tracking's readings and schedules are worked on beside all this, and never change the state.
"""

from enum import StrEnum, auto


class State(StrEnum):
    IDLE = auto()
    LOOKING_UP = auto()
    SEARCHING = auto()
    NULLING = auto()
    """Moving an acceptable set to null the jammers that are already known."""
    ESTIMATING = auto()
    """Working out the next probe, or what the readings show."""
    LISTENING = auto()
    """Waiting for a probe's reading."""


class Cause(StrEnum):
    TAKEN = auto()
    """A request begins, or begins again because the hardware has changed."""
    NO_STORED_SET = auto()
    JAMMERS_KNOWN = auto()
    ESTIMATE_DUE = auto()
    PROBE_SENT = auto()
    ANSWERED = auto()
    GIVEN_UP = auto()
    """The request was superseded or refused, it failed, or the programmer is stopping."""


_ENDINGS = {Cause.ANSWERED: State.IDLE, Cause.GIVEN_UP: State.IDLE}
_AGAIN = {Cause.TAKEN: State.LOOKING_UP}
_WITH_A_SET = {Cause.JAMMERS_KNOWN: State.NULLING, Cause.ESTIMATE_DUE: State.ESTIMATING}
_PROBING = {Cause.ESTIMATE_DUE: State.ESTIMATING, Cause.PROBE_SENT: State.LISTENING}

TRANSITIONS: dict[State, dict[Cause, State]] = {
    State.IDLE: {Cause.TAKEN: State.LOOKING_UP},
    State.LOOKING_UP: {Cause.NO_STORED_SET: State.SEARCHING}
    | _WITH_A_SET
    | _PROBING
    | _AGAIN
    | _ENDINGS,
    State.SEARCHING: _WITH_A_SET | _AGAIN | _ENDINGS,
    State.NULLING: _AGAIN | _ENDINGS,
    State.ESTIMATING: _PROBING | _AGAIN | _ENDINGS,
    State.LISTENING: _PROBING | _AGAIN | _ENDINGS,
}

STAGE_CAUSES = {"lookup": Cause.TAKEN, "search": Cause.NO_STORED_SET, "null": Cause.JAMMERS_KNOWN}
PREEMPTIBLE = {State.SEARCHING, State.ESTIMATING, State.LISTENING}
"""The others are so short that they are always finished."""


class Alarm(StrEnum):
    """The reason why the controller has asked to be woken."""

    INTERIM_WORD = auto()
    READING_LOST = auto()
    PROBING_ENDS = auto()
    GRACE_ENDS = auto()
