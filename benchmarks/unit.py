"""One built array and its receiver, by direct sums that share no code with dtp."""

from collections.abc import Sequence

import numpy as np

import dtp
from benchmarks.common import built_errors, unit_vectors


class Unit:
    def __init__(self, spec: dtp.Spec, gain_db: float, phase_deg: float, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 77])
        self.positions = spec.antenna.positions
        self.responses = built_errors(self.rng, len(self.positions), gain_db, phase_deg)
        self.gain_step_db = spec.antenna.feed.control.gain_step_db
        self.dead: list[int] = []
        self.stuck: list[int] = []

    def break_elements(self, dead: int, stuck: int = 0) -> None:
        chosen = self.rng.choice(len(self.positions), dead + stuck, replace=False).tolist()
        self.dead, self.stuck = sorted(chosen[:dead]), sorted(chosen[dead:])

    def waves(self, az_deg: object, el_deg: object = 0.0) -> np.ndarray:
        return np.exp(2j * np.pi * unit_vectors(az_deg, el_deg) @ self.positions.T)

    def weights(self, word: dtp.ControlWord) -> np.ndarray:
        on = word.on.copy()
        on[self.stuck], on[self.dead] = True, False
        phasors = self.waves(word.scan.az_deg, word.scan.el_deg).conj()
        if word.phases and word.phase_bits:
            codes = np.frombuffer(bytes.fromhex(word.phases), np.uint8)
            phasors = np.exp(2j * np.pi * codes / 2**word.phase_bits)
        if word.gains:
            steps = np.frombuffer(bytes.fromhex(word.gains), np.uint8)
            phasors = phasors * 10 ** (-self.gain_step_db * steps / 20)
        return on * phasors * self.responses

    def loss_db(self, weights: np.ndarray, bearings: Sequence[Sequence[float]]) -> float:
        """To sources 30 dB over one element's noise."""
        jamming = sum(1000 * abs(self.waves(*bearing) @ weights) ** 2 for bearing in bearings)
        return float(10 * np.log10(1 + jamming / np.sum(np.abs(weights) ** 2)))

    def read(self, weights: np.ndarray, bearings: Sequence[Sequence[float]]) -> float:
        """Good to 0.2 dB."""
        noise_db = 10 * np.log10(np.sum(np.abs(weights) ** 2) + 1e-9)
        return float(noise_db + self.loss_db(weights, bearings) + self.rng.normal(0, 0.2))

    def level_db(self, word: dtp.ControlWord, notch: dtp.Notch, signs: object = 1) -> float:
        """A notch's highest level, in the channel that has these signs."""
        weights = self.weights(word)
        az_deg = np.linspace(*notch.az_deg, 41 if notch.el_deg else 301)
        el_deg = np.linspace(*notch.el_deg, 41)[:, None] if notch.el_deg else 0.0
        beam = abs(self.waves(word.scan.az_deg, word.scan.el_deg) @ weights)
        return float(
            20 * np.log10(np.abs(self.waves(az_deg, el_deg) @ (signs * weights)).max() / beam)
        )
