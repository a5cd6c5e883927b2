"""Dipoles over a ground plane, solved by nec2c. It shares nothing with dtp or its simulator.

They lie along y. A wavelength is a metre, and each port has a source behind 50 ohms.
`python -m tests.dipoles sim/examples` writes the demo's files.
"""

import re
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

HERTZ = 299_792_458
_SEGMENTS, _FEED = 5, 3
_OHMS = 50


class Dipoles:
    def __init__(self, positions, length=0.45, height=0.22, hertz=HERTZ):
        """The solution is the same at any `hertz`, which its files state."""
        self.hertz = hertz
        self.xy = np.asarray(positions)[:, :2]
        self.size = len(self.xy)
        self._half, self._height = length / 2, height

    def _solve(self, loads_ohms, cards):
        wires = [
            f"GW {k} {_SEGMENTS} {x:.6f} {y - self._half:.6f} {self._height} {x:.6f} "
            f"{y + self._half:.6f} {self._height} 0.004"
            for k, (x, y) in enumerate(self.xy, 1)
        ]
        loads = [
            f"LD 4 {k} {_FEED} {_FEED} {z.real:.7g} {z.imag:.7g}"
            for k, z in enumerate(np.array(loads_ohms, complex), 1)
        ]
        deck = [
            "CM array",
            "CE",
            *wires,
            "GE 1",
            "GN 1",
            *loads,
            "FR 0 1 0 0 299.792458 0",
            *cards,
            "EN",
        ]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in").write_text("\n".join(deck) + "\n")
            subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True, capture_output=True)
            return Path(folder, "out").read_text()

    def _one_by_one(self, request):
        return self._solve(
            [_OHMS] * self.size,
            [f"EX 0 {k + 1} {_FEED} 0 1 0\n{request}" for k in range(self.size)],
        )

    @cached_property
    def s(self):
        number = r"\s+(\S+E[-+]\d+)"
        rows = re.findall(
            rf"(?m)^\s*\d+\s+\d+(?:\s+-?\d+\.\d+){{4}}{number}{number}", self._one_by_one("XQ")
        )
        currents = (np.array(rows, float) @ (1, 1j)).reshape(self.size, self.size, _SEGMENTS)[
            :, :, _FEED - 1
        ]
        return np.eye(self.size) - 2 * _OHMS * currents.T

    def fields(self, drive, on, reflection, az_deg, el_deg=0.0):
        """The field's size in a whole solution, with this reflection at ports that are off."""
        az, el = np.broadcast_arrays(np.radians(az_deg), np.radians(el_deg))
        theta = np.degrees(np.arccos(np.cos(el) * np.cos(az))).ravel()
        phi = np.degrees(np.arctan2(np.sin(el), np.cos(el) * np.sin(az))).ravel()
        off_ohms = 1e10 if reflection == 1 else _OHMS * (1 + reflection) / (1 - reflection)
        cards = [
            f"EX 0 {k + 1} {_FEED} 0 {drive[k].real:.7f} {drive[k].imag:.7f}"
            for k in np.flatnonzero(on)
        ]
        cards += [f"RP 0 1 1 1000 {t:.5f} {p:.5f} 0 0" for t, p in zip(theta, phi, strict=True)]
        return np.linalg.norm(
            _far_fields(self._solve(np.where(on, _OHMS, off_ohms), cards)), axis=1
        )

    def write_touchstone(self, path, decimals=7):
        """Version 2, as a lower triangle."""
        head = (
            f"! {self.size} dipoles over a ground plane, solved by nec2c\n[Version] 2.0\n# Hz S RI "
            f"R 50\n[Number of Ports] {self.size}\n[Number of Frequencies] 1\n[Matrix Format] "
            f"Lower\n[Network Data]\n{self.hertz:.0f} "
        )
        even = (self.s + self.s.T) / 2
        rows = (
            " ".join(f"{x:.{decimals}f}" for x in row[: k + 1].copy().view(float))
            for k, row in enumerate(even)
        )
        Path(path).write_text(head + "\n".join(rows) + "\n[End]\n")

    def write_patterns(self, folder, theta_step_deg=0.5, phi_step_deg=90):
        """An .ffd file for each element, with the others matched. The default steps suit a line."""
        theta, phi = np.arange(0, 90.01, theta_step_deg), np.arange(0, 360.01, phi_step_deg)
        request = f"RP 0 {len(theta)} {len(phi)} 1000 0 0 {theta_step_deg} {phi_step_deg}"
        fields = (
            _far_fields(self._one_by_one(request))
            .reshape(self.size, len(phi), len(theta), 2)
            .swapaxes(1, 2)
        )
        sines, around = np.sin(np.radians(theta))[:, None], np.radians(phi)
        for k, ((x, y), field) in enumerate(zip(self.xy, fields, strict=True)):
            own = (
                field
                * np.exp(-2j * np.pi * sines * (x * np.cos(around) + y * np.sin(around)))[..., None]
            )
            head = f"0 90 {len(theta)}\n0 360 {len(phi)}\nFrequencies 1\nFrequency {self.hertz:.0f}"
            np.savetxt(
                Path(folder, f"element{k}.ffd"),
                own.reshape(-1, 2).copy().view(float),
                "%.5e",
                header=head,
                comments="",
            )

    def spec(self, folder, reflection, **steps):
        """The sections that describe it. Its files are written once."""
        folder = Path(folder)
        if not (folder / "array.ts").exists():
            self.write_patterns(folder, **steps)
            self.write_touchstone(folder / "array.ts")
        element = {"files": str(folder / "element*.ffd")}
        return {
            "array": {
                "positions": self.xy.tolist(),
                "frequency_hz": self.hertz,
                "element": element,
            },
            "hardware": {"coupling": str(folder / "array.ts"), "off_reflection": reflection},
        }


def _far_fields(text):
    """E-theta and E-phi, from the size and the phase of each that end a row."""
    size, angle = r"\s+(\d\.\d+E[-+]\d+)", r"\s+(-?\d+\.\d+)"
    rows = np.array(
        re.findall(rf"(?m)^\s*-?\d+\.\d\d\s+-?\d+\.\d\d\s.*?{size}{angle}{size}{angle}\s*$", text),
        float,
    )
    return rows[:, ::2] * np.exp(1j * np.radians(rows[:, 1::2]))


def write_demo_files(folder):
    Dipoles(line(64), hertz=3e9).write_touchstone(Path(folder, "dipoles64.ts"), decimals=5)
    Dipoles(line(1), hertz=3e9).write_patterns(folder, 3, 15)
    Path(folder, "element0.ffd").replace(Path(folder, "dipole.ffd"))


def line(count):
    return np.outer(np.arange(count) / 2 - (count - 1) / 4, (1, 0))


if __name__ == "__main__":
    write_demo_files(sys.argv[1])
