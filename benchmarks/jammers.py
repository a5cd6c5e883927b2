"""Tracking jammers that fade, fill a band and echo, in the simulator's world."""

import time
from typing import Any

import numpy as np

import dtp
import sim
from benchmarks.common import report, scan_table
from benchmarks.tracking import DWELL_S, LINE, PLANE, dwell
from dtp.base.workers import LocalWorkers
from sim.outcome.baselines import taylor_taper
from sim.scenario.schema import World
from sim.scenario.surroundings import Surroundings
from sim.world.circuit import Excited
from sim.world.emitters import received

HERTZ = 10e9
SETTLING = 300
_FOUND_DB, _FOUND_DWELLS = 1.5, 20  # over the settled median, for the median of so many
_FLATTERS_DB = 6
_RECOVERY_DWELLS = 200
_CALIBRATED = {"amplitude_error_db": 0.1, "phase_error_deg": 0.6}


def table_for(case: tuple[Any, ...], band: float = 0.0, **more: Any) -> dtp.Table:
    array = {"shape": case[0], "frequency_hz": HERTZ}
    if band:
        array["band_hz"] = [HERTZ * (1 - band / 2), HERTZ * (1 + band / 2)]
    return scan_table(*case, array=array, **more)


def world_of(
    seed: int,
    linear: bool,
    jammer: dict[str, Any],
    receiver: dict[str, Any],
    deg_per_s: float = 2.0,
) -> World:
    """One jammer, from 18° to 30° off boresight and outwards."""
    rng = np.random.default_rng([seed, 5])
    side, turn, start_deg = (
        rng.choice((-1, 1)),
        rng.uniform(-0.6, 0.6) * (not linear),
        rng.uniform(18, 30),
    )
    way = side * np.array([np.cos(turn), np.sin(turn)])
    track = [(t, *(way * (start_deg + deg_per_s * t)).tolist()) for t in (0, 6)]
    return World(
        manifold=_CALIBRATED, receiver=receiver, jammers=[{"track": track, "jnr_db": 30} | jammer]
    )


def tracked(table: dtp.Table, world: World, seed: int, dwells: int = 800) -> dict[str, np.ndarray]:
    """For each dwell. Losses are to the jammers as they fade; `mean` is for their mean power."""
    manifold = sim.Manifold(table.spec.antenna, world.manifold, seed, origin=table.spec.origin)
    surroundings = Surroundings(world, manifold, seed)
    programmer = dtp.Programmer(table)
    if world.beacon:
        asked = {"scan": world.beacon.scan, "calibrate": {"states": world.beacon.states}}
        programmer.calibrate(asked, lambda word: surroundings.reading_db(word, 0.0))
    taper = taylor_taper(table.spec.antenna)
    every = np.ones(len(taper), bool)
    own_noise = surroundings.detector.own_noise
    rows = []
    for number, fades in enumerate(surroundings.fades(dwells).T):
        trigger = dwell(number, table.spec.antenna.geometry.linear)
        now = np.array([trigger["time_s"]])
        began = time.perf_counter()
        word = programmer.answer(trigger, evaluations=1_000_000)
        taken_s = time.perf_counter() - began
        power_db = surroundings.reading_db(word, number * DWELL_S, fades=fades)
        began = time.perf_counter()
        programmer.reading(word, power_db)
        taken_s += time.perf_counter() - began
        ours = manifold.excited(word)
        steered = ours.setting._replace(
            closed=every,
            phase_codes=None,
            gain_codes=None,
            factors=taper * manifold.steered(word.scan, 1.0),
        )
        sources = [surroundings.arriving(k, now, 1.0) for k in range(len(fades))]
        heard = [
            surroundings.strengths(now)[:, 0]
            * [received(excited, each)[0] for each in sources]
            / (excited.noise_power + own_noise)
            for excited in (
                ours,
                Excited(manifold.circuit, steered),
                Excited(
                    manifold.circuit,
                    steered._replace(
                        closed=table.on(len(table) // 2), factors=manifold.steered(word.scan, 1.0)
                    ),
                ),
            )
        ]
        losses_db = 10 * np.log10(1 + np.append(np.array(heard) @ fades, heard[0].sum()))
        said = np.nan if word.interference_db is None else word.interference_db
        rows.append([*losses_db, said, 1e3 * taken_s, len(word.jammers or ()), word.gain_loss_db])
    return dict(
        zip(
            ("loss", "taper", "untracked", "mean", "said", "ms", "tracks", "gain_loss"),
            np.array(rows).T,
            strict=True,
        )
    )


def dwells_to_find(loss_db: np.ndarray) -> int:
    windows = np.median(np.lib.stride_tricks.sliding_window_view(loss_db, _FOUND_DWELLS), axis=1)
    return int(np.argmax(windows < np.median(loss_db[SETTLING:]) + _FOUND_DB))


WORLDS: dict[str, tuple[Any, ...]] = {
    "a steady tone": (LINE, 0, {}, {}),
    "a power that varies by 3 dB": (LINE, 0, {"fluctuation": 3}, {}),
    "Rayleigh fading": (LINE, 0, {"fluctuation": "rayleigh"}, {}),
    "readings good to 1 dB": (LINE, 0, {}, {"error_db": 1}),
    "a receiver that clips at 20 dB": (LINE, 0, {}, {"saturation_db": 20}),
    "a band of 1%, not stated": (LINE, 0, {"bandwidth_hz": 0.01 * HERTZ}, {}),
    "a band of 3%, stated": (LINE, 0.03, {"bandwidth_hz": 0.03 * HERTZ}, {}),
    "an echo of -10 dB, 8° away": (
        LINE,
        0,
        {"echo": {"az_offset_deg": 8, "level_db": -10, "doppler_hz": 3}},
        {},
    ),
    "an echo of -6 dB, 0.5° away": (
        LINE,
        0,
        {"echo": {"az_offset_deg": 0.5, "level_db": -6, "doppler_hz": 3}},
        {},
    ),
    "32×32: 3 dB, in a band of 2%": (
        PLANE,
        0,
        {"fluctuation": 3, "bandwidth_hz": 0.02 * HERTZ},
        {},
    ),
}


def _run(table: dtp.Table, job: tuple[World, int]) -> dict[str, np.ndarray]:
    return tracked(table, *job)


def row_for(label: str, seeds: range = range(8)) -> list[Any]:
    case, band, jammer, receiver = WORLDS[label]
    table = table_for(case, band)
    with LocalWorkers(table) as pool:
        runs = list(
            pool.run(
                _run,
                [(world_of(seed, len(case[0]) == 1, jammer, receiver), seed) for seed in seeds],
            )
        )
    found = {name: np.array([run[name][SETTLING:] for run in runs]) for name in runs[0]}
    finding = [dwells_to_find(run["loss"]) for run in runs]
    return [
        label,
        *np.percentile(found["loss"], (50, 95)),
        np.median(found["loss"], axis=1).max(),
        np.median(found["taper"]),
        int(np.median(finding)),
        max(finding),
        100 * np.isfinite(found["said"]).mean(),
        100 * np.mean([run["mean"] - run["said"] >= _FLATTERS_DB for run in runs]),
        np.median(found["ms"]),
    ]


HEADINGS = [
    "",
    "median dB",
    "p95",
    "worst run's median",
    "taper's",
    "dwells to find",
    "at most",
    "stated %",
    "flatter %",
    "ms",
]


def losses() -> None:
    report("Real jammers; 8 runs of 500 dwells, after 300", HEADINGS, [*map(row_for, WORLDS)])


def random_world(seed: int) -> World:
    """Each setting is there half of the time."""
    rng = np.random.default_rng([seed, 9])
    echo = {
        "az_offset_deg": rng.choice((-1, 1)) * np.exp(rng.uniform(np.log(0.3), np.log(10))),
        "level_db": rng.uniform(-20, -5),
        "doppler_hz": rng.uniform(0, 10),
    }
    options = (
        {
            "fluctuation": "rayleigh" if rng.random() < 0.3 else rng.uniform(0, 4),
            "bandwidth_hz": rng.uniform(0, 0.03) * HERTZ,
            "echo": echo,
        },
        {
            "error_db": rng.uniform(0.1, 1),
            "saturation_db": rng.uniform(15, 35),
            "shared_noise_db": rng.uniform(-10, 0),
        },
    )
    jammer, receiver = (
        {key: value for key, value in each.items() if rng.random() < 0.5} for each in options
    )
    return world_of(
        seed, True, jammer | {"jnr_db": rng.uniform(10, 45)}, receiver, rng.uniform(0, 4)
    )


def judged(run: dict[str, np.ndarray]) -> tuple[bool, bool, bool]:
    """Whether it seldom flatters, whether it recovers, and whether it beats the taper.

    To recover is to be, over every later 200 dwells, no more than 1 dB worse than not tracking.
    """
    is_honest = np.mean(run["mean"] - run["said"] >= _FLATTERS_DB) <= 0.01
    ours, untracked = (
        np.median(np.lib.stride_tricks.sliding_window_view(run[name], _RECOVERY_DWELLS), axis=1)
        for name in ("loss", "untracked")
    )
    recovers = (ours - untracked)[_RECOVERY_DWELLS:].max() <= 1
    return (
        bool(is_honest),
        bool(recovers),
        bool(np.median(run["loss"][SETTLING:]) <= np.median(run["taper"][SETTLING:])),
    )


def at_random(count: int = 200) -> None:
    with LocalWorkers(table_for(LINE)) as pool:
        runs = list(pool.run(_run, [(random_world(seed), seed) for seed in range(count)]))
    fractions = 100 * np.mean([*map(judged, runs)], axis=0)
    medians = [
        np.median([np.median(run[name][SETTLING:]) for run in runs]) for name in ("loss", "taper")
    ]
    headings = [
        "worlds",
        "seldom flatters %",
        "recovers %",
        "beats the taper %",
        "median dB",
        "taper's",
    ]
    report("Worlds at random, 10 to 45 dB", headings, [[count, *fractions, *medians]])
