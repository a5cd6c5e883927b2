"""Element patterns: isotropic, cosine, or a table for all elements or for each."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from dtp.base.arrays import Complexes, Floats

ISOTROPIC, COSINE, SHARED, EMBEDDED = range(4)
Basis = Literal["spherical", "ludwig", "other"]
"""The basis of two polarisations: along theta and phi; Ludwig's third, along x and y; or any other
pair.
"""


class Element(NamedTuple):
    """An element pattern in the form that the kernels read."""

    kind: int
    cosine: float
    table: Complexes
    """Field by frequency, theta, phi, polarisation and element."""
    frequency_ratios: Floats
    """The table's frequencies over the centre frequency."""
    theta_rad: Floats
    phi_rad: Floats
    """Ascending over one whole turn, so the last repeats the first."""


class FarField(NamedTuple):
    """One element's field by frequency, theta, phi and polarisation. Axes as in `Element`."""

    field: Complexes
    frequency_ratios: Floats
    theta_rad: Floats
    phi_rad: Floats
    basis: Basis = "spherical"

    def size(self) -> "FarField":
        return self._replace(field=np.linalg.norm(self.field, axis=-1, keepdims=True))

    def at(self, theta: Floats, phi: Floats) -> Complexes:
        """Interpolate the field bilinearly; shape (frequencies, directions, polarisations)."""
        from scipy.interpolate import RegularGridInterpolator  # slow to import, seldom needed

        interpolate = RegularGridInterpolator(
            (self.theta_rad, self.phi_rad), np.moveaxis(self.field, 0, 2).astype(complex)
        )
        theta = np.clip(theta, self.theta_rad[0], self.theta_rad[-1])
        phi = np.minimum(self.phi_rad[0] + (phi - self.phi_rad[0]) % (2 * np.pi), self.phi_rad[-1])
        return np.moveaxis(interpolate(np.stack([theta, phi], axis=-1)), -2, 0)

    def sampled(self, theta_rad: Floats, phi_rad: Floats) -> Complexes:
        """Return the field on another grid."""
        if np.array_equal(theta_rad, self.theta_rad) and np.array_equal(phi_rad, self.phi_rad):
            return self.field
        return self.at(*np.meshgrid(theta_rad, phi_rad, indexing="ij"))

    def rotated(self, angle_deg: float) -> "FarField":
        """Return this element's pattern turned anticlockwise about boresight."""
        angle = np.radians(angle_deg)
        field = self.sampled(self.theta_rad, self.phi_rad - angle)
        if self.basis == "ludwig" and field.shape[-1] == 2:
            field = field @ np.array(
                [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            )
        return self._replace(field=field)

    def in_frame(self, frame: Floats) -> "FarField":
        """Return this pattern in other axes, which are the rows of `frame`.

        Two polarisations must be spherical.
        """
        count = int(np.clip(np.pi / np.diff(self.theta_rad).max() * 2, 90, 180)) // 2 * 2
        theta_rad = np.linspace(0, np.pi, count + 1)
        phi_rad = np.linspace(0, 2 * np.pi, 2 * count + 1)
        new = _unit_vectors(*np.meshgrid(theta_rad, phi_rad, indexing="ij")) @ frame
        x, y, z = np.moveaxis(new[0], -1, 0)
        theta, phi = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
        field = self.at(theta, phi)
        if field.shape[-1] == 2:
            field = np.einsum("ftpa,atpx,btpx->ftpb", field, _unit_vectors(theta, phi)[1:], new[1:])
        return self._replace(field=field, theta_rad=theta_rad, phi_rad=phi_rad)

    def referred_to(self, position: Floats) -> "FarField":
        """Move the phase reference from the origin to `position`, in wavelengths."""
        theta, phi = np.meshgrid(self.theta_rad, self.phi_rad, indexing="ij")
        x, y, z = position
        path = np.sin(theta) * (x * np.cos(phi) + y * np.sin(phi)) + z * np.cos(theta)
        shift = np.exp(-2j * np.pi * self.frequency_ratios[:, None, None] * path)
        return self._replace(field=self.field * shift[..., None])


def ludwig_parts(fields: Complexes, phi_rad: Floats) -> Complexes:
    """Convert from E-theta and E-phi to the parts along x and y, by Ludwig's third definition.

    `fields` has the shape (directions, 2). With -phi, it converts the other way.
    """
    cos, sin = np.cos(phi_rad), np.sin(phi_rad)
    first, second = fields.T
    return np.column_stack([first * cos - second * sin, first * sin + second * cos])


def _unit_vectors(theta: Floats, phi: Floats) -> Floats:
    """Return the unit vectors along r, theta and phi, with x, y and z last."""
    st = np.sin(theta)
    ct = np.cos(theta)
    sp = np.sin(phi)
    cp = np.cos(phi)
    return np.moveaxis(
        np.array([[st * cp, st * sp, ct], [ct * cp, ct * sp, -st], [-sp, cp, 0 * st]]), 1, -1
    )


def isotropic() -> Element:
    no_axis = np.zeros(1)
    return Element(ISOTROPIC, 0.0, np.zeros((1,) * 5, np.complex64), no_axis, no_axis, no_axis)


def cosine(exponent: float) -> Element:
    """Return the element whose field is cos(theta) ** exponent in front, and 0 behind."""
    return isotropic()._replace(kind=COSINE, cosine=float(exponent))


def shared(far_field: FarField) -> Element:
    """Return one pattern for all elements. Its phase is common to all, so only its size is kept."""
    return _tabulated(SHARED, far_field.size().field[..., None], far_field)


def embedded(far_fields: Iterator[FarField], count: int) -> Element:
    """Return one complex pattern for each element, on the grid of the first."""
    first = next(far_fields)
    table = np.empty((*first.field.shape, count), np.complex64)
    table[..., 0] = first.field
    for index, each in enumerate(far_fields, 1):
        table[..., index] = each.sampled(first.theta_rad, first.phi_rad)
    return _tabulated(EMBEDDED, table, first)


def patch(length: float, width: float) -> FarField:
    """Return the co-polar field of a rectangular patch (two slots over ground), resonant along x.

    The textbook cavity model, with sizes in wavelengths.
    """
    theta_rad, phi_rad = np.radians(np.arange(0, 181.0, 2)), np.radians(np.arange(0, 361.0, 2))
    theta, phi = np.meshgrid(theta_rad, phi_rad, indexing="ij")
    u, v = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)
    size = np.cos(np.pi * length * u) * np.sinc(width * v) * np.sqrt(np.maximum(1 - v**2, 0))
    field = (size * (theta <= np.pi / 2 + 1e-9)).astype(complex)
    return FarField(field[None, :, :, None], np.ones(1), theta_rad, phi_rad)


def _tabulated(kind: int, table: Complexes, axes: FarField) -> Element:
    unit_peak = np.ascontiguousarray(table / np.abs(table).max(), np.complex64)
    frequency_ratios, theta, phi = (np.array(axis, np.float64) for axis in axes[1:4])
    return Element(kind, 0.0, unit_peak, frequency_ratios, theta, phi)
