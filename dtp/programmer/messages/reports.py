"""What the programmer and the hardware publish."""

import zlib
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
)

from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools, Ints, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import (
    PlainHelp,
    Whole,
    checked,
)
from dtp.model.demand import OWN_LIMITS, Notch
from dtp.programmer.messages.inputs import LONGEST_ID, Id, Trigger

WORD_VERSION = 4
"""A word has the oldest version that holds it.

Version 2 has `switch_mask` under its CRC. Version 3 has phase trim, monopulse or `frequency_hz`.
Version 4 has `gains`.
"""
HEARTBEAT_SECONDS = 1.0
SCHEDULES_IN_A_STATUS = 16
Source = Literal["table", "cache", "optimised", "adapted"]
SOURCES = get_args(Source)


class Report(BaseModel, metaclass=PlainHelp):
    """A message that dtp publishes.

    Readers ignore fields that they do not know, so more may be added.
    """

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


class Bearing(Report):
    """A jammer that the readings show."""

    az_deg: float
    el_deg: float
    jnr_db: float
    """The jammer's power over the noise, at one element."""
    mirror: Scan | None = None
    """Its image through the beam, if that fits the readings as well. The jammer is at either."""
    az_deg_per_s: float | None = None
    el_deg_per_s: float | None = None
    az_error_deg: float | None = None
    el_error_deg: float | None = None
    """The standard deviations of a track's bearing."""
    silent: bool | None = None
    """Whether the latest readings did not hear a track."""
    fluctuation_db: float | None = None
    """The RMS change of the jammers' power from one reading to the next."""
    width_deg: float | None = None
    """How far its band, or a near echo, smears its bearing."""


class Channel(Report):
    """A difference channel's levels, relative to the sum beam."""

    axis: str
    psll_db: float
    null_db: float
    notch_db: tuple[float, ...]


class Calibrated(Report):
    """The findings of a calibration, besides the responses."""

    amplitude_error_db: float
    phase_error_deg: float
    """What it leaves unknown, RMS."""
    failed: tuple[int, ...]
    stuck_on: tuple[int, ...]
    remark: str | None = None
    """What the readings suggest is wrong with the rig, or is missing from the spec."""


def _codes(text: str | None) -> Ints | None:
    return np.frombuffer(bytes.fromhex(text), np.uint8).astype(np.int64) if text else None


class ControlWord(Report):
    """The state of every switch and phase shifter, with what it achieves.

    `on`, `phase_codes` and `gain_codes` are arrays of the shape (N,). `psll_db` and `notch_db` are
    dB relative to the beam, and `acceptable` and `reason` give the verdict. `dtp schema` describes
    every field.

    >>> word = dtp.Programmer(dtp.load_table("line100.dtp")).answer({"scan": {"az_deg": 20}})
    >>> word.acceptable, word.on.shape
    (True, (100,))
    """

    version: int = 1
    boot: Annotated[str, Field(max_length=LONGEST_ID)]
    """Differs at each start of the programmer."""
    seq: Whole
    """Rises within a boot."""
    id: Id = None
    """The trigger's. It is null for a word that a change of failed elements caused."""
    final: bool = True
    """False for a word that moves the beam while a long search goes on."""
    source: Source = "table"
    scan: Scan
    notches: Annotated[tuple[Notch, ...], Field(max_length=16)] = ()
    elements: Whole
    mask: str
    """Hex. Element 0 is the top bit of the first byte."""
    phase_bits: Annotated[int, Field(ge=1, le=8)] | None = None
    phases: str | None = None
    """Hex, a byte an element. An even shifter's phase is 2π code / 2^phase_bits."""
    crc32: Whole
    """zlib's, over the bytes of `mask`, `phases`, `switch_mask` and `gains`, in that order."""
    acceptable: bool = False
    reason: str | None = None
    """Why it is not acceptable or has no `interference_db`, or what the readings contradict."""
    psll_db: float = 0.0
    notch_db: tuple[float, ...] = ()
    toggles: int = 0
    """Elements switched since the word before; for a boot's first word, since all off."""
    elapsed_ms: float = 0.0
    """The time from the trigger's arrival to this word being ready, verification included."""
    switch_mask: str | None = None
    """Hex, packed as `mask` is: a bit for each switch, if elements share them."""
    confidence: float | None = None
    """With errors in the hardware: the chance that a unit meets the limits."""
    impossible: bool | None = None
    """True if it is proven that no set can meet the demand."""
    probe: bool | None = None
    """True if the programmer waits for a reading with this word applied."""
    readings: int | None = None
    """The number of readings that adapting or calibrating used."""
    interference_db: float | None = None
    """Adapting or tracking: its expected reading over noise alone, if the readings confirm it."""
    jammers: tuple[Bearing, ...] | None = None
    frequency_hz: float | None = None
    active: int | tuple[int, int] | None = None
    time_s: float | None = None
    psll_limit_db: float | None = None
    """These four repeat what the trigger gave; the last is its `psll_db`."""
    difference: tuple[Channel, ...] | None = None
    trim_loss_db: float | None = None
    """With phase trim: the gain that the codes give up."""
    calibration: Calibrated | None = None
    gain_bits: Annotated[int, Field(ge=1, le=8)] | None = None
    gains: str | None = None
    """Hex, a byte an element: the code of its attenuator."""
    gain_loss_db: float | None = None
    eirp_loss_db: float | None = None
    """Beside the filled array, towards the scan."""
    gain_dbi: float | None = None
    eirp_dbm: float | None = None
    """The gain and the EIRP are each given if the spec has what they need."""
    active_reflection_db: float | None = None
    """With coupling: the highest reflection coefficient at a port that is on."""
    max_gain_loss_db: float | None = None
    min_gain_dbi: float | None = None
    min_eirp_dbm: float | None = None
    """These three repeat what the trigger gave."""
    late: bool | None = None
    """True if it was ready after its deadline, or the link held it until then."""
    beacon: Scan | None = None
    """Where the beacon is, in a calibration's probe. The probe's own `scan` may be anywhere."""
    array: str | None = None
    """A fingerprint of the layout and the feed. A bridge refuses a word with another."""
    mends: int | None = None
    """The `seq` of the first word of a demand that is solved again, or 0 for an earlier boot's.

    Hardware that has since gone on to a schedule should not apply it.
    """
    blanked: bool | None = None
    """True if every switch is off, because no beam may be formed. Its levels then mean nothing."""
    keep_out_db: tuple[float, ...] | None = None
    """The highest level in each of the spec's keep-outs, relative to the beam."""
    dc_power_w: float | None = None
    """With `[power]`: what the array draws."""
    max_power_w: float | None = None
    """The limit on DC power, as the trigger gave it."""

    def __repr__(self) -> str:
        state = "acceptable" if self.acceptable else "not acceptable"
        kind = "probe" if self.probe else self.source
        levels = "blanked" if self.blanked else f"sidelobes {self.psll_db:.2f} dB"
        return f"<ControlWord {self.seq} ({kind}): {self.elements} elements, {levels}, {state}>"

    @property
    def on(self) -> Bools:
        return unpack_mask(bytes.fromhex(self.mask), self.elements)

    @property
    def phase_codes(self) -> Ints | None:
        """Each element's phase code, if the word has them."""
        return _codes(self.phases)

    @property
    def gain_codes(self) -> Ints | None:
        """Each element's gain code, if the word has them."""
        return _codes(self.gains)

    @property
    def is_for_calibrating(self) -> bool:
        """Whether this is a calibration's probe.

        Probes for adapting differ in being always acceptable.
        """
        return bool(self.probe) and not self.acceptable

    @property
    def wants_a_reading(self) -> bool:
        """Whether the rig should send a reading, as for a probe or a tracked word."""
        return bool(self.probe) or (self.jammers is not None and self.readings is None)

    def decoded(self, elements: int) -> tuple[Bools, Ints | None]:
        """Return the switches and the phase codes, once length and CRC are found right."""
        if not 1 <= self.version <= WORD_VERSION:
            raise InputError(f"version: is {self.version}; only 1 to {WORD_VERSION} are known")
        try:
            mask, phases, switches, gains = (
                bytes.fromhex(x or "")
                for x in (self.mask, self.phases, self.switch_mask, self.gains)
            )
        except ValueError:
            raise InputError("mask, phases, switch_mask or gains: is not hex") from None
        lengths = [elements if bits else 0 for bits in (self.phase_bits, self.gain_bits)]
        if [self.elements, len(mask), len(phases), len(gains)] != [
            elements,
            (elements + 7) // 8,
            *lengths,
        ]:
            raise InputError(f"wrong length: the array has {elements} elements")
        if zlib.crc32(mask + phases + switches + gains) != self.crc32:
            raise InputError("bad CRC")
        for name, part, bits in (
            ("phases", phases, self.phase_bits),
            ("gains", gains, self.gain_bits),
        ):
            if bits and max(part) >> bits:
                raise InputError(f"{name}: a code does not fit in {bits} bits")
        return unpack_mask(mask, elements), self.phase_codes

    def to_json(self) -> str:
        """Return the message as JSON, with `id` and the other fields that apply."""
        text = self.to_part_json()
        return text if self.id is not None else '{"id":null,' + text[1:]

    def to_part_json(self, without: set[str] | None = None) -> str:
        """Return the word as JSON.

        One that names jammers always has `interference_db`, even if that is null.
        """
        text = self.model_dump_json(exclude_none=True, exclude=without)
        if self.jammers is not None and self.interference_db is None:
            return text[:-1] + ',"interference_db":null}'
        return text

    def demand(self) -> Trigger:
        """Return the demand that the word answers.

        A calibration's probe stands for the beacon's scan.
        """
        if self.is_for_calibrating:
            return Trigger(scan=self.beacon or Scan())
        given = {"frequency_hz", "active", "scan", "notches", *OWN_LIMITS}
        fields = {name: getattr(self, name) for name in given} | {"psll_db": self.psll_limit_db}
        return checked(Trigger, fields)


class Sequence(Report):
    """A part of a schedule's words, for dwells that follow one another."""

    id: Id
    revision: int
    """Rises each time that the schedule is sent again or replaced."""
    first: int
    """The place of this part's first word in the whole."""
    total: int
    words: tuple[ControlWord, ...]
    origin: int | None = None
    """The revision in which the rig last sent these dwells. Later revisions only mend them."""


class Event(Report):
    """Why a message got no word."""

    id: Id = None
    code: str
    """`invalid`, `superseded`, `stale`, `refused`, `cancelled`, `shutdown`, `error`; and from the
    bridge, `rejected`, `interrupted` and `hardware`."""
    message: str
    revision: int | None = Field(default=None, exclude_if=lambda revision: revision is None)
    """The revision of the schedule that this ends."""

    def to_json(self) -> str:
        return self.model_dump_json()


class Status(Report):
    """The programmer's heartbeat. As a will it holds `state` and `boot` alone."""

    state: Literal["online", "offline"]
    boot: str | None = None
    heartbeat: int | None = None
    """Rises by one each second."""
    uptime_s: float | None = None
    started: float | None = None
    """Unix time. Of two programmers on one prefix, the later one yields."""
    dtp_version: str | None = None
    table: str | None = None
    """The checksum of the table in force."""
    array: dict[str, Any] | None = None
    failed: tuple[int, ...] | None = None
    stuck_on: tuple[int, ...] | None = None
    calibrations: int | None = None
    """How many that came over MQTT have been put in force."""
    schedules: list[dict[str, Any]] | None = None
    """For the newest that stand: `id`, `revision`, `total`, and how many words are `sent`."""
    counters: dict[str, int] | None = None
    latency_ms: dict[str, float] | None = None
    """Percentiles of `elapsed_ms` over the latest words."""


class Applied(Report):
    """What the hardware has applied. The simulated manifold adds its true levels."""

    boot: str
    seq: int
    id: Id = None
    mask: str
    scan: Scan
    active: int
    """Elements that really conduct."""
    psll_db: float | None = None
    notch_db: tuple[float, ...] = ()
    hpbw_deg: float | None = None
    beam: Scan | None = None
    """Where the beam really peaks."""
    stuck: tuple[int, ...] = ()
    rejected: int = 0
    """Words refused so far for a bad CRC, a wrong length or an old sequence number."""
    played: int = 0
    late: int = 0
    """Words of schedules that it has latched, and those of them that came after their time."""
    skipped: int = 0
    """Words of schedules that were overtaken or outdated before they could be applied."""
    word: ControlWord | None = None
    """The word itself, if it is of a schedule and so is not the one on `control`."""


class BridgeStatus(Report):
    """Whether the bridge to the hardware is there. `offline` is its will."""

    state: Literal["online", "offline"]
    problem: str | None = None
    """What is wrong with the beamformer or the receiver, until it works again."""
