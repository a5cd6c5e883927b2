"""A calibration's probes, straight to the hardware with no broker."""

import logging
import math
import time
from collections.abc import Iterator

from dtp.bridge.devices import Beamformer, HardwareError, Receiver, as_power_db
from dtp.estimation.beacon.evidence import Probe
from dtp.programmer.words.dcc import Dcc, probe_fields
from dtp.search.online.beacon import BeaconRun

log = logging.getLogger(__name__)
_TRIES = 3
_MOST_LOST_IN_A_ROW = 4  # probes: then the hardware is taken to have gone


def read_probes(
    run: BeaconRun, beamformer: Beamformer, receiver: Receiver, settle_ms: float
) -> Iterator[tuple[Probe, float]]:
    """Each probe with its reading, once the run has taken it. NaN is a lost one."""
    dcc = Dcc()
    lost_in_a_row = 0
    while run.taken < run.count:
        probe = run.probe
        power_db = math.nan
        for attempt in range(1, _TRIES + 1):
            try:
                beamformer.apply(dcc.next_word(probe_fields(run, probe), None, 0.0))
                time.sleep(settle_ms / 1e3)
                power_db = as_power_db(receiver.read())
                break
            except HardwareError as error:
                if attempt == _TRIES and (not run.taken or lost_in_a_row >= _MOST_LOST_IN_A_ROW):
                    raise
                log.warning("probe %d: %s", run.taken, error)
        lost_in_a_row = lost_in_a_row + 1 if math.isnan(power_db) else 0
        run.advance(power_db)
        yield probe, power_db
