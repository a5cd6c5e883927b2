"""Calibrating: probes for a beacon, and then the fit."""

from collections.abc import Callable, Collection
from contextlib import suppress

from dtp.estimation.beacon.calibration import Calibration
from dtp.programmer.messages import Trigger
from dtp.programmer.procedures.steps import (
    HardwareChanged,
    OutOfTime,
    Probe,
    Procedure,
    Steps,
    Work,
)
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Dtlu
from dtp.search.online.beacon import BeaconRun

_MOST_LOST_IN_A_ROW = 12  # readings: then the rig is taken to have gone
_FITTING_S_A_PRODUCT = 6e-7  # of elements and readings
_MOST_PATIENCE_S = 5.0, 0.25  # as its deadline is hours

Broken = Callable[[], tuple[Collection[int], Collection[int]]]
"""Gives the elements that are now failed, and those that are stuck on."""


def probing(run: BeaconRun, broken: Broken = lambda: ((), ())) -> Steps[None]:
    """Take a run's readings. A lost one is left out; a lost first one is asked for again."""
    known = broken()
    lost_in_a_row = 0
    is_a_repeat = False
    while run.taken < run.count and lost_in_a_row < _MOST_LOST_IN_A_ROW:
        if broken() != known:
            run.set_broken(*(known := broken()))
        try:
            power_db = yield Probe(dcc.probe_fields(run, run.probe), is_a_repeat)
        except HardwareChanged:
            is_a_repeat = False
            continue
        lost_in_a_row = lost_in_a_row + 1 if power_db is None else 0
        if not (is_a_repeat := power_db is None and not run.taken):
            run.advance(power_db)
            if run.should_aim:
                run.take_aim((yield Work(run.evidence.aim)))


def calibrating(run: BeaconRun, broken: Broken = lambda: ((), ())) -> Steps[Calibration]:
    """Probe, and then fit a calibration.

    Raises `CalibrationError` on readings that hold no beacon.
    """
    with suppress(OutOfTime):
        yield from probing(run, broken)
    return (yield Work(run.evidence.result, is_closing=True))


def for_a_trigger(trigger: Trigger, dtlu: Dtlu, seed: int) -> Procedure:
    """Return a trigger's calibration procedure.

    Raises `InputError` if the array cannot be calibrated as it asks.
    """
    asked = trigger.calibrate
    assert asked

    def broken() -> tuple[Collection[int], Collection[int]]:
        return dtlu.failed, dtlu.stuck_on

    run = BeaconRun(
        dtlu.spec, trigger.scan, asked.readings, asked.range_m, *broken(), seed, asked.states
    )
    closing_s = _FITTING_S_A_PRODUCT * run.count * dtlu.spec.antenna.size
    return Procedure(calibrating(run, broken), closing_s, _MOST_PATIENCE_S)
