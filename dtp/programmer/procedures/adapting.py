"""Adapting: probes that locate still jammers, until a set nulls them."""

from collections.abc import Callable
from functools import partial

from dtp.programmer.procedures.steps import Probe, Procedure, Step, Work
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Selection
from dtp.search.online.adaptation import Adaptation


class Adapting(Procedure):
    """From an acceptable `start`. What it learns goes into the memory that `tracking` keeps."""

    def __init__(
        self,
        start: Selection,
        tracking: Tracking,
        time_s: float,
        noise_db: float | None,
        seed: int,
        probes_left: Callable[[], int],
    ) -> None:
        self._start = start
        self._tracking = tracking
        self._probes_left = probes_left
        memory = tracking.memory.held_still(time_s).told_of(noise_db)
        self._adaptation = Adaptation(start.problem, start.verdict, start.scale, memory, seed)

    def begin(self) -> Step:
        return Work(self._adaptation.begun)

    def worked(self, outcome: Adaptation) -> Step:
        self._adaptation = outcome
        if outcome.read:
            self._tracking.adopt(outcome.memory)
        return self._next()

    def _next(self) -> Step:
        probe = self._adaptation.probe
        if probe is None or not self._probes_left():
            return self.conclude()
        return Probe(self._start._replace(verdict=probe, source="adapted", more={"probe": True}))

    def read(self, power_db: float) -> Step:
        self.readings += 1
        return Work(partial(self._adaptation.after, power_db, self._probes_left()))

    def lost(self) -> tuple[Step, bool]:
        """It needs this very reading, so the probe goes again."""
        return self._next(), True

    def conclude(self) -> Step:
        found = dcc.nulled(self._start, self._adaptation.conclusion())
        return found._replace(source="adapted", more=found.more | {"readings": self.readings})
