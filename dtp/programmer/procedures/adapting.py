"""Adapting: probes that locate still jammers, until a set nulls them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from dtp.programmer.procedures.steps import OutOfTime, Probe, Steps, Work
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Selection
from dtp.search.online.adaptation import Adaptation


def adapting(
    start: Selection,
    tracking: Tracking,
    time_s: float,
    noise_db: float | None,
    seed: int,
    probes_left: Callable[[], int],
) -> Steps[Selection]:
    """Adapt from an acceptable `start`.

    What it learns goes into the memory that `tracking` keeps.
    """
    memory = tracking.memory.held_still(time_s).told_of(noise_db)
    adaptation = Adaptation(start.problem, start.verdict, start.frequency_ratio, memory, seed)
    readings = 0
    with suppress(OutOfTime):
        adaptation = yield Work(adaptation.begun)
        is_lost = False
        while adaptation.probe and probes_left():
            probe = start._replace(verdict=adaptation.probe, source="adapted", more={"probe": True})
            power_db = yield Probe(probe, is_a_repeat=is_lost)
            if not (is_lost := power_db is None):
                readings += 1
                adaptation = yield Work(partial(adaptation.after, power_db, probes_left()))
                tracking.adopt(adaptation.memory)
    found = dcc.nulled(start, adaptation.conclusion())
    return found._replace(source="adapted", more=found.more | {"readings": readings})
