"""`python -m benchmarks [PART...]` prints the figures of docs/performance.md."""

import argparse
import platform

from benchmarks import (
    adapting,
    bridging,
    budgets,
    calibrating,
    channels,
    coupling,
    covers,
    design,
    exact,
    gain_codes,
    hardware,
    jammers,
    kinds,
    mixes,
    mqtt,
    pace,
    power,
    reoptimise,
    scale,
    soak,
    studies,
    tracking,
)
from benchmarks.common import OUT
from dtp.base.workers import core_count
from dtp.search.warmup import warm_up

PARTS = {
    "quality": design.quality,
    "peers": design.peers,
    "anytime": budgets.anytime,
    "start": budgets.start,
    "weights": exact.weights,
    "trade": studies.trade,
    "batches": studies.batches,
    "hard-entry": studies.hard_entry,
    "release": kinds.no_slower,
    "release-other": kinds.other_work,
    "kinds": kinds.new_notches,
    "transform": kinds.transform,
    "hardware": hardware.as_built,
    "adapt": adapting.losses,
    "adapt-chart": adapting.chart,
    "calibrate": calibrating.reach,
    "calibrate-chart": calibrating.chart,
    "calibrate-bearings": calibrating.bearings,
    "track": tracking.losses,
    "jammers": jammers.losses,
    "jammers-random": jammers.at_random,
    "track-rates": tracking.clock_rates,
    "track-weaving": tracking.weaving,
    "track-chart": tracking.chart,
    "track-mqtt": pace.tracking,
    "schedule": pace.schedules,
    "slow-link": pace.slow_link,
    "bridge": bridging.own_time,
    "look-ahead": pace.look_ahead,
    "trim": channels.trim,
    "gain-codes": gain_codes.reach,
    "gain-codes-speed": gain_codes.speed,
    "gain-codes-track": gain_codes.tracking,
    "coupling": coupling.reach,
    "coupling-speed": coupling.speed,
    "coupling-track": coupling.loop,
    "mixes": mixes.new_notches,
    "mixes-hard": mixes.hard_notches,
    "mixes-contracts": mixes.contracts,
    "monopulse": channels.monopulse,
    "ratios": reoptimise.ratios,
    "reoptimise": reoptimise.speed,
    "limits": reoptimise.limits,
    "arrays": scale.arrays,
    "pattern": scale.pattern_file,
    "tables": scale.tables,
    "covers": covers.reach,
    "covers-yosys": covers.synthesis,
    "power": power.chips_awake,
    "power-triggers": power.triggers,
    "mqtt": mqtt.round_trips,
    "soak": soak.soak,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}")
    OUT.mkdir(exist_ok=True)
    for table in OUT.glob("*.dtp"):  # an older version of the search may have built it
        table.unlink()
    print(f"{core_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    warm_up()
    for name in parts:
        PARTS[name]()
