"""What is known of the hardware, and which of it the rig has yet to be told."""

from collections.abc import Collection

from dtp.antenna.hardware import CalibrationMessage
from dtp.programmer.control.actions import Action, Note, Publish
from dtp.programmer.messages import ControlWord, Faults
from dtp.programmer.procedures.tracking import Tracking
from dtp.programmer.words.dcc import Dcc
from dtp.programmer.words.dtlu import Dtlu


class Known:
    """The faults and the calibration in force.

    Each change returns whether it changed anything. One that raises `InputError` has not.
    """

    def __init__(self, dtlu: Dtlu, dcc: Dcc, tracking: Tracking, is_linked: bool) -> None:
        self._dtlu = dtlu
        self._dcc = dcc
        self._tracking = tracking
        self._is_linked = is_linked
        self._untold: Faults | None = None
        """What a calibration found broken, until the broker has a list that says so."""
        self._calibrated_after_seq = 0
        self.calibrations = 0

    @property
    def faults(self) -> Faults:
        return Faults(failed=self._dtlu.failed, stuck_on=self._dtlu.stuck_on)

    @property
    def calibration(self) -> CalibrationMessage | None:
        return self._dtlu.calibration

    def set_faults(
        self, failed: Collection[int], stuck_on: Collection[int]
    ) -> tuple[bool, list[Action]]:
        """Put a rig's list of faults in force, and return whether anything changed, with the
        actions.

        A rig's list cannot have taken in what it was never told, so that is added and told.
        """
        before = self.faults
        self._dtlu.set_failed(failed, stuck_on)
        actions = self._add(self._untold) if self._untold else []
        if has_changed := self.faults != before:
            self._tracking.hardware_changed()
        return has_changed, actions

    def _add(self, found: Faults) -> list[Action]:
        dtlu = self._dtlu
        failed = {*dtlu.failed, *found.failed}
        if not dtlu.set_failed(failed, {*dtlu.stuck_on, *found.stuck_on} - failed):
            self._untold = None
            return []
        self._untold = found if self._is_linked else None
        return [Publish(self.faults, retain=True), Note("fault", self.faults.to_json())]

    def set_calibration(
        self, calibration: CalibrationMessage | None, error_variance: float = 0.0
    ) -> bool:
        if not self._dtlu.set_calibration(calibration):
            return False
        self.calibrations += 1
        self._calibrated_after_seq = self._dcc.seq
        self._tracking.hardware_changed(max(error_variance, self._dtlu.spec.antenna.feed.variance))
        return True

    def learn(
        self, calibration: CalibrationMessage, found: Faults, error_variance: float
    ) -> list[Action]:
        """Put what a beacon showed in force, and tell the rig."""
        self.set_calibration(calibration, error_variance)
        earlier, known = self._untold, self.faults
        untold = earlier or Faults(failed=())
        found = Faults(  # what the rig has listed is the rig's to take back
            failed=(*untold.failed, *set(found.failed) - set(known.failed)),
            stuck_on=(*untold.stuck_on, *set(found.stuck_on) - set(known.stuck_on)),
        )
        actions: list[Action] = [
            Publish(calibration, retain=True),
            Note("calibration", calibration),
        ]
        actions += self._add(found)
        self._untold = self._untold or earlier
        return actions

    def told(self, faults: Faults) -> None:
        if faults == self.faults:
            self._untold = None

    def is_outdated(self, message: ControlWord | Faults | CalibrationMessage) -> bool:
        """Return whether a message is outdated.

        A word is, if it was made for other faults or an earlier calibration.
        """
        if not isinstance(message, ControlWord):
            return message not in (self.faults, self.calibration)
        is_earlier = message.boot == self._dcc.boot and message.seq <= self._calibrated_after_seq
        return is_earlier or self._dtlu.breaks_the_hardware(message)
