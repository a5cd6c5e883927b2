"""A calibration in files: the plan of its probes, and the runs that their readings make."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtp.antenna.directions import Scan
from dtp.base.arrays import Floats, unpack_mask
from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.base.writing import check_suffix, check_writable, write_csv
from dtp.estimation.beacon.evidence import BeaconProbe
from dtp.formats.sequences.probes import read_plan, read_readings, write_plan
from dtp.model.spec import Spec
from dtp.programmer.messages import Trigger
from dtp.programmer.words.dcc import probe_bytes
from dtp.search.online.beacon import MOST_PRODUCTS, BeaconRun, check_size, default_readings
from dtp.search.warmup import warm_up

log = logging.getLogger(__name__)
_MOST_BEARINGS = 2000


class Asked(NamedTuple):
    """The command line's options for a calibration."""

    spec: Spec
    az_deg: Sequence[float]
    el_deg: Sequence[float]
    range_m: float | None
    probes_a_bearing: int | None
    learns_states: bool
    seed: int

    def bearings(self) -> list[Scan]:
        count = max(len(self.az_deg), len(self.el_deg), 1)
        if {len(self.az_deg), len(self.el_deg)} - {0, count}:
            raise InputError(
                f"--az and --el go in pairs, and there are {len(self.az_deg)} and "
                f"{len(self.el_deg)}; give an --el for each --az, or none"
            )
        pairs = zip(self.az_deg or [0.0] * count, self.el_deg or [0.0] * count, strict=True)
        scans = [self.trigger({"az_deg": az, "el_deg": el}).scan for az, el in pairs]
        if len(set(scans)) < len(scans):
            raise InputError("--az and --el: give each bearing once")
        return scans

    def trigger(self, beacon: Scan | dict[str, float]) -> Trigger:
        settings = {
            "readings": self.probes_a_bearing,
            "range_m": self.range_m,
            "states": self.learns_states,
        }
        return checked(Trigger, {"scan": beacon, "calibrate": settings})

    def runs(self, counts: dict[Scan, int] | None = None) -> list[BeaconRun]:
        """Return a run for each bearing, with probes of its own."""
        antenna = self.spec.antenna
        usual = self.probes_a_bearing or default_readings(antenna, self.learns_states)
        counts = counts or dict.fromkeys(self.bearings(), usual)
        if len(counts) > _MOST_BEARINGS:
            raise InputError(
                f"calibrate: has {len(counts):,} bearings; the limit is {_MOST_BEARINGS:,}"
            )
        check_size(antenna, sum(counts.values()))
        warm_up(antenna, "calibrating")
        return [
            BeaconRun(
                self.spec,
                beacon,
                count,
                self.range_m,
                seed=self.seed + number,
                learns_states=self.learns_states,
            )
            for number, (beacon, count) in enumerate(counts.items())
        ]

    def row(self, run: BeaconRun, probe: BeaconProbe) -> dict[str, Any]:
        """Return a probe's row of a plan."""
        beacon = {f"beacon_{name}": value for name, value in run.scan.model_dump().items()}
        beacon |= {"beacon_range_m": self.range_m} if self.range_m else {}
        return probe.scan.model_dump() | probe_bytes(run, probe) | beacon


def write_probes(asked: Asked, path: Path) -> dict[str, Any]:
    check_suffix(path, ".csv")
    check_writable(path)
    runs = asked.runs()
    write_plan(path, (asked.row(run, run.planned(k)) for run in runs for k in range(run.count)))
    return {"probes": sum(run.count for run in runs), "plan": str(path)}


def save_beside(out: Path, probes: list[dict[str, Any]], powers_db: list[float]) -> None:
    """Save the probes and readings so far, so that a calibration that fails does not lose them."""
    if probes:
        plan, readings = (out.with_name(f"{out.stem}-{name}.csv") for name in ("plan", "readings"))
        write_plan(plan, probes)
        write_csv(readings, {"probe": range(len(probes)), "power_db": powers_db})
        log.info(
            "The %d readings so far are saved: --plan %s --readings %s", len(probes), plan, readings
        )


def recorded_runs(
    asked: Asked, plan: Path | None, readings: Path, named: Sequence[str]
) -> list[BeaconRun]:
    """Return the runs that a file of readings makes.

    With no plan, the probes are made again from the spec and the seed.
    """
    most_rows = min(MOST_PRODUCTS // asked.spec.antenna.size, 1 << 20)
    powers_db = read_readings(readings, most_rows, named)
    runs = (
        _as_planned(asked, plan, readings, powers_db)
        if plan
        else _made_again(asked, readings, powers_db)
    )
    places = "; ".join(f"az {run.scan.az_deg:g}°, el {run.scan.el_deg:g}°" for run in runs[:12])
    log.info("The beacon is taken to be at %s%s.", places, " and more" * (len(runs) > 12))
    return runs


def _made_again(asked: Asked, readings: Path, powers_db: Floats) -> list[BeaconRun]:
    bearings = asked.bearings()
    runs = asked.runs({bearings[0]: len(powers_db)} if len(bearings) == 1 else None)
    if len(powers_db) != (total := sum(run.count for run in runs)):
        raise InputError(
            f"{readings}: has {len(powers_db):,} readings, and these bearings have {total:,} "
            "probes; give the same --count as for the plan, or give --plan"
        )
    powers = iter(powers_db.tolist())
    for run in runs:
        for number in range(run.count):
            run.record(run.planned(number), next(powers))
    return runs


def _as_planned(asked: Asked, plan: Path, readings: Path, powers_db: Floats) -> list[BeaconRun]:
    rows = [row for _, row in zip(powers_db, read_plan(plan), strict=False)]
    if len(rows) < len(powers_db):
        raise InputError(
            f"{readings}: has a reading for probe {len(powers_db) - 1}, and those of {plan} are 0 "
            f"to {len(rows) - 1}; number the readings from 0"
        )
    by_bearing: dict[Scan, list[int]] = {}
    for number, beacon in enumerate(_beacons(asked, plan, rows)):
        by_bearing.setdefault(beacon, []).append(number)
    ranges_m = {fields.get("beacon_range_m") for _, fields in rows}
    if len(ranges_m) > 1:
        raise InputError(f"{plan}: its beacon_range_m should be the same in every row")
    asked = asked._replace(range_m=_overruled(plan, "range_m", ranges_m.pop(), asked.range_m))
    asked.trigger(Scan())  # checks the range
    runs = asked.runs({beacon: len(numbers) for beacon, numbers in by_bearing.items()})
    for run, numbers in zip(runs, by_bearing.values(), strict=True):
        for number in numbers:
            run.record(_probe_in(asked.spec, *rows[number]), float(powers_db[number]))
    return runs


def _beacons(asked: Asked, plan: Path, rows: list[tuple[str, dict[str, Any]]]) -> Iterator[Scan]:
    """Yield each row's beacon. With phase codes, an older plan gives it as every probe's scan."""
    has_codes = bool(asked.spec.antenna.phase_bits)
    planned = [
        tuple(
            fields.get(f"beacon_{name}", fields[name] if has_codes else None)
            for name in ("az_deg", "el_deg")
        )
        for _, fields in rows
    ]
    distinct = list(dict.fromkeys(planned))
    count = len(asked.bearings())
    if (asked.az_deg or asked.el_deg) and count != len(distinct):
        raise InputError(
            f"{plan}: its readings are for {len(distinct)} bearings, and --az and --el give "
            f"{count}; leave them out to take the plan's"
        )
    scans = {}
    for number, (az_deg, el_deg) in enumerate(distinct):
        angles = {
            name: _overruled(plan, name, own, given[number] if given else None) or 0.0
            for name, own, given in (
                ("az_deg", az_deg, asked.az_deg),
                ("el_deg", el_deg, asked.el_deg),
            )
        }
        scans[az_deg, el_deg] = checked(Scan, angles, f"{plan}: the beacon")
    return (scans[az_deg, el_deg] for az_deg, el_deg in planned)


def _overruled(plan: Path, name: str, planned: float | None, given: float | None) -> float | None:
    if given is not None and planned not in (None, given):
        log.warning(
            "%s: is for a beacon with %s %g, and %g is given and used", plan, name, planned, given
        )
    return planned if given is None else given


def _probe_in(spec: Spec, place: str, fields: dict[str, Any]) -> BeaconProbe:
    size = spec.antenna.size
    bits = spec.antenna.phase_bits
    mask = fields.get("mask", b"")
    phases = fields.get("phases", b"")
    if (len(mask), len(phases)) != ((size + 7) // 8, size * bool(bits)) or max(
        phases, default=0
    ) >> (bits or 8):
        raise InputError(f"{place}: its mask or phases are not for this spec's array")
    scan = checked(Scan, {name: fields[name] for name in ("az_deg", "el_deg")}, place)
    return BeaconProbe(
        unpack_mask(mask, size), scan, np.frombuffer(phases, np.uint8) if bits else None
    )
