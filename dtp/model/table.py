"""A look-up table in memory: a spec, its entries, and the patches of its cover."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtp.antenna.directions import Scan
from dtp.antenna.feed import Codes
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Floats, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.lazy import Result
from dtp.base.validation import checked, shorten
from dtp.model.demand import OWN_LIMITS, Demand, Notch
from dtp.model.gain import Beam, Gain
from dtp.model.goal import Goal
from dtp.model.heat import Heat
from dtp.model.lookup import Lookup, Patch, Patches, Setting, fixed_angles
from dtp.model.proofs import IMPOSSIBLE
from dtp.model.spec import Spec
from dtp.model.verdict import BLANKED, Verdict

# Of a trigger: what has no bearing on the set, and what no table was proved for.
_ABOUT_THE_MESSAGE = ("id", "deadline_ms", "time_s")
_BEYOND_A_TABLE = ("frequency_hz", "active", "adapt", "track", "calibrate")


class Choice(NamedTuple):
    """The result of `Table.select`. It is acceptable for its own `scan`, and the notch as asked."""

    scan: Scan
    on: Bools
    phase_codes: Ints | None
    gain_codes: Ints | None
    """One for each element, if the array has them."""

    def __repr__(self) -> str:
        scan = f"az {self.scan.az_deg:g}°, el {self.scan.el_deg:g}°"
        return f"<Choice: {self.on.sum()} of {len(self.on)} on, for {scan}>"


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
        mask, trim, attenuation = Setting.of(verdict.on, verdict.codes)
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
            mask,
            verdict.confidence,
            trim,
            attenuation,
        )

    def blank(self, on: Bools) -> "Entry":
        """Return the entry with every switch off, and 0 for each level.

        `on` has the elements that are stuck on.
        """
        return self._replace(
            active=int(on.sum()),
            psll_db=0.0,
            notch_db=None if self.notch_db is None else 0.0,
            hpbw_deg=0.0,
            mask=np.packbits(on).tobytes(),
            confidence=None if self.confidence is None else 0.0,
            trim=None,
            attenuation=None,
        )

    @property
    def blanked(self) -> bool:
        """Whether every switch is off, because no set was found that keeps the keep-outs."""
        return (self.reason or "").endswith(BLANKED)

    @property
    def setting(self) -> Setting:
        return Setting(self.mask, self.trim, self.attenuation)

    @property
    def codes(self) -> Codes:
        return self.setting.codes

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
class Table(metaclass=Result):
    """A look-up table, from `load_table` or `lookup_tables.build_table`.

    Iterating gives its entries, and `select` looks a demand up. `spec` is what it was built from,
    and `checksum` identifies it.

    >>> table = dtp.load_table("line100.dtp")
    >>> table.select({"scan": {"az_deg": 20}}).on.shape, table.column("psll_db").shape
    ((100,), (1178,))
    """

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
    _patches: tuple[Patch, ...] = ()
    checksum: str = ""
    """The SHA-256 of all that its file holds, in hex."""
    __internal__ = "attenuations confidences trims"

    def __repr__(self) -> str:
        acceptable = int(self.column("acceptable").sum())
        cover = ", and a cover" * bool(self.spec.grid.cover)
        entries = f"{len(self):,} entries, {acceptable:,} acceptable{cover}"
        return f"<Table: {entries}; {self.spec.antenna.size} elements>"

    def select(self, demand: Demand | Mapping[str, Any]) -> Choice | None:
        """Look a demand up, just as the C header's `NAME_select` does. It never searches.

        `demand` is a `Demand`, or a dict of its fields. The result is None if the demand lies
        outside what the table was proved for, or in a hole. Without `any_scan`, the choice is for
        the grid's nearest scan.
        """
        asked = self._within_the_limits(demand)
        if asked is None:
            return None
        scan = asked.scan
        edges_deg = asked.notches[0].edges_deg if asked.notches else None
        if (found := self._lookup.find(scan.az_deg, scan.el_deg, edges_deg)) is None:
            return None
        if not self._lookup.any_scan:
            scan = self.spec.grid.scans[found.scan]
        antenna = self.spec.antenna
        setting = self._lookup.sets[found.set]
        codes = antenna.feed.rig_codes(antenna.steer(scan), setting.codes)
        return Choice(scan, unpack_mask(setting.mask, antenna.size), *codes)

    def _within_the_limits(self, given: Demand | Mapping[str, Any]) -> Demand | None:
        """Return the demand, unless it asks for more than `[accept]` does."""
        if not isinstance(given, Demand | Mapping):
            raise InputError(f"demand: should be a Demand or a dict, not {shorten(given)}")
        fields = dict(given)
        of_a_trigger = {
            name: fields.pop(name, None) for name in _ABOUT_THE_MESSAGE + _BEYOND_A_TABLE
        }
        demand = given if isinstance(given, Demand) else checked(Demand, fields, "demand")
        if len(demand.notches) > 1 or any(
            of_a_trigger[name] is not None for name in _BEYOND_A_TABLE
        ):
            return None
        accept = self.spec.accept
        pairs = [(notch.depth_db, accept.notch_db, 1) for notch in demand.notches]
        pairs += [
            (getattr(demand, name), getattr(accept, name), -1 if name.startswith("min") else 1)
            for name in ("psll_db", *OWN_LIMITS)
        ]
        is_stricter = any(
            asked is not None and (proved is None or sign * asked < sign * proved)
            for asked, proved, sign in pairs
        )
        return None if is_stricter else demand

    @cached_property
    def _lookup(self) -> Lookup:
        numbers: dict[Setting, int] = {}

        def number_of(setting: Setting) -> int:
            trim = setting.trim if setting.trim and any(setting.trim) else None
            return numbers.setdefault(setting._replace(trim=trim), len(numbers))

        def set_of(entry: int) -> int:
            rows = self.masks, self.trims, self.attenuations
            return number_of(Setting(*(x if x is None else x[entry].tobytes() for x in rows)))  # type: ignore[arg-type]

        grid = self.spec.grid
        is_notched = ~np.isnan(self.column("notch_db"))
        is_acceptable = self.column("acceptable") > 0
        if grid.any_scan:
            found = (each.setting for each in self._patches if each.cell is None)
            plain = [number_of(setting) if (setting := next(found, None)) else -1]
        else:
            plain = [
                set_of(k) if is_acceptable[k] else -1 for k in np.flatnonzero(~is_notched).tolist()
            ]
        if grid.cover:
            proved = [each for each in self._patches if each.box and each.setting]
            keys = np.array([each.cell for each in proved], np.int64)
            patches = Patches(
                np.array([each.box for each in proved], np.int64).reshape(-1, 4),
                np.array([number_of(each.setting) for each in proved if each.setting], np.int64),
                None if grid.any_scan else [each.scans for each in proved],
                np.array([each.notch_db for each in proved]),
            )
        else:
            entries = np.flatnonzero(is_notched & is_acceptable)
            keys = entries // (len(self) // len(plain))
            edges = slice(FIGURES.index("notch_az_low_deg"), FIGURES.index("active"))
            patches = Patches(
                fixed_angles(np.nan_to_num(self.figures[entries, edges])),
                np.array([set_of(k) for k in entries.tolist()], np.int64),
                None,
                self.column("notch_db")[entries],
            )
        return Lookup(grid, list(numbers), plain, patches, keys)

    @property
    def impossible(self) -> Bools:
        """For each entry, whether its stored reason holds a proof that no set can meet it."""
        return np.array([bool(why and why.startswith(IMPOSSIBLE)) for why in self.reasons])

    @property
    def blanked(self) -> Bools:
        """For each entry, whether every switch is off for the sake of a keep-out."""
        return np.array([bool(why and why.endswith(BLANKED)) for why in self.reasons])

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
        """Return one figure of every entry.

        Those of gain and EIRP are worked out when first asked for.
        """
        if name in Gain._fields:
            return self._gains[:, Gain._fields.index(name)]
        return self.figures[:, FIGURES.index(name)]

    @cached_property
    def _gains(self) -> Floats:
        return np.array([self.gain(number) for number in range(len(self))], float)

    def gain(self, number: int) -> Gain:
        """Return an entry's losses of gain and EIRP, and `gain_dbi` and `eirp_dbm` if known."""
        goal = Goal(self.spec, Demand(scan=self.scan(number)))
        excitation = goal.excite(self.on(number), self.codes(number))
        pattern = Pattern(goal.antenna, excitation.weights, goal.scan, gridded=False)
        beam = Beam(pattern.beam_power, excitation.noise_power)
        return Gain.of(beam, goal.filled_beam, goal.antenna.rating)

    def scan(self, number: int) -> Scan:
        az_deg, el_deg = self.figures[number, :2].tolist()
        return Scan(az_deg=az_deg, el_deg=el_deg)

    def notch_centres_deg(self) -> tuple[Floats, Floats]:
        """Return the azimuth and elevation of each entry's notch centre; 0 if it has none."""
        az, el = (
            self.column(f"notch_{a}_low_deg") + self.column(f"notch_{a}_high_deg")
            for a in ("az", "el")
        )
        return np.nan_to_num(az / 2), np.nan_to_num(el / 2)

    def on(self, number: int) -> Bools:
        """Return which elements an entry has on."""
        return unpack_mask(self.masks[number], self.spec.antenna.size)

    def trim(self, number: int) -> Ints | None:
        """Return how many codes each of an entry's phase shifters lies from its steering code."""
        return None if self.trims is None else self.trims[number]

    def codes(self, number: int) -> Codes:
        """Return an entry's trim and attenuation."""
        rows = self.trims, self.attenuations
        trim, attenuation = (
            None if each is None else each[number].astype(np.int64) for each in rows
        )
        return Codes(trim if trim is not None and trim.any() else None, attenuation)


# These are functions, since every member of `Table` is public API.


def lookup_of(table: Table) -> Lookup:
    return table._lookup


def patches_of(table: Table) -> tuple[Patch, ...]:
    """Return the patches of a table's cover, holes included."""
    return table._patches


def heat_of(table: Table) -> Heat | None:
    """Return the watts and duties over the acceptable entries, or all if there is none.

    None without `[power]`.
    """
    supply = table.spec.antenna.feed.hardware.supply
    is_acceptable = table.column("acceptable") > 0
    return Heat.of(supply, table.masks[is_acceptable | ~is_acceptable.any()]) if supply else None
