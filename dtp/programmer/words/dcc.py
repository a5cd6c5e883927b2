"""The dynamic control circuit: from a set of elements to a control word."""

import secrets
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.antenna.feed import STEERED, Feed, Steering
from dtp.base.arrays import Bools, Ints
from dtp.estimation.beacon.evidence import BeaconProbe
from dtp.model import proofs
from dtp.model.demand import OWN_LIMITS
from dtp.model.design import feed_figures
from dtp.programmer.messages import Bearing, Channel, ControlWord, Trigger
from dtp.programmer.words.dtlu import Selection
from dtp.search.online.beacon import BeaconRun
from dtp.search.online.tracked import Conclusion

_DECIMALS = 3
_OF_JAMMERS = ("jammers", "interference_db")


def rig_bytes(
    feed: Feed,
    on: Bools,
    phases: Ints | None,
    gains: Ints | None,
    failed: Collection[int] = (),
    stuck_on: Collection[int] = (),
) -> dict[str, bytes]:
    """Return the bytes that the rig applies, by a word's field and in the order of its CRC."""
    parts = {"mask": np.packbits(on).tobytes()}
    if phases is not None:
        parts["phases"] = phases.astype(np.uint8).tobytes()
    if feed.hardware.switches is not None:
        parts["switch_mask"] = np.packbits(feed.switch_states(on, failed, stuck_on)).tobytes()
    if gains is not None:
        parts["gains"] = gains.astype(np.uint8).tobytes()
    return parts


def _hardware_fields(feed: Feed, parts: dict[str, bytes]) -> dict[str, Any]:
    fields: dict[str, Any] = {name: part.hex() for name, part in parts.items()}
    fields["crc32"] = zlib.crc32(b"".join(parts.values()))
    fields["elements"] = feed.size
    fields["phase_bits"] = feed.phase_bits
    fields["version"] = 2 if "switch_mask" in parts else 1
    if feed.gain_bits:
        fields |= {"version": 4, "gain_bits": feed.gain_bits}
    return fields


def word_fields(selection: Selection, trigger: Trigger | None = None) -> dict[str, Any]:
    """Return the fields of a word that do not depend on when it is sent.

    Every word but a calibration's probe is made here, so a set that lights a site is blanked here.
    """
    selection = selection.completed()
    goal = selection.problem.goal
    verdict = selection.verdict
    feed = goal.feed
    demand = goal.demand
    on = goal.blank_set if verdict.lights_a_site else verdict.on
    codes = feed.rig_codes(goal.steering, verdict.codes)
    parts = rig_bytes(feed, on, *codes, goal.failed, goal.stuck_on)
    fields: dict[str, Any] = _hardware_fields(feed, parts) | {
        "source": selection.source,
        "scan": demand.scan,
        "notches": demand.notches,
        "psll_limit_db": demand.psll_db,
        "acceptable": verdict.acceptable,
        "reason": selection.reason,
        "impossible": bool(selection.proofs) or None,
    }
    if trigger:
        fields["frequency_hz"] = trigger.frequency_hz
        fields["active"] = trigger.active
        fields["time_s"] = trigger.time_s
    if goal.most_losses_db or goal.supply:
        fields |= {name: getattr(demand, name) for name in OWN_LIMITS}
    if feed.trims or goal.geometry.monopulse or fields.get("frequency_hz"):
        fields["version"] = max(fields["version"], 3)
    if verdict.lights_a_site:
        fields |= {"blanked": True, "reason": proofs.reason(list(selection.proofs), verdict)}
        fields |= {"dc_power_w": goal.supply.watts(on)} if goal.supply else {}
        return fields | {k: v for k, v in selection.more.items() if k not in _OF_JAMMERS}
    fields["psll_db"] = round(verdict.psll_db, _DECIMALS)
    fields["notch_db"] = _rounded(verdict.notch_db)
    if verdict.keep_out_db:
        fields["keep_out_db"] = _rounded(verdict.keep_out_db)
    if verdict.confidence is not None:
        fields["confidence"] = round(verdict.confidence, 6)
    fields |= feed_figures(goal, verdict, _DECIMALS)
    if verdict.difference:
        fields["difference"] = [
            Channel(
                axis=each.axis,
                psll_db=round(each.psll_db, _DECIMALS),
                null_db=round(each.null_db, _DECIMALS),
                notch_db=_rounded(each.notch_db),
            )
            for each in verdict.difference
        ]
    return fields | selection.more


def _rounded(levels_db: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(round(level_db, _DECIMALS) for level_db in levels_db)


def nulled(start: Selection, found: Conclusion) -> Selection:
    """Return the selection with an estimator's set, and the fields of its word that tell of
    jammers."""
    reason = "; ".join(filter(None, (start.reason, found.remark))) or None
    source = start.source if found.verdict is start.verdict else "adapted"
    jammers = [
        Bearing(az_deg=at.az_deg, el_deg=at.el_deg, jnr_db=jnr_db, mirror=mirror, **more)
        for at, jnr_db, mirror, more in found.jammer_estimates
    ]
    level_db = None if found.interference_db is None else round(float(found.interference_db), 2)
    fields = {"jammers": jammers, "interference_db": level_db}
    return start._replace(verdict=found.verdict, source=source, reason=reason, more=fields)


def probe_bytes(run: BeaconRun, probe: BeaconProbe, gains: Ints | None = None) -> dict[str, bytes]:
    """Return a probe's bytes for the rig.

    By default, a calibration's probe has every attenuator at its highest gain.
    """
    feed = run.antenna.feed
    if gains is None:
        gains = feed.rig_codes(Steering(feed.full_gains, None), STEERED)[1]
    return rig_bytes(feed, probe.on, probe.codes, gains, run.failed, run.stuck_on)


def probe_fields(run: BeaconRun, probe: BeaconProbe, gains: Ints | None = None) -> dict[str, Any]:
    """Return the fields of a calibration's probe. It forms no beam, so it is not measured."""
    return _hardware_fields(run.antenna.feed, probe_bytes(run, probe, gains)) | {
        "beacon": run.scan,
        "source": "adapted",
        "scan": probe.scan,
        "reason": "it is a probe for calibrating, and its levels are not measured",
        "final": False,
        "probe": True,
    }


def blank_after(
    probe: ControlWord, antenna: Antenna, failed: Collection[int], stuck_on: Collection[int]
) -> ControlWord:
    """Return a word with every switch off, to replace a probe that followed no beam."""
    on = np.isin(np.arange(antenna.size), list(stuck_on))
    codes = antenna.feed.rig_codes(antenna.steer(Scan()), STEERED)
    parts = rig_bytes(antenna.feed, on, *codes, failed, stuck_on)
    return ControlWord(
        boot=probe.boot,
        seq=probe.seq,
        array=probe.array,
        scan=probe.beacon or probe.scan,
        blanked=True,
        reason="every switch is off, as a calibration ended with no beam to go back to",
        **_hardware_fields(antenna.feed, parts),
    )


class Dcc:
    """The control circuit, which numbers the words and counts their toggles.

    `array` is the antenna's fingerprint.
    """

    def __init__(self, array: str | None = None) -> None:
        self.array = array
        self.boot = secrets.token_hex(6)
        self.latest: ControlWord | None = None
        self.seq = 0
        """The latest that was given out, to a word in force or to a schedule's."""
        self._bits = 0
        self.newest_bits = 0
        """The switches of the word that has `seq`, as one number."""

    def renew_boot(self) -> None:
        """Take a new `boot`, as a manifold that has followed another programmer refuses the old
        one."""
        self.boot = secrets.token_hex(6)
        if self.latest:
            self.latest = self.latest.model_copy(update={"boot": self.boot})

    def word(
        self,
        selection: Selection,
        trigger_id: str | int | None,
        elapsed_s: float,
        final: bool = True,
        **more: Any,
    ) -> ControlWord:
        """Return the next word, for a selection. `more` are further fields."""
        return self.next_word(
            word_fields(selection) | more | {"final": final}, trigger_id, elapsed_s
        )

    def next_word(
        self, fields: dict[str, Any], trigger_id: str | int | None, elapsed_s: float
    ) -> ControlWord:
        bits = int(fields["mask"], 16)
        toggles = (bits ^ self._bits).bit_count()
        self._bits = self.newest_bits = bits
        self.seq += 1
        elapsed_ms = round(elapsed_s * 1e3, _DECIMALS)
        self.latest = ControlWord(
            boot=self.boot,
            seq=self.seq,
            id=trigger_id,
            array=self.array,
            toggles=toggles,
            elapsed_ms=elapsed_ms,
            **fields,
        )
        return self.latest
