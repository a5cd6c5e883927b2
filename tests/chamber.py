"""An array in the simulator's world whose elements each have a pattern that dtp is not told of."""

import csv

import numpy as np

import dtp
from dtp.base.work_budget import WorkBudget
from dtp.commands.calibration_plans import Asked, recorded_runs, write_probes
from dtp.estimation.beacon.bearings import from_bearings
from sim.world.radiation import Aperture, PatternTable, unit_vectors


class Chamber:
    """Each pattern ripples about 0 dB and 0° by so much, RMS, with a few periods across ±90°."""

    def __init__(self, spec, ripple_db, ripple_deg, seed=0, dead=(), stuck=(), periods=1.0):
        self.spec, self.dead, self.stuck = spec, list(dead), list(stuck)
        self.rng = rng = np.random.default_rng(seed)
        size = spec.antenna.size
        theta, phi = np.radians(np.arange(0, 91.0, 2)), np.radians(np.arange(0, 361.0, 5))
        uv = np.sin(theta)[:, None, None] * np.column_stack([np.cos(phi), np.sin(phi)])

        def ripple():
            waves = np.einsum("tpa,awk->tpwk", uv, rng.normal(0, np.pi * periods, (2, 6, size)))
            return np.cos(waves + rng.uniform(0, 2 * np.pi, (6, size))).sum(axis=2) / 3**0.5

        patterns = 10 ** (ripple_db * ripple() / 20) * np.exp(
            1j * np.radians(ripple_deg) * ripple()
        )
        table = PatternTable(
            patterns[None, :, :, None].astype(np.complex64), np.ones(1), theta, phi
        )
        self.aperture = Aperture(spec.antenna.positions, table)
        self.responses = 10 ** (rng.normal(0, 1, size) / 20) * np.exp(2j * np.pi * rng.random(size))
        if not spec.antenna.phase_bits:  # then nothing could undo large phases
            self.responses = np.abs(self.responses) * np.exp(1j * rng.normal(0, 0.1, size))

    def waves(self, az_deg, el_deg=0.0):
        return self.aperture.plane_waves(unit_vectors(az_deg, el_deg), 1.0)[:, 0] * self.responses

    def drive(self, mask, phases, az_deg, el_deg):
        on = np.unpackbits(np.frombuffer(bytes.fromhex(mask), np.uint8))[: len(self.responses)]
        on[self.stuck], on[self.dead] = 1, 0
        if not phases:
            return on * np.exp(
                -2j * np.pi * self.aperture.positions @ unit_vectors(az_deg, el_deg)[0]
            )
        codes = np.frombuffer(bytes.fromhex(phases), np.uint8)
        return on * np.exp(2j * np.pi * codes / 2**self.spec.antenna.phase_bits)

    def read_plan(self, plan, readings, is_kept=lambda row: True):
        """Each bearing has a level of its own, and a reading has an error of 0.1 dB."""
        levels_db, lines = {}, ["probe,power_db"]
        for row in csv.DictReader(plan.read_text().splitlines()):
            beacon = float(row["beacon_az_deg"]), float(row["beacon_el_deg"])
            level_db = levels_db.setdefault(beacon, self.rng.uniform(-70, -50))
            scan = float(row["az_deg"]), float(row["el_deg"])
            drive = self.drive(row["mask"][2:], row.get("phases", "")[2:], *scan)
            power = abs(self.waves(*beacon)[0] @ drive) ** 2 + 1e-3 * np.count_nonzero(drive)
            power_db = level_db + 10 * np.log10(power) + self.rng.normal(0, 0.1)
            lines.append(f"{row['probe']},{power_db if is_kept(row) else 'NaN'}")
        readings.write_text("\n".join(lines))

    def calibrate(
        self, folder, az_deg, el_deg=(), count=None, is_kept=lambda row: True, states=False
    ):
        asked = Asked(self.spec, az_deg, el_deg, None, count, states, 0)
        plan, readings = folder / "plan.csv", folder / "readings.csv"
        write_probes(asked, plan)
        self.read_plan(plan, readings, is_kept)
        runs = recorded_runs(asked._replace(az_deg=(), el_deg=()), plan, readings, ())
        return from_bearings([run.evidence for run in runs], WorkBudget(), lambda fraction: None)

    def errors(self, found, az_deg, el_deg=0.0):
        """What a calibration really leaves in these directions: RMS, in dB and degrees."""
        ideal = np.exp(2j * np.pi * unit_vectors(az_deg, el_deg) @ self.aperture.positions.T)
        stated = 10 ** (found.gain_db / 20) * np.exp(1j * np.radians(found.phase_deg))
        ratios = np.delete(self.waves(az_deg, el_deg) / ideal / stated, self.dead, axis=1)
        logs = np.log(ratios / ratios.mean(axis=1, keepdims=True))
        nepers, radians = (np.var(part, axis=1).mean() ** 0.5 for part in (logs.real, logs.imag))
        return 20 / np.log(10) * nepers, np.degrees(radians)

    def holds(self, word):
        """Whether its notch is as deep as asked, in this world."""
        notch, scan = word.notches[0], word.scan
        drive = self.drive(word.mask, word.phases, scan.az_deg, scan.el_deg)
        az_deg, el_deg = np.meshgrid(
            np.linspace(*notch.az_deg, 40), np.linspace(*notch.elevations_deg, 5)
        )
        highest = np.abs(self.waves(az_deg, el_deg) @ drive).max()
        beam = abs(self.waves(scan.az_deg, scan.el_deg)[0] @ drive)
        return 20 * np.log10(highest / beam) <= notch.depth_db

    def notches_held(self, programmer, span_deg, depths_db, count):
        """For each notch within the span that dtp calls acceptable, whether it holds."""
        held = []
        for _ in range(count):
            scan, notch = 0.0, 0.0
            while abs(scan - notch) < 12:
                scan, notch = self.rng.uniform(1 - span_deg, span_deg - 1, 2).tolist()
            asked = {"az_deg": [notch - 0.5, notch + 0.5], "depth_db": self.rng.uniform(*depths_db)}
            word = programmer.answer(
                {"scan": {"az_deg": scan}, "notches": [asked], "deadline_ms": 200}
            )
            held += [self.holds(word)] * word.acceptable
        return held


def as_calibrated(sections, found):
    """The spec's sections with a calibration and the errors that it states."""
    responses = {"gain_db": found.gain_db.tolist(), "phase_deg": found.phase_deg.tolist()}
    errors = {name: getattr(found, name) for name in ("amplitude_error_db", "phase_error_deg")}
    return dtp.load_spec(sections | {"hardware": {"calibration": responses, **errors}})
