"""Play a scenario, once or over many seeds."""

import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError
from dtp.base.validation import check_kind, check_seed, whole
from dtp.base.workers import LocalWorkers
from dtp.formats.specs.reader import load_spec
from dtp.formats.tables.table_file import load_table
from dtp.model.spec import Spec, TableGrid
from dtp.model.table import Table
from dtp.search.warmup import ONLINE, warm_up
from dtp.service.broker import Broker
from dtp.service.running import run_async
from lookup_tables.build import build_table
from sim.outcome.analysis import Analysis
from sim.outcome.summary import Summary, summarise
from sim.play.realtime import RealTimePlayer
from sim.play.results import Results
from sim.play.virtual import VirtualPlayer
from sim.rig.manifold import Manifold
from sim.scenario.record import read_record
from sim.scenario.schema import Scenario
from sim.scenario.surroundings import Surroundings
from sim.scenario.timeline import Timeline

log = logging.getLogger(__name__)
MAX_RUNS = 10_000


def table_for(
    scenario: Scenario,
    keep_as: Path | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Table:
    """Load the scenario's table, or build it from the spec; a kept one is not built twice."""
    if scenario.spec is None:
        path = scenario.table or (
            read_record(Path(scenario.replay)).table if scenario.replay else None
        )
        if path is None:
            raise InputError("the scenario names no table and no spec; give one")
        return load_table(path)
    spec: Spec = load_spec(scenario.spec, scenario.folder)
    spec = spec if spec.table else spec.replace(table=TableGrid())
    Timeline(
        scenario, Manifold(spec.antenna, scenario.manifold, origin=spec.origin), 0
    )  # refuse it before the build
    warm_up(spec.antenna, *ONLINE)  # with what the build needs, to keep two cores busy
    log.info("Building the table.")
    with tempfile.TemporaryDirectory() as folder:
        return build_table(spec, keep_as or Path(folder) / "table.dtp", on_progress=on_progress)


def simulate(
    scenario: Scenario,
    table: Table | None = None,
    *,
    seed: int | None = None,
    real_time: bool = False,
    broker: str | Broker | None = None,
    prefix: str = "dtp",
    rig_manifold: bool = False,
) -> Results:
    """Play a `scenario` on the virtual clock or, with `real_time` or a `broker`, over MQTT.

    `table` and `seed` take the place of the scenario's. `broker` is a URL, and `prefix` starts each
    topic. With `rig_manifold`, no manifold is started, and a word counts as applied when the rig's
    own reports it.

    >>> scenario = sim.load_scenario({"duration_s": 0.1, "scans": [{"az_deg": [0, 1]}]})
    >>> table = dtp.load_table("line100.dtp")
    >>> sim.simulate(scenario, table).summary["acceptable_percent"]
    100.0
    """
    check_kind("scenario", scenario, Scenario)
    seed = scenario.seed if seed is None else seed
    check_seed(seed)
    broker = Broker.from_url(broker) if isinstance(broker, str) else broker
    if rig_manifold and not broker:
        raise InputError("a rig's manifold needs the rig's broker")
    table = table_for(scenario) if table is None else table
    check_kind("table", table, Table)
    origin = table.spec.origin
    manifold = Manifold(table.spec.antenna, scenario.manifold, seed, origin=origin)
    timeline = Timeline(scenario, manifold, seed)
    if scenario.replay and timeline.calibrations and not manifold.calibration:
        measured = timeline.calibrations[0][1]  # the best that is known of the recorded array
        recorded = table.spec.calibrated(
            measured.gain_db, measured.phase_deg, measured.phase_states
        )
        manifold = Manifold(recorded.antenna, scenario.manifold, seed, origin=origin)
        timeline.surroundings = Surroundings(scenario, manifold, seed)
    warm_up(table.spec.antenna, *ONLINE)
    with one_blas_thread():
        if real_time or broker:
            log.info("Playing %g s in real time over MQTT.", timeline.duration_s)
            trace = run_async(
                RealTimePlayer(table, timeline, manifold, prefix, rig_manifold).play(broker)
            )
        else:
            trace = VirtualPlayer(table, timeline, manifold, seed).play()
        analysis = Analysis(table, timeline, manifold, trace)
        series = analysis.series()
        triggers = analysis.triggers()
    return Results(
        scenario, seed, summarise(analysis, series, triggers), series, triggers, analysis
    )


def _summary(shared: tuple[Scenario, Table], seed: int) -> tuple[int, Summary]:
    return seed, simulate(*shared, seed=seed).summary


def monte_carlo(
    scenario: Scenario,
    runs: int,
    table: Table | None = None,
    *,
    seed: int | None = None,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Play a `scenario` for so many `runs` on the virtual clock, with seeds from `seed` upwards.

    It returns the first seed's results, with `percentiles` and `requirements` over all of them.
    `table` takes the place of the scenario's. `workers` run at once, and `on_progress` gets the
    runs done and in all.

    >>> scenario = sim.load_scenario({"duration_s": 0.1, "scans": [{"az_deg": [0, 1]}]})
    >>> table = dtp.load_table("line100.dtp")
    >>> sim.monte_carlo(scenario, 2, table, workers=1).runs
    2
    """
    if not 1 <= (runs := whole("runs", runs)) <= MAX_RUNS:
        raise InputError(f"runs: should be from 1 to {MAX_RUNS:,}, not {runs}")
    table = table_for(scenario) if table is None else table
    first = simulate(scenario, table, seed=seed)
    others: dict[int, Summary] = {}
    with LocalWorkers((scenario, table), workers) as pool:
        for own_seed, summary in pool.run(_summary, range(first.seed + 1, first.seed + runs)):
            others[own_seed] = summary
            if on_progress:
                on_progress(1 + len(others), runs)
    return replace(first, other_summaries=tuple(others[key] for key in sorted(others)))
