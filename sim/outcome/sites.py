"""Whether the simulated array ever lit a keep-out, however briefly."""

import numpy as np

from dtp.model.gain import Beam, Gain
from dtp.model.spec import Spec
from dtp.programmer.messages import ControlWord
from sim.rig.manifold import Manifold
from sim.scenario.timeline import Change


def margins_db(spec: Spec, manifold: Manifold, word: ControlWord, failures: Change) -> list[float]:
    """How far under its limit each site lies, with the world's own weights. Negative is lit."""
    sites = spec.accept.keep_out
    excited = manifold.excited(word, failures.failed)
    if word.is_for_calibrating or not excited.setting.closed.any():
        return [np.inf] * len(sites)
    pattern = manifold.measures_of(excited, word.scan, word.frequency_hz, gridded=False)
    beam = Beam(pattern.beam_power, excited.noise_power)
    eirp_dbm = Gain.of(beam, beam, spec.antenna.rating).eirp_dbm or 0.0
    # A blanked array has no beam, so only a limit in dBm binds the elements that are stuck on.
    return [
        site.max_eirp_dbm - eirp_dbm - pattern.sector_db(site)
        if site.max_eirp_dbm is not None
        else np.inf
        if word.blanked
        else (site.depth_db or spec.accept.notch_db) - pattern.sector_db(site)
        for site in sites
    ]
