"""A million triggers on a slow link to Mosquitto, with kills, faults, new tables and a bridge."""

import asyncio
import json
import shutil
import signal
import subprocess
import time
from collections import Counter
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

import dtp
from benchmarks.common import OUT, line_table, random_triggers, report, start_mosquitto
from benchmarks.mqtt import Rig, serving, until
from benchmarks.unit import Unit
from dtp.service.running import in_background
from lookup_tables import build_table

_PARTS, _TRIGGERS_A_PART, _RATE_HZ = 100, 10_000, 2500
_DWELL_S = 0.02
_HEARD_WITHIN_S = 0.3  # by the bridge, of what the rig has published


def _is_wrong(word: dict[str, Any], failed: list[int], gains: np.ndarray) -> bool:
    """By a plain dense sum, independent of dtp's measures."""
    on = np.unpackbits(np.frombuffer(bytes.fromhex(word["mask"]), np.uint8))[:100]
    if on[failed].any() or not word["acceptable"] or not word.get("notches"):
        return bool(on[failed].any())
    weights = on * gains / (on @ gains)
    levels = np.abs(np.fft.fft(weights, 4096))
    levels = np.roll(levels, -levels.argmax())
    sidelobe = max(
        side[np.argmax(np.diff(side) > 0) : 2049].max() for side in (levels, levels[::-1])
    )
    u = np.sin(np.radians(np.linspace(*word["notches"][0]["az_deg"], 30)))
    offsets = (u - np.sin(np.radians(word["scan"]["az_deg"])) + 1) % 2
    notch = np.abs(np.exp(1j * np.pi * np.outer(offsets - 1, np.arange(100))) @ weights).max()
    return bool(sidelobe > 10 ** (-18 / 20) or notch > 10 ** (-35 / 20) or not 65 <= on.sum() <= 85)


def _audit(record: Path) -> list[int]:
    """Triggers that it received, those without exactly one ending, words, withdrawn, wrong."""
    balance: Counter[int] = Counter()
    failed, gains, counts = [], np.ones(100), Counter()
    with record.open() as lines:
        for kind, message in ((line["kind"], line["message"]) for line in map(json.loads, lines)):
            counts[kind] += 1
            if kind == "start" and not message.get("continues"):
                failed, gains = [], np.ones(100)
            elif kind == "fault":
                failed = message["failed"]
            elif kind == "calibration":
                gains = 10 ** (np.array(message["gain_db"]) / 20)
                gains = gains * np.exp(1j * np.radians(message["phase_deg"]))
            elif kind == "event" and message["code"] == "stale":
                counts["withdrawn"] += 1  # in place of a word that is in the record too
            elif kind == "trigger":
                balance[message["id"]] += 1
            elif kind in ("word", "event") and isinstance(message["id"], int):
                balance[message["id"]] -= message.get("final", True)
            if kind == "word":
                counts["wrong"] += _is_wrong(message, failed, gains)
    return [
        counts["trigger"],
        sum(map(bool, balance.values())),
        counts["word"],
        counts["withdrawn"],
        counts["wrong"],
    ]


class _AuditedHardware:
    """A bridge's beamformer. It judges each word by what the rig has done and seen, and when."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._failed: list[int] = []
        self._failed_at = 0.0
        self._ended_at: dict[object, float] = {}
        """Of boots, and of schedules by their first dwell's time."""
        self._last: dtp.ControlWord | None = None
        self._newest_seq: Counter[str] = Counter()
        """By boot, of the triggers' words that were applied."""

    def fail(self, failed: list[int]) -> None:
        self._failed, self._failed_at = failed, time.monotonic()

    def end(self, boot_or_schedule: object) -> None:
        self._ended_at[boot_or_schedule] = time.monotonic()

    async def apply(self, word: dtp.ControlWord) -> None:
        now, last, counts = time.monotonic(), self._last, self.counts
        known_at = now - _HEARD_WITHIN_S
        counts["applied"] += 1
        counts["outdated"] += self._failed_at < known_at and bool(word.on[self._failed].any())
        if word.time_s is not None:
            counts["dwells"] += 1
            name = str(word.id).partition(":")[0]
            ends = (self._ended_at.get(each, now) for each in (word.boot, name))
            is_held = last and last.id == word.id
            has_passed = now > word.time_s + _DWELL_S + _HEARD_WITHIN_S and not is_held
            counts["unwanted"] += min(ends) < known_at or has_passed
        if last and last.time_s is not None and not last.probe:
            moves = word.mends is not None and word.scan != last.scan
            # If a fault withdrew a trigger's word, the mend is the first that the trigger gets.
            is_first = moves and word.mends > self._newest_seq[word.boot]
            is_earlier = (word.time_s or now) < last.time_s - _DWELL_S / 2
            counts["first by a mend"] += is_first
            counts["turned"] += (moves and not is_first) or is_earlier
        if word.time_s is None:
            self._newest_seq[word.boot] = word.seq
        self._last = word


async def _restart(rig: Rig, name: str) -> None:
    old = rig.processes[name]
    old.kill() if name == "broker" else old.terminate()
    await until(lambda: old.poll() is not None)
    rig.status.pop("dtp", None)
    rig.processes[name] = (
        start_mosquitto(rig.port)
        if name == "broker"
        else subprocess.Popen(old.args, stderr=subprocess.DEVNULL)
    )
    await until(lambda: rig.status.get("dtp", {}).get("state") == "online")


async def _soak() -> None:
    record, triggers, rng = OUT / "soak.jsonl", random_triggers(True, 2), np.random.default_rng(0)
    record.unlink(missing_ok=True)
    megabytes, failed, unsafe = [], [], 0
    seen: dict[int, str] = {}
    in_force: dict[str, Any] = {}
    revisions: dict[tuple[str, int], set[str | None]] = {}
    """How each ended: with an event's code, or with None for its last part."""
    words_sent: Counter[tuple[str, int]] = Counter()
    unit = Unit(dtp.load_spec("line100"), 0, 0, 0)
    twice = calibrated = 0

    def note(topic: str, fields: dict[str, Any]) -> None:
        nonlocal twice
        if topic == "dtp/control":
            in_force.update(fields)
        if fields.get("revision") is not None:
            revision = fields["id"], fields["revision"]
            words_sent[revision] += len(fields.get("words", ()))
            is_last = "code" in fields or words_sent[revision] >= fields["total"]
            revisions.setdefault(revision, set()).update([fields.get("code")] * is_last)
        elif fields.get("probe"):
            word = dtp.ControlWord(**fields)
            reading = {"boot": word.boot, "seq": word.seq}
            power_db = unit.read(unit.weights(word), [(0, 0)])
            rig.link.publish("dtp/reading", json.dumps(reading | {"power_db": power_db}))
        elif isinstance(fields.get("id"), int) and fields.get("final", True):
            ending = str(fields.get("seq") or fields["code"])  # QoS 1 may repeat one ending
            twice += seen.setdefault(fields["id"], ending) != ending

    tables = [OUT / "line100-other.dtp", line_table()]
    build_table(dtp.load_spec("line100"), tables[0], seed=1)
    live = Path(shutil.copy(tables[1], OUT / "live.dtp"))
    in_service = []
    hardware = _AuditedHardware()
    bridge = dtp.Bridge(dtp.load_table(line_table()), hardware, clock=time.monotonic)
    async with (
        serving(live, "--record", record, bits_per_s=10e6) as rig,
        in_background(bridge.run(f"mqtt://127.0.0.1:{rig.port}"), bridge.online),
    ):
        rig.on_payload = note
        for part in range(_PARTS):
            if part % 10 == 9:
                word = (await rig.ask("dtp", {"scan": {"az_deg": 0}, "calibrate": {}}))[1]
                calibrated += "calibration" in word
            begins_s = time.monotonic() + 0.5
            dwells = [
                dwell | {"id": f"s{part}:{k}", "time_s": begins_s + k * _DWELL_S}
                for k, dwell in enumerate(islice(triggers, 500))
            ]
            rig.link.publish("dtp/schedule", json.dumps({"id": f"s{part}", "dwells": dwells}))
            sending = asyncio.create_task(
                rig.stream(list(islice(triggers, _TRIGGERS_A_PART)), _RATE_HZ)
            )
            await asyncio.sleep(_TRIGGERS_A_PART / _RATE_HZ - 0.01 * (part % 3))
            if part % 10 == 3 or part in (6, 16, 26, 36):
                boot = in_force.get("boot")
                await _restart(rig, "broker" if part % 10 == 3 else "dtp")
                if part % 10 != 3:
                    hardware.end(boot)
            if part % 10 == 5:
                Path(shutil.copy(tables[part // 10 % 2], OUT / "next.dtp")).replace(live)
                rig.processes["dtp"].send_signal(signal.SIGHUP)
            failed = rng.choice(100, 2, replace=False).tolist()
            rig.link.publish("dtp/fault", json.dumps({"failed": failed}), retain=True)
            hardware.fail(failed)
            if part % 4 == 0:
                calibration = {"gain_db": rng.normal(0, 0.2, 100).tolist(), "phase_deg": [0] * 100}
                rig.link.publish("dtp/calibration", json.dumps(calibration), retain=True)
            await sending
            await asyncio.sleep(1)  # the schedule plays alone
            hardware.end(f"s{part}")
            rig.link.publish("dtp/schedule", json.dumps({"id": f"s{part}", "cancel": True}))
            await rig.ask("dtp", next(triggers))
            on = np.unpackbits(np.frombuffer(bytes.fromhex(in_force["mask"]), np.uint8))
            unsafe += bool(on[failed].any())
            in_service.append(rig.status["dtp"].get("table"))
            megabytes.append(rig.megabytes())
            rig.answers.clear()
            rig.sent.clear()
    headings = ["sent", "ended twice at the rig", "unsafe at rest", "received", "not ended once"]
    row = [rig.count, twice, unsafe, *_audit(record)]
    report(f"Soak at {_RATE_HZ} triggers/s", [*headings, "words", "withdrawn", "wrong"], [row])
    audited = ["applied", "dwells", "unwanted", "outdated", "turned", "first by a mend"]
    report("What the bridge applied", audited, [[hardware.counts[name] for name in audited]])
    endings = Counter(map(len, revisions.values()))
    print(f"Revisions of schedules, by their count of endings: {dict(endings)}")
    print(f"Calibrations from a beacon: {calibrated} of {_PARTS // 10}")
    print(
        f"New tables in force: {len(list(groupby(filter(None, in_service)))) - 1} of {_PARTS // 10}"
    )
    print(f"MB after each 100,000: {megabytes[9::10]}")
    record.unlink()


def soak() -> None:
    asyncio.run(_soak())
