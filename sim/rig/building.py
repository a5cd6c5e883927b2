"""The simulated world's own data, made from an antenna's. Only numbers cross, and no physics."""

import numpy as np

from dtp.antenna import element
from dtp.antenna.feed import Feed
from dtp.antenna.geometry import Geometry
from dtp.antenna.states import States
from dtp.base.arrays import Complexes
from sim.world.circuit import Circuit, CouplingNetwork, Device
from sim.world.radiation import Aperture, PatternTable


def drawn_errors(
    rng: np.random.Generator, count: int, gain_db: float, phase_deg: float
) -> Complexes:
    gains_db, phases_deg = rng.normal(0, [[gain_db], [phase_deg]], (2, count))
    return 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))


def aperture_of(geometry: Geometry) -> Aperture:
    own = geometry.element
    if own.kind in (element.ISOTROPIC, element.COSINE):
        return Aperture(geometry.centred, own.cosine or None)
    return Aperture(
        geometry.centred, PatternTable(own.table, own.frequency_ratios, own.theta_rad, own.phi_rad)
    )


def _device(states: States | None, ideal: Complexes, errors: Complexes | float = 1.0) -> Device:
    """Build a device. A code that was not measured gives what it ideally would."""
    if states is None:
        return Device((ideal * errors)[None, None], np.ones(1))
    values = np.tile(ideal, (*states.values.shape[:2], 1))
    values[:, :, states.codes] = states.values
    return Device(values * errors, states.frequency_ratios)


def circuit_of(
    feed: Feed, responses: Complexes, leakage: float, state_errors: Complexes
) -> Circuit:
    """Build the world's circuit for a feed. `state_errors` has one for each phase code."""
    hardware = feed.hardware
    shifter = attenuator = network = None
    if feed.phase_bits:
        turns = np.arange(1 << feed.phase_bits) / (1 << feed.phase_bits)
        shifter = _device(hardware.phase_states, np.exp(2j * np.pi * turns), state_errors)
    if feed.gain_bits:
        losses_db = np.arange(1 << feed.gain_bits) * feed.control.gain_step_db
        attenuator = _device(hardware.gain_states, 10 ** (-losses_db / 20) + 0j)
    if coupling := hardware.coupling:
        network = CouplingNetwork(
            coupling.matrices, coupling.frequency_ratios, coupling.off_reflection, coupling.isolated
        )
    return Circuit(responses, leakage, hardware.delays, shifter, attenuator, network)
