"""Get the process ready, so that no timed search or first trigger pays for compiling.

Each part calls some kernels on a tiny array. A command asks only for the parts that it needs.
"""

import gc
import logging
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from dtp.antenna import layout
from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import direction_rows
from dtp.antenna.feed import Control, Feed
from dtp.antenna.geometry import Geometry
from dtp.antenna.kernels import band, risk
from dtp.antenna.kernels.fields import noise_gain
from dtp.antenna.kernels.sectors import sector_counts
from dtp.antenna.kernels.survey import survey
from dtp.base.compilation import has_a_disk_cache
from dtp.base.workers import core_count
from dtp.model.demand import Demand, Notch
from dtp.model.spec import Spec
from dtp.search import sampling
from dtp.search.problem import Problem

log = logging.getLogger(__name__)
_PROGRESS_SECONDS = 5.0
_ready: set[str] = set()


def _problem(shape: tuple[int, ...] = (16,), control: Control | None = None) -> Problem:
    geometry = Geometry(layout.lattice(shape))
    return Problem(
        Spec(Antenna(geometry, Feed(geometry.size, control))),
        Demand(notches=(Notch(az_deg=(50, 60)),)),
    )


def _line() -> None:
    _problem().goal.check(np.ones(16, bool))


def _plane() -> None:
    _problem((4, 4)).goal.check(np.ones(16, bool))


def _nulls() -> None:
    _problem().goal.filled.null_width_deg()


def _widths() -> None:
    _problem().goal.filled.hpbw_deg()


def _fields() -> None:
    goal = _problem().goal
    goal.filled.powers(direction_rows(0, 0))
    sector_counts(goal.sectors[0], goal.geometry.resolution, 1.0)
    assert goal.filled.beam_power


def _tabu(has_codes: bool = False) -> None:
    from dtp.search.kernels.flips import Tuning
    from dtp.search.moves import Moves
    from dtp.search.online.shaping import shaped
    from dtp.search.tabu import Hinge, Walk

    problem = _problem(control=Control(6, 30.0, 6) if has_codes else None)
    on = np.ones(16, bool)
    chosen = np.arange(16)
    goal = problem.goal
    samples = sampling.join(
        sampling.objective_groups(goal, "none", 2) + sampling.bound_groups(goal, 2)
    )
    moves = Moves.of(problem.source, on)
    aims = Hinge(0.7, 0.1), Tuning(5, 0.01, 0.2, False, False)
    devices = moves.devices(chosen, 1) if has_codes else None
    field = moves.field(samples.directions)
    Walk(
        problem.source, problem.genes, on, chosen, samples, field, *aims, None, moves, devices
    ).advance(1, 0)
    if has_codes:
        shaped(moves, samples, chosen)


def _codes() -> None:
    _tabu(has_codes=True)


def _difference() -> None:
    problem = _problem()
    spec = Spec(Antenna(Geometry(layout.lattice((16,)), monopulse="az")))
    Problem(spec, problem.goal.demand).goal.check(np.ones(16, bool))


def _relaxation() -> None:
    from dtp.search.offline.relaxation import Relaxation

    Relaxation(_problem()).anneal(1.2, np.random.default_rng(0), float)


def _population() -> None:
    from dtp.search.offline.costs import PopulationCosts

    PopulationCosts(_problem()).costs(np.ones((1, 16), bool))


def _peaks() -> None:
    _problem((4, 4)).goal.pattern(np.ones(16, bool)).maxima(-20)


def _sidelobes() -> None:
    _problem().goal.filled.high_sidelobes(-20, 0)


def _band() -> None:
    goal = _problem().goal
    band.worst_frequency(goal.filled.field, goal.geometry.coverage, (0.0, 0.0), (0.5, 0.0, 1.0))


def _risk() -> None:
    goal = _problem().goal
    field = goal.filled.field
    lobes = goal.geometry.resolution
    power, covariance = risk.weight_moments(field)
    risk.sector_risk(field, field, goal.sectors[0], 0.1, (0.0, 0.0), lobes, power, covariance, 0.01)
    risk.peak_risk(field, np.zeros((0, 3)), 0.1, 1.0, power, 0.01, 1)
    risk.passing(noise_gain(field, 0.0, 0.0, 1.0, 1.0), risk.highest_amplitude(5.0, 1.0, 1.0, 0.05))


def _shortlist() -> None:
    from dtp.search.kernels.shortlist import (
        KEY_SIZE,
        Index,
        Store,
        best_start,
        demand_key,
        shortlist,
    )

    goal = _problem().goal
    on = np.ones(16, bool)
    index = Index(np.zeros((1, KEY_SIZE)), np.zeros(1, np.int64))
    store = Store(np.packbits(on)[None], index, index, index, 1.0, False, goal.geometry.resolution)
    best_start(*shortlist(store, goal.sources, (0.0, 0.0), goal.sectors, 0, 0.0, on, ~on, on), 1)
    demand_key(store, (0.0, 0.0), goal.sectors)


def _nulling() -> None:
    from dtp.search.kernels.nulling import Flips, NullingLimits, lowest_cost

    reals = np.zeros(1, np.float32)
    whole = np.zeros(1, np.int64)
    flips = Flips(
        reals[None].copy(), reals[None, None].copy(), reals, whole, whole, reals[None].copy(), reals
    )
    limits = NullingLimits(reals, reals, 0, 1)
    field = reals[None].copy()
    lowest_cost(flips, limits, field, (1.0, 1), whole, whole, 0.0, np.zeros(1, bool))


def _tracking() -> None:
    from dtp.estimation.jammers import kernels

    one = np.ones((1, 1))
    reals = np.ones((1, 1), np.float32)
    pair = reals.repeat(2, 0)
    reading = 1.0, 1.0, False
    kernels.posterior_moments(
        np.zeros(1), one, np.ones(1, np.int64), one, 0.1, one[0], reading, (1.0, 1.0, 1.0)
    )
    waves = np.ones((1, 1), np.complex64)
    two, square = np.zeros(2), np.zeros((2, 2))
    kernels.field_jacobian(waves, waves[0], np.ones((2, 1)), two, two, two, square)
    kernels.cross_covariance(square, one, one[0])
    kernels.null_rows(waves, two, 1.0, one)
    kernels.changed_covariance(one, one, one[0], one[0])
    kernels.best_correlations(reals, reals[0], np.zeros((1, 1), np.int64))
    kernels.path_powers(
        pair[None], np.ones((3, 1)), pair, np.zeros((1, 3)), pair[None], pair, pair.T.copy()
    )


def _calibrating() -> None:
    from dtp.estimation.beacon import kernels

    phasors = np.zeros((1, 2, 1), np.int8)
    on = np.zeros((1, 1), np.uint8)
    responses = np.zeros((4, 1), np.float32)
    fields = np.zeros((1, 2), np.float32)
    kernels.probe_fields(phasors, on, responses, fields)
    kernels.probe_adjoint(phasors, on, fields, responses)


# Two processes compile from either end, so the short parts lie where they meet.
_PARTS: dict[str, Callable[[], None]] = {
    part.__name__[1:]: part
    for part in (
        _line,
        _plane,
        _nulls,
        _widths,
        _fields,
        _sidelobes,
        _band,
        _difference,
        _risk,
        _peaks,
        _population,
        _calibrating,
        _relaxation,
        _nulling,
        _shortlist,
        _tracking,
        _codes,
        _tabu,
    )
}
OFFLINE = ("population", "relaxation", "peaks", "tabu")
ONLINE = ("shortlist", "peaks", "calibrating", "nulling", "tracking", "tabu")


def warm_up(antenna: Antenna | None = None, *parts: str) -> None:
    """Compile, or load from disk, what measuring this array needs and the `parts`; or else all."""
    needed = set(_PARTS) if antenna is None else _needed(antenna, parts)
    wanted = [name for name in _PARTS if name in needed and name not in _ready]
    if not wanted:
        return
    if not _ready:
        # Freeing one large block makes glibc keep later ones, which saves a page fault per 4 kB.
        np.empty(30 << 20, np.uint8)
    left = deque(wanted)
    with ExitStack() as while_compiling:

        def on_compiling() -> None:
            while_compiling.enter_context(_progress_of_compiling())
            if gc.isenabled():  # it would take a tenth of the time, and the compiler frees little
                gc.disable()
                while_compiling.callback(gc.enable)
            if left and core_count() > 1 and has_a_disk_cache(survey):
                while_compiling.enter_context(_helper(list(reversed(left))))

        with event.install_listener("numba:compile", _AtFirstEvent(on_compiling)):
            while left:
                _PARTS[left.popleft()]()
    _ready.update(wanted)


def _needed(antenna: Antenna, parts: tuple[str, ...]) -> set[str]:
    needed = {*_for_measuring(antenna), *parts}
    if antenna.geometry.collinear:
        needed.discard("peaks")
    if antenna.feed.has_free_codes and "tabu" in needed:
        needed.add("codes")
    return needed


def _for_measuring(antenna: Antenna) -> list[str]:
    lists_sidelobes = antenna.geometry.worst_within_band or antenna.feed.variance > 0
    return [
        "line" if antenna.geometry.linear else "plane",
        "nulls",
        "widths",
        "fields",
        *["sidelobes"] * lists_sidelobes,
        *["band"] * antenna.geometry.worst_within_band,
        *["difference"] * bool(antenna.geometry.monopulse),
        *["risk"] * (antenna.feed.variance > 0),
    ]


class _AtFirstEvent(event.Listener):
    """A listener that acts when compiling first starts.

    Kernels that load from the disk cause no event.
    """

    def __init__(self, action: Callable[[], None]) -> None:
        self._actions = [action]

    def on_start(self, _: Any) -> None:
        while self._actions:
            self._actions.pop()()

    def on_end(self, _: Any) -> None:
        """Do nothing, as the listener's interface asks only for the method."""


@contextmanager
def _helper(parts: list[str]) -> Iterator[None]:
    """Compile these parts into the disk cache in another process.

    If it fails, this one does it all.
    """
    process = None
    nowhere = subprocess.DEVNULL
    code = (
        "import gc, sys; gc.disable(); sys.path.insert(0, sys.argv[1]); "
        "from dtp.search.warmup import _PARTS; "
        "[_PARTS[name]() for name in sys.argv[2:]]"
    )
    if not getattr(sys, "frozen", False):
        with suppress(OSError):
            command = [sys.executable, "-P", "-c", code, str(Path(__file__).parents[2]), *parts]
            process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    try:
        yield
    finally:
        if process and process.poll() is None:
            process.kill()
            process.wait()


@cache
def _say_that_it_compiles() -> None:
    log.info("Compiling the inner loops. This happens once, and takes up to half a minute.")


@contextmanager
def _progress_of_compiling() -> Iterator[None]:
    done = threading.Event()

    def tell() -> None:
        began = time.monotonic()
        _say_that_it_compiles()
        while not done.wait(_PROGRESS_SECONDS):
            log.info("Still at work: %.0f s so far.", time.monotonic() - began)

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield
    finally:
        done.set()
        teller.join()  # workers may be forked next
