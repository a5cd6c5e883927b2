"""One built array and its receiver, by direct sums that share no code with dtp."""

import json

import numpy as np

import dtp
from dtp.search.methods import Auto
from lookup_tables import build_table
from tests.reference import unit


def table_of(folder, shape, **sections):
    """`shape` may be a whole spec."""
    content = {"array": {"shape": shape} | sections.pop("array", {}), "table": {}} | sections
    spec = shape if isinstance(shape, dtp.Spec) else dtp.load_spec(content, folder)
    return build_table(spec, folder / "t.dtp", algorithm=Auto(generations=8), workers=1)


def toml_of(sections):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(each)}" for key, each in value.items()) + "}"
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else json.dumps(value)

    return "".join(f"{name} = {text(section)}\n" for name, section in sections.items())


class Unit:
    def __init__(self, spec, gain_db=0.0, phase_deg=0.0, dead=(), stuck=(), seed=0):
        self.rng, self.positions = np.random.default_rng(seed), spec.antenna.positions
        errors = self.rng.normal(0, [[gain_db], [phase_deg]], (2, len(self.positions)))
        self.responses = 10 ** (errors[0] / 20) * np.exp(1j * np.radians(errors[1]))
        self.dead, self.stuck = list(dead), list(stuck)
        self.phase_states = None
        self.gain_states = 10 ** (-0.5 * np.arange(256) / 20)

    def waves(self, az_deg, el_deg=0.0, frequency_ratio=1.0):
        return np.exp(2j * np.pi * frequency_ratio * unit(az_deg, el_deg) @ self.positions.T)

    def weights(self, word, frequency_ratio=1.0):
        on = word.on.copy()
        on[self.stuck], on[self.dead] = True, False
        phasors = self.waves(word.scan.az_deg, word.scan.el_deg, frequency_ratio).conj()
        if word.phases:
            codes = np.frombuffer(bytes.fromhex(word.phases), np.uint8)
            phasors = np.exp(2j * np.pi * codes / 2**word.phase_bits)
            phasors = phasors if self.phase_states is None else self.phase_states[codes]
        if word.gains:
            phasors = phasors * self.gain_states[np.frombuffer(bytes.fromhex(word.gains), np.uint8)]
        return on * phasors * self.responses

    def loss_db(self, word, *bearings):
        """To sources 30 dB over one element's noise."""
        weights = self.weights(word)
        jamming = sum(1000 * abs(self.waves(*np.atleast_1d(b)) @ weights) ** 2 for b in bearings)
        return 10 * np.log10(1 + jamming / np.sum(np.abs(weights) ** 2))

    def read(self, word, *bearings):
        noise_db = 10 * np.log10(np.sum(np.abs(self.weights(word)) ** 2) + 1e-9)
        return noise_db + self.loss_db(word, *bearings) + self.rng.normal(0, 0.2)

    def level_db(self, word, az_deg, signs=1, frequency_ratio=1.0):
        """The highest over a range of azimuths, relative to the sum beam."""
        weights = self.weights(word, frequency_ratio)
        fields = self.waves(np.linspace(*az_deg, 400), 0.0, frequency_ratio) @ (signs * weights)
        beam = self.waves(word.scan.az_deg, word.scan.el_deg, frequency_ratio) @ weights
        return 20 * np.log10(np.abs(fields).max() / abs(beam))

    def left(self, gain_db, phase_deg):
        """What a calibration leaves, RMS, in dB and degrees."""
        found = 10 ** (np.asarray(gain_db) / 20) * np.exp(1j * np.radians(phase_deg))
        ratios = np.delete(self.responses / found, self.dead + self.stuck)
        ratios /= ratios.mean()
        return np.std(20 * np.log10(np.abs(ratios))), np.std(np.angle(ratios, deg=True))
