"""Calibrating: probes for a beacon, and then the fit."""

from typing import Any

from dtp.estimation.beacon.calibration import Calibration
from dtp.programmer.messages import Trigger
from dtp.programmer.procedures.steps import Probe, Procedure, Step, Work
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Dtlu
from dtp.search.online.beacon import BeaconRun

_MOST_LOST_IN_A_ROW = 12  # readings: then the rig is taken to have gone
_FITTING_S_A_PRODUCT = 6e-7  # of elements and readings


class Calibrating(Procedure):
    """Raises `InputError` if the array cannot be calibrated so, and `CalibrationError` on readings
    that hold no beacon."""

    most_patience_s = (5.0, 0.25)  # as its deadline is hours

    def __init__(self, trigger: Trigger, dtlu: Dtlu, seed: int) -> None:
        asked = trigger.calibrate
        assert asked
        self._dtlu = dtlu
        broken = dtlu.failed, dtlu.stuck_on
        self._run = BeaconRun(
            dtlu.spec, trigger.scan, asked.readings, asked.range_m, *broken, seed, asked.states
        )
        self._lost_in_a_row = 0
        self.closing_s = _FITTING_S_A_PRODUCT * self._run.count * dtlu.spec.antenna.size

    def _probe(self) -> Probe:
        return Probe(dcc.probe_fields(self._run, self._run.probe))

    def begin(self) -> Step:
        return self._probe()

    def worked(self, outcome: Any) -> Step:
        if isinstance(outcome, Calibration):
            return outcome
        self._run.take_aim(outcome)
        return self._probe()

    def read(self, power_db: float) -> Step:
        self.readings += 1
        self._lost_in_a_row = 0
        return self._after(power_db)

    def _after(self, power_db: float | None) -> Step:
        run = self._run
        run.advance(power_db)
        if run.should_aim:
            return Work(run.evidence.aim)
        return self.conclude() if run.taken == run.count else self._probe()

    def lost(self) -> tuple[Step, bool]:
        """It can do with the next probe's. Before the first one, the rig may just be slow."""
        self._lost_in_a_row += 1
        if self._lost_in_a_row >= _MOST_LOST_IN_A_ROW:
            return self.conclude(), False
        return (self._after(None), False) if self.readings else (self._probe(), True)

    def conclude(self) -> Step:
        return Work(self._run.evidence.result)

    def outlasts_a_change(self) -> Probe:
        self._run.set_broken(self._dtlu.failed, self._dtlu.stuck_on)
        return self._probe()
