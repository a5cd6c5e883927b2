"""An array's pattern for other tools: CSV, MATLAB's custom element, and HFSS's `.ffd`."""

import math
from pathlib import Path

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan, directions
from dtp.antenna.feed import Excitation
from dtp.antenna.geometry import SUM
from dtp.antenna.kernels import fields as field_kernels
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.writing import replacing
from dtp.formats.patterns.grid import MOST_ROWS

SUFFIXES = (".csv", ".mat", ".ffd")
_STEPS_DEG = (1.0, 0.5, 0.25)
_SAMPLES_A_LOBE = 4
_FLOOR = 1e-20


class FarPattern:
    """One channel of a setting, with its phases as they are, at `scale` times its frequency.

    Levels count against the sum beam, which squints at another frequency.
    """

    def __init__(
        self,
        antenna: Antenna,
        excitation: Excitation,
        scan: Scan,
        channel: int = SUM,
        scale: float = 1.0,
    ) -> None:
        self._geometry = antenna.geometry
        self._scale = scale
        own, total = (antenna.view(excitation, each, scale) for each in (channel, SUM))
        self._field = self._geometry.field(own.weights, gridded=False)
        beam = self._geometry.field(total.weights, gridded=False)
        self._beam_power = max(
            float(field_kernels.powers(beam, directions(*scan.squinted(scale), scale))[0]), _FLOOR
        )
        peak_dbi = antenna.rating.peak_gain_dbi
        self.beam_dbi = (
            None
            if peak_dbi is None
            else peak_dbi + 10 * math.log10(self._beam_power / max(own.noise_power, _FLOOR))
        )

    def usual_step_deg(self) -> float:
        wanted_deg = np.degrees(self._geometry.lobes.min()) / self._scale / _SAMPLES_A_LOBE
        return next((step for step in _STEPS_DEG if step <= wanted_deg), _STEPS_DEG[-1])

    def fields(self, u: Floats, v: Floats, w: Floats) -> Complexes:
        """By direction and polarisation, over the beam's."""
        towards = np.stack(np.broadcast_arrays(u, v, w, self._scale), axis=-1).reshape(-1, 4)
        parts = field_kernels.components(self._field, towards, self._geometry.components)
        return (parts[0::2] + 1j * parts[1::2]).T / np.sqrt(self._beam_power)

    def by_angles(self, az_deg: Floats, el_deg: Floats) -> tuple[Floats, Floats]:
        """Levels in dB and phases in degrees, by elevation and azimuth."""
        az, el = np.meshgrid(np.radians(az_deg), np.radians(el_deg))
        fields = self.fields(np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az))
        powers = np.abs(fields) ** 2
        stronger = fields[:, powers.sum(axis=0).argmax()]
        levels_db = 10 * np.log10(np.maximum(powers.sum(axis=1), _FLOOR))
        return levels_db.reshape(az.shape), np.angle(stronger, deg=True).reshape(az.shape)


def _angles(first: float, last: float, step_deg: float) -> Floats:
    return np.linspace(first, last, round((last - first) / step_deg) + 1)


def write_pattern(
    path: Path, pattern: FarPattern, step_deg: float, frequency_hz: float | None
) -> int:
    """In the format that the suffix names. Returns the count of directions."""
    suffix = path.suffix.lower()
    across_deg = 180 if suffix in (".mat", ".ffd") else 90
    if (
        not 0 < step_deg <= 45
        or (count := round(2 * across_deg / step_deg + 1) * round(180 / step_deg + 1)) > MOST_ROWS
    ):
        raise InputError(
            f"--step-deg: should be at most 45, and give at most {MOST_ROWS:,} directions"
        )
    az_deg, el_deg = _angles(-across_deg, across_deg, step_deg), _angles(-90, 90, step_deg)
    with replacing(path) as draft, draft.open("wb") as file:
        if suffix == ".ffd":
            head = f"0 180 {len(el_deg)}\n0 360 {len(az_deg)}" + (
                f"\nFrequencies 1\nFrequency {frequency_hz:.15g}" if frequency_hz else ""
            )
            np.savetxt(
                file,
                _spherical_parts(pattern, el_deg + 90, az_deg + 180),
                "%.6e",
                header=head,
                comments="",
            )
            return count
        levels_db, phases_deg = pattern.by_angles(az_deg, el_deg)
        if suffix == ".mat":
            from scipy.io import savemat  # slow to import

            variables = {
                "AzimuthAngles": az_deg,
                "ElevationAngles": el_deg,
                "MagnitudePattern": levels_db + (pattern.beam_dbi or 0.0),
                "PhasePattern": phases_deg,
            }
            savemat(file, variables, do_compression=True)  # type: ignore[arg-type]
            return count
        columns = dict(zip(("az_deg", "el_deg"), np.meshgrid(az_deg, el_deg), strict=True)) | {
            "level_db": levels_db
        }
        if pattern.beam_dbi is not None:
            columns["gain_dbi"] = levels_db + pattern.beam_dbi
        rows = np.column_stack([each.ravel() for each in columns.values()]).round(4) + 0.0
        np.savetxt(file, rows, "%.8g", ",", header=",".join(columns), comments="")
    return count


def _spherical_parts(pattern: FarPattern, theta_deg: Floats, phi_deg: Floats) -> Floats:
    """E-theta and E-phi, real and imaginary, phi fastest. A scalar field is polarised along x."""
    theta, phi = (
        each.ravel()
        for each in np.meshgrid(np.radians(theta_deg), np.radians(phi_deg), indexing="ij")
    )
    fields = pattern.fields(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta))
    if fields.shape[1] == 1:
        fields = fields * np.column_stack([np.cos(phi), -np.sin(phi)])
    return np.ascontiguousarray(fields, complex).view(float)
