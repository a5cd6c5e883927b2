"""Coupled dipoles: words solved again by nec2c, their time, and calibrating and tracking."""

from itertools import islice
from typing import Any

import numpy as np

import dtp
import sim
from benchmarks.common import OUT, random_triggers, report, scan_spec
from benchmarks.jammers import SETTLING, tracked, world_of
from benchmarks.tracking import LINE
from lookup_tables import build_table
from sim.rig.manifold import Imperfections
from sim.rig.receiver import Beacon
from sim.world.radiation import unit_vectors
from tests.dipoles import Dipoles

_REFLECTIONS = {"open": 1, "short": -1}
_LINE = ([64], [40, 56], -16)
_PLANE = ([16, 16], [150, 215], -16)
_BITS = {"phase_bits": 6}


def dipoles_of(shape: list[int], reflection: str) -> tuple[Dipoles, dict[str, Any]]:
    dipoles = Dipoles(dtp.load_spec({"array": {"shape": shape}}).antenna.positions)
    folder = OUT / f"dipoles-{dipoles.size}"
    folder.mkdir(exist_ok=True)
    steps = {"theta_step_deg": 2, "phi_step_deg": 4} if len(shape) == 2 else {}
    return dipoles, dipoles.spec(folder, reflection, **steps)


def _table(name: str, spec: dict[str, Any]) -> dtp.Table:
    return build_table(dtp.load_spec(spec), OUT / f"coupled-{name}.dtp")


def _notch_db(dipoles: Dipoles, word: dtp.ControlWord, reflection: int, world: Any) -> float:
    """By nec2c, or else by the `world`, which is a manifold."""
    (notch,) = word.notches
    count = 41 if notch.el_deg else 161
    az, el = np.meshgrid(
        np.linspace(*notch.az_deg, count), np.linspace(*notch.el_deg, count) if notch.el_deg else 0
    )
    az, el = np.append(word.scan.az_deg, az), np.append(word.scan.el_deg, el)
    if world:
        waves = world.aperture.plane_waves(unit_vectors(az, el), 1.0)
        fields = np.linalg.norm(waves @ world.excited(word).weights(1.0), axis=1)
    else:
        drive = np.exp(2j * np.pi * word.phase_codes / 2**word.phase_bits)
        fields = dipoles.fields(drive, word.on, reflection, az, el)
    return float(20 * np.log10(fields[1:].max() / fields[0]))


def reach() -> None:
    rows = []
    for array, width_deg, depth_db, control, by_nec2c in (
        (_LINE, 2, -35, _BITS, 60),
        (_LINE, 2, -48, _BITS | {"phase_trim_deg": 35}, 60),
        (_PLANE, 4, -35, _BITS, 4),
    ):
        for name, reflection in _REFLECTIONS.items():
            dipoles, sections = dipoles_of(array[0], name)
            label = f"{dipoles.size}-{name}{depth_db}"
            table = _table(label, scan_spec(*array, depth_db, control=control) | sections)
            programmer = dtp.Programmer(table, deadline_ms=200)
            triggers = random_triggers(
                len(array[0]) == 1, width_deg, gap_deg=8 * len(array[0]) ** 1.5
            )
            words = [w for w in map(programmer.answer, islice(triggers, 60)) if w.acceptable]
            world = sim.Manifold(table.spec.antenna)
            true_db = np.array(
                [
                    _notch_db(dipoles, w, reflection, k >= by_nec2c and world)
                    for k, w in enumerate(words)
                ]
            )
            errors_db = np.abs(true_db - [word.notch_db[0] for word in words])
            held = 100 * np.mean(true_db <= depth_db)
            rows.append(
                [label, len(words) / 0.6, held, errors_db[:by_nec2c].max(), errors_db.max()]
            )
    headings = ["", "acceptable %", "of those, held %", "worst error by nec2c, dB", "by either"]
    report("Coupled dipoles; 60 triggers", headings, rows)


def _spread_coupling(shape: list[int]) -> dict[str, Any]:
    """Too many for nec2c: the 16×16's coupling at each offset from its middle, and its element."""
    small, sections = dipoles_of(_PLANE[0], "open")
    middle = 8 * 16 + 8
    large = Dipoles(dtp.load_spec({"array": {"shape": shape}}).antenna.positions)
    steps = np.rint(2 * (large.xy[:, None] - large.xy)).astype(int)
    near = (np.abs(steps) < 8).all(axis=2)
    large.s = np.where(near, small.s[middle][np.where(near, middle + steps @ (1, 16), 0)], 0) * 0.9
    large.write_touchstone(OUT / "large.ts", 5)
    element = {"file": sections["array"]["element"]["files"].replace("*", str(middle))}
    return {
        "array": {"shape": shape, "frequency_hz": large.hertz, "element": element},
        "hardware": {"coupling": str(OUT / "large.ts"), "off_reflection": "open"},
    }


def speed() -> None:
    rows = []
    for array, depth_db in ((_LINE, -35), (_PLANE, -35), (([32, 32], [512, 760], -18), -42)):
        shape = array[0]
        sections = _spread_coupling(shape) if shape[0] == 32 else dipoles_of(shape, "open")[1]
        ideal = scan_spec(*array, depth_db, control=_BITS)
        specs = ideal, ideal | {"array": sections["array"]}, ideal | sections
        programmers = [
            dtp.Programmer(_table(f"{shape}-{k}", spec), deadline_ms=500)
            for k, spec in enumerate(specs)
        ]
        triggers = random_triggers(len(shape) == 1, 2 * len(shape), gap_deg=8 * len(shape) ** 1.5)
        words = [
            [each.answer(trigger) for each in programmers] for trigger in islice(triggers, 100)
        ]
        searched = [row for row in words if all(word.source == "optimised" for word in row)]
        ms = np.median([[word.elapsed_ms for word in row] for row in searched], axis=0)
        rows.append(
            [str(shape), ms[0], *(ms[1:] / ms[0]), ms[2], sum(r[2].acceptable for r in words)]
        )
    headings = ["", "ms, ideal", "× with patterns", "× with coupling too", "ms", "acceptable %"]
    report("A new notch; 100 triggers", headings, rows)


def loop() -> None:
    """The array is fresh from assembly, and the jammer is a tone that moves at 2°/s."""
    errors = {"amplitude_error_db": 1, "phase_error_deg": 30}
    by_code = errors | {"state_error_db": 0.6, "state_error_deg": 4}
    cases = [
        (f"64 dipoles, {name}", scan_spec(*_LINE, -35) | dipoles_of([64], name)[1], errors, False)
        for name in _REFLECTIONS
    ]
    cases.append(("100, errors by code, learned", scan_spec(*LINE), by_code, True))
    rows = []
    for label, spec, flaws, states in cases:
        table = _table(label, spec | {"control": _BITS})
        built = {"manifold": Imperfections(**flaws), "beacon": Beacon(states=states)}
        worlds = (world_of(seed, True, {}, {}).model_copy(update=built) for seed in range(8))
        losses_db = [tracked(table, w, seed)["loss"][SETTLING:] for seed, w in enumerate(worlds)]
        rows.append([label, *np.percentile(losses_db, (50, 95))])
    report("Calibrated from a beacon, then tracking 30 dB; 8 runs", ["", "loss dB", "p95"], rows)
