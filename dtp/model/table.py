"""A look-up table in memory: a spec and its entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.directions import Scan
from dtp.antenna.feed import Codes
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats, Ints, unpack_mask
from dtp.model.demand import Demand, Notch
from dtp.model.gain import Beam, Gain
from dtp.model.goal import Goal
from dtp.model.proofs import IMPOSSIBLE
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict


class Entry(NamedTuple):
    """One stored set. The notch's edges and level are None for an entry with no notch."""

    number: int
    scan_az_deg: float
    scan_el_deg: float
    notch_az_low_deg: float | None
    notch_az_high_deg: float | None
    notch_el_low_deg: float | None
    notch_el_high_deg: float | None
    active: int
    psll_db: float
    notch_db: float | None
    hpbw_deg: float
    acceptable: bool
    reason: str | None
    mask: bytes
    """Element 0 is the top bit of the first byte."""
    confidence: float | None = None
    """With errors in the hardware: the chance that a unit meets the limits."""
    trim: bytes | None = None
    """With phase trim: a signed byte for each element, its code less its steering code."""
    attenuation: bytes | None = None
    """With gain codes: a byte for each element, its steps down from the highest gain."""

    @classmethod
    def measured(cls, number: int, demand: Demand, verdict: Verdict, reason: str | None) -> "Entry":
        notch = demand.notches[0] if demand.notches else None
        left, right = notch.az_deg if notch else (None, None)
        low, high = notch.el_deg if notch and notch.el_deg else (None, None)
        return cls(
            number,
            demand.scan.az_deg,
            demand.scan.el_deg,
            left,
            right,
            low,
            high,
            int(verdict.on.sum()),
            verdict.psll_db,
            verdict.notch_db[0] if notch else None,
            verdict.hpbw_deg,
            verdict.acceptable,
            reason,
            np.packbits(verdict.on).tobytes(),
            verdict.confidence,
            *(None if each is None else each.astype(np.uint8).tobytes() for each in verdict.codes),
        )

    @property
    def codes(self) -> Codes:
        trim = np.frombuffer(self.trim or b"", np.int8).astype(np.int64)
        attenuation = np.frombuffer(self.attenuation or b"", np.uint8).astype(np.int64)
        return Codes(trim if trim.any() else None, attenuation if len(attenuation) else None)

    @property
    def demand(self) -> Demand:
        scan = Scan(az_deg=self.scan_az_deg, el_deg=self.scan_el_deg)
        if self.notch_az_low_deg is None or self.notch_az_high_deg is None:
            return Demand(scan=scan)
        low, high = self.notch_el_low_deg, self.notch_el_high_deg
        el_deg = None if low is None or high is None else (low, high)
        notch = Notch(az_deg=(self.notch_az_low_deg, self.notch_az_high_deg), el_deg=el_deg)
        return Demand(scan=scan, notches=(notch,))


FIGURES = Entry._fields[1 : Entry._fields.index("reason")]


@dataclass(frozen=True, eq=False)
class Table:
    """Get one from `load_table` or `lookup_tables.build_table`. Iterating gives its entries."""

    spec: Spec
    algorithm: str
    seed: int
    figures: Floats
    """A row for each entry and a column for each of `FIGURES`; NaN stands for None."""
    masks: NDArray[np.uint8]
    reasons: list[str | None]
    confidences: Floats | None = None
    trims: NDArray[np.int8] | None = None
    """With phase trim: by entry and element, the code less the steering code."""
    attenuations: NDArray[np.uint8] | None = None
    """With gain codes: by entry and element, the steps down from the highest gain."""

    def __repr__(self) -> str:
        acceptable = int(self.column("acceptable").sum())
        elements = self.spec.antenna.size
        return f"<Table: {len(self):,} entries, {acceptable:,} acceptable; {elements} elements>"

    @property
    def impossible(self) -> Bools:
        """For each entry, whether its stored reason holds a proof that no set can meet it."""
        return np.array([bool(why and why.startswith(IMPOSSIBLE)) for why in self.reasons])

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, number: int) -> Entry:
        row: list[Any] = [None if np.isnan(x) else x for x in self.figures[number].tolist()]
        values = dict(zip(FIGURES, row, strict=True))
        values |= {"active": int(values["active"]), "acceptable": bool(values["acceptable"])}
        if self.confidences is not None:
            values["confidence"] = float(self.confidences[number])
        if self.trims is not None:
            values["trim"] = self.trims[number].tobytes()
        if self.attenuations is not None:
            values["attenuation"] = self.attenuations[number].tobytes()
        return Entry(
            number, reason=self.reasons[number], mask=self.masks[number].tobytes(), **values
        )

    def __iter__(self) -> Iterator[Entry]:
        return (self[number] for number in range(len(self)))

    def column(self, name: str) -> Floats:
        """One figure of every entry. Those of gain and EIRP are worked out when first asked for."""
        if name in Gain._fields:
            return self._gains[:, Gain._fields.index(name)]
        return self.figures[:, FIGURES.index(name)]

    @cached_property
    def _gains(self) -> Floats:
        return np.array([self.gain(number) for number in range(len(self))], float)

    def gain(self, number: int) -> Gain:
        """An entry's `gain_loss_db` and `eirp_loss_db`; `gain_dbi` and `eirp_dbm` if known."""
        goal = Goal(self.spec, Demand(scan=self.scan(number)))
        excitation = goal.excite(self.on(number), self.codes(number))
        pattern = Pattern(goal.antenna, excitation.weights, goal.scan, gridded=False)
        beam = Beam(pattern.beam_power, excitation.noise_power)
        return Gain.of(beam, goal.filled_beam, goal.antenna.rating)

    def scan(self, number: int) -> Scan:
        az_deg, el_deg = self.figures[number, :2].tolist()
        return Scan(az_deg=az_deg, el_deg=el_deg)

    def notch_centres_deg(self) -> tuple[Floats, Floats]:
        """Azimuth and elevation for every entry; 0 where it has none."""
        az, el = (
            self.column(f"notch_{a}_low_deg") + self.column(f"notch_{a}_high_deg")
            for a in ("az", "el")
        )
        return np.nan_to_num(az / 2), np.nan_to_num(el / 2)

    def on(self, number: int) -> Bools:
        """Which elements an entry has on."""
        return unpack_mask(self.masks[number], self.spec.antenna.size)

    def trim(self, number: int) -> Ints | None:
        """How many codes each of an entry's phase shifters lies from its steering code."""
        return None if self.trims is None else self.trims[number]

    def codes(self, number: int) -> Codes:
        """An entry's trim and attenuation."""
        rows = self.trims, self.attenuations
        trim, attenuation = (
            None if each is None else each[number].astype(np.int64) for each in rows
        )
        return Codes(trim if trim is not None and trim.any() else None, attenuation)
