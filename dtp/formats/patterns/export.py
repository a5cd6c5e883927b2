"""An array's pattern for other tools: CSV, MATLAB's custom element, and HFSS's `.ffd`."""

import logging
import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dtp.antenna.directions import Scan, direction_rows
from dtp.antenna.element import FarField, ludwig_parts
from dtp.antenna.feed import Excitation
from dtp.antenna.geometry import SUM
from dtp.antenna.kernels import fields as field_kernels
from dtp.antenna.states import bracket
from dtp.base.arrays import Complexes, Floats
from dtp.base.errors import InputError
from dtp.base.writing import replacing
from dtp.formats.patterns.grid import MOST_ROWS
from dtp.model.spec import Spec

log = logging.getLogger(__name__)
SUFFIXES = (".csv", ".mat", ".ffd")
_STEPS_DEG = (1.0, 0.5, 0.25)
_SAMPLES_A_LOBE = 4
_FLOOR = 1e-20
_VOLTS_SQUARED_A_WATT = 376.730 / (2 * math.pi)  # |rE|² of an isotropic radiator, in peak volts


class FarPattern:
    """One channel of a setting, with its phases as they are, at `frequency_ratio` times its
    frequency.

    Levels count against the sum beam, which squints at another frequency.
    """

    def __init__(
        self,
        spec: Spec,
        excitation: Excitation,
        scan: Scan,
        channel: int = SUM,
        frequency_ratio: float = 1.0,
    ) -> None:
        antenna = spec.antenna
        self._geometry = antenna.geometry
        self._origin = spec.origin
        self._frequency_ratio = frequency_ratio
        own, total = (antenna.view(excitation, each, frequency_ratio) for each in (channel, SUM))
        self._field = self._geometry.field(own.weights, gridded=False)
        beam = self._geometry.field(total.weights, gridded=False)
        self._beam_power = max(
            float(
                field_kernels.powers(
                    beam, direction_rows(*scan.squinted(frequency_ratio), frequency_ratio)
                )[0]
            ),
            _FLOOR,
        )
        peak_dbi = antenna.rating.peak_gain_dbi
        self.beam_dbi = (
            None
            if peak_dbi is None
            else peak_dbi + 10 * math.log10(self._beam_power / max(own.noise_power, _FLOOR))
        )

    def usual_step_deg(self) -> float:
        wanted_deg = (
            np.degrees(self._geometry.lobes.min()) / self._frequency_ratio / _SAMPLES_A_LOBE
        )
        return next((step for step in _STEPS_DEG if step <= wanted_deg), _STEPS_DEG[-1])

    @cached_property
    def _shared(self) -> FarField | None:
        """The element's whole pattern, if the geometry keeps only its size."""
        if not self._origin.read_element:
            return None
        whole = self._origin.read_element()
        low, high, fraction = bracket(
            self._geometry.element.frequency_ratios, self._frequency_ratio
        )
        nearest = min(high if fraction > 0.5 else low, len(whole.field) - 1)
        return whole._replace(field=whole.field[nearest : nearest + 1])

    @property
    def has_known_polarisation(self) -> bool:
        """Whether the directions of the element's two polarisations are known."""
        return (self._shared or self._origin).basis != "other"

    def fields(self, theta_rad: Floats, phi_rad: Floats) -> Complexes:
        """Return the field over the beam's, by direction and Ludwig-3 part.

        A scalar pattern lies along x.
        """
        sine = np.sin(theta_rad)
        u, v, w = sine * np.cos(phi_rad), sine * np.sin(phi_rad), np.cos(theta_rad)
        rows = np.stack(np.broadcast_arrays(u, v, w, self._frequency_ratio), axis=-1)
        parts = field_kernels.components(self._field, rows, self._geometry.components)
        fields = (parts[0::2] + 1j * parts[1::2]).T / np.sqrt(self._beam_power)
        if self._shared:
            own = self._shared.at(theta_rad, phi_rad)[0]
            sizes = np.linalg.norm(own, axis=1, keepdims=True)
            fields = fields * np.where(sizes > 0, own / (sizes + 1e-300), np.eye(own.shape[1])[0])
        if fields.shape[1] == 1:
            return np.column_stack([fields, 0 * fields])
        is_spherical = (self._shared or self._origin).basis == "spherical"
        # The kernels take phi from u and v, which are both 0 at the poles.
        own_phi = phi_rad if self._shared else np.arctan2(v, u)
        return ludwig_parts(fields, own_phi) if is_spherical else fields

    def by_angles(self, az_deg: Floats, el_deg: Floats) -> tuple[Floats, Floats]:
        """Return levels in dB and the co-polar part's phases in degrees, by elevation and azimuth.

        That is the part which has the polarisation of the pattern's peak.
        """
        az, el = np.meshgrid(np.radians(az_deg), np.radians(el_deg))
        u, v, w = (
            x.ravel() for x in (np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az))
        )
        fields = self.fields(np.arccos(w.clip(-1, 1)), np.arctan2(v, u))
        powers = (np.abs(fields) ** 2).sum(axis=1)
        peak = fields[np.where(w >= 0, powers, 0).argmax()]
        co_polar = fields @ (peak.conj() * peak[np.abs(peak).argmax()])
        levels_db = 10 * np.log10(np.maximum(powers, _FLOOR))
        return levels_db.reshape(az.shape), np.angle(co_polar, deg=True).reshape(az.shape)


def _angles(first: float, last: float, step_deg: float) -> Floats:
    return np.linspace(first, last, round((last - first) / step_deg) + 1)


def write_pattern(
    path: Path, pattern: FarPattern, step_deg: float, frequency_hz: float | None
) -> int:
    """Write the pattern in the format that the suffix names. Returns the count of directions."""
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
    if suffix == ".ffd" and not pattern.has_known_polarisation:
        log.warning(
            "%s: its levels hold, but not its polarisation: the element's file gives neither "
            "E-theta and E-phi nor Ludwig-3 parts in the array's axes",
            path,
        )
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
    """Return E-theta and E-phi, real and imaginary, phi fastest.

    They are rE in volts for 1 W if the gain is known, as HFSS takes them, or else 1 at the beam.
    """
    theta, phi = (
        each.ravel()
        for each in np.meshgrid(np.radians(theta_deg), np.radians(phi_deg), indexing="ij")
    )
    fields = ludwig_parts(pattern.fields(theta, phi), -phi)
    if pattern.beam_dbi is not None:
        fields *= math.sqrt(_VOLTS_SQUARED_A_WATT * 10 ** (pattern.beam_dbi / 10))
    return np.ascontiguousarray(fields, complex).view(float)
