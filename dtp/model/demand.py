"""What is asked of the array: one type from spec to trigger."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from dtp.antenna.directions import Scan, Sector
from dtp.base.validation import Angle, Level, Model, Number

MAX_NOTCHES = 16


class PolarScan(Model):
    """A direction given as u = sin(theta) cos(phi), v = sin(theta) sin(phi)."""

    theta_deg: Angle
    phi_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0

    def to_scan(self) -> Scan:
        theta, phi = math.radians(self.theta_deg), math.radians(self.phi_deg)
        az = math.atan2(math.sin(theta) * math.cos(phi), math.cos(theta))
        el = math.asin(math.sin(theta) * math.sin(phi))
        return Scan(az_deg=round(math.degrees(az), 10), el_deg=round(math.degrees(el), 10))


def _from_either_convention(value: Any) -> Any:
    if value == {}:
        raise ValueError("give az_deg and el_deg, or theta_deg and phi_deg")
    if isinstance(value, dict) and ("theta_deg" in value or "phi_deg" in value):
        if "az_deg" in value or "el_deg" in value:
            raise ValueError("give az_deg and el_deg, or theta_deg and phi_deg, but not a mix")
        return PolarScan.model_validate(value).to_scan()
    return value


AnyScan = Annotated[
    Scan,
    BeforeValidator(_from_either_convention, json_schema_input_type=Scan | PolarScan),
    Field(json_schema_extra={"minProperties": 1}),
]


class Notch(Sector, defer_build=False):
    """A sector in which the pattern must stay low.

    `az_deg` and `el_deg` are its lowest and highest angles; with no `el_deg`, it lies at an
    elevation of 0. `depth_db` is the highest level allowed, relative to the beam; by default the
    spec's.

    >>> notch = dtp.Notch(az_deg=(30, 33), el_deg=(-2, 2), depth_db=-40)
    """

    depth_db: Level | None = Field(
        default=None,
        description="The highest level allowed, relative to the beam. Default: the spec's.",
    )


class UvNotch(Notch):
    """A notch that is a rectangle in (u, v), as the cells of a cover are."""

    is_uv: ClassVar[bool] = True

    @classmethod
    def over(cls, box: Sequence[float], depth_db: float | None = None) -> "UvNotch":
        """Make a notch over a `box`: the lowest and the highest u, and then v."""
        left, right, low, high = (math.degrees(math.asin(min(max(x, -1), 1))) for x in box)
        return cls(az_deg=(left, right), el_deg=(low, high), depth_db=depth_db)


def unless_given(description: str | None = None) -> Any:
    """Return a field that is not written while it is unset, so that older readers take the file."""
    return Field(default=None, exclude_if=lambda value: value is None, description=description)


Decibels = Annotated[Number, Field(ge=-300, le=300)]
GainLoss = Annotated[Number, Field(ge=0, le=300)]
FLOORS = ("max_gain_loss_db", "min_gain_dbi", "min_eirp_dbm")
"""The limits on gain that both a spec and a demand may give."""
OWN_LIMITS = (*FLOORS, "max_power_w")
"""The limits that spec and demand share, but for sidelobes. A word repeats them by these names."""
Watts = Annotated[Number, Field(ge=0, le=1e12)]


class Demand(Model, defer_build=False):
    """A scan direction, with the limits on the pattern elsewhere.

    It has a `scan` and up to 16 `notches`. These limits take the place of the spec's: `psll_db` for
    the sidelobes, relative to the beam; `max_gain_loss_db`, `min_gain_dbi`, `min_eirp_dbm` and
    `max_power_w`.

    >>> demand = dtp.Demand(scan=dtp.Scan(az_deg=10), notches=(dtp.Notch(az_deg=(30, 33)),))
    """

    scan: AnyScan = Scan()
    notches: Annotated[tuple[Notch, ...], Field(max_length=MAX_NOTCHES)] = ()
    psll_db: Level | None = Field(
        default=None, description="The highest sidelobe allowed. Default: the spec's."
    )
    max_gain_loss_db: GainLoss | None = unless_given(
        "Beside the filled array. Default: the spec's."
    )
    min_gain_dbi: Decibels | None = unless_given("Towards the scan. Default: the spec's.")
    min_eirp_dbm: Decibels | None = unless_given("Towards the scan. Default: the spec's.")
    max_power_w: Watts | None = unless_given("Drawn from the DC supply. Default: the spec's.")
