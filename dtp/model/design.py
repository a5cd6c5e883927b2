"""A set of elements for one demand, with its figures."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dtp.antenna.element import COSINE
from dtp.antenna.feed import Codes, Feed
from dtp.antenna.hardware import CalibrationMessage
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.base.lazy import Result
from dtp.base.writing import check_suffix, write_csv, write_json
from dtp.model.confidence import deepest_db
from dtp.model.demand import FLOORS
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import Verdict

NEWEST_FORMAT = 5
_OF_THE_SEARCH = ("algorithm", "seed", "seconds", "evaluations")
_SHAPES = "; on a lattice, they may be shaped (ny, nx)"
GIVEN = "given"
"""The `algorithm` of a set from elsewhere."""


def format_version(spec: Spec, as_table: bool = False) -> int:
    """Return the oldest format whose readers cannot misread a file about this spec.

    Version 2 is for hardware that is not ideal. Version 3 is for phase trim, monopulse, and a
    calibration with delays or broken elements. Version 4 is for gain codes, measured states,
    coupling, an element's gain or power, and limits and objectives on gain. Version 5 is for
    keep-outs, `[power]`, `max_null_growth`, `always_on`, and a table that has a cover or whose
    phase codes allow for embedded patterns.
    """
    feed = spec.antenna.feed
    hardware = feed.hardware
    constraints = spec.accept.keep_out, spec.thinning.max_null_growth, spec.thinning.always_on
    is_a_new_table = as_table and (spec.grid.cover or spec.antenna.steers_by_patterns)
    if is_a_new_table or any(constraints) or hardware.supply:
        return 5
    absolutes = *spec.antenna.rating, *(getattr(spec.accept, name) for name in FLOORS)
    is_about_gain = spec.thinning.objective in ("gain", "fewest")
    if feed.gain_bits or hardware.tables or is_about_gain or set(absolutes) != {None}:
        return 4
    marked = hardware.delays is not None or hardware.failed or hardware.stuck_on
    if feed.trims or spec.antenna.geometry.monopulse or marked:
        return 3
    return 1 if hardware.ideal else 2


def format_of(name: str, spec: Spec) -> dict[str, Any]:
    return {"format": name, "version": format_version(spec, name == "dtp-table")}


def hardware_of(feed: Feed) -> dict[str, Any]:
    """Return the hardware as JSON values; nothing if it is ideal.

    Tables of states and of coupling are only named.
    """
    hardware = feed.hardware
    known = hardware.tolerances.model_dump()
    if hardware.calibration is not None:
        known["calibration"] = CalibrationMessage.of(hardware.calibration).model_dump()
    if hardware.switches is not None:
        known["switches"] = hardware.switches.tolist()
    if hardware.delays is not None:
        known["delay_periods"] = hardware.delays.tolist()
    if hardware.failed or hardware.stuck_on:
        known |= {"failed": hardware.failed, "stuck_on": hardware.stuck_on}
    if hardware.tables:
        known["judged_with"] = list(hardware.tables)
    return {} if hardware.ideal else {"hardware": known}


def feed_figures(goal: Goal, verdict: Verdict, decimals: int = 6) -> dict[str, float]:
    """Return gain and EIRP, and the figures that only phase trim, coupling and `[power]` give."""
    figures = verdict.gain.figures(decimals)
    if verdict.dc_power_w is not None:
        figures["dc_power_w"] = verdict.dc_power_w
    if goal.feed.trims:
        figures["trim_loss_db"] = round(trim_loss_db(goal, verdict), decimals)
    if (reflection_db := goal.feed.worst_reflection_db(verdict.excitation)) is not None:
        figures["active_reflection_db"] = round(reflection_db, decimals)
    return figures


def optional_figures(goal: Goal, verdict: Verdict) -> dict[str, Any]:
    """Return `feed_figures`, and those that only errors, keep-outs and monopulse give, as JSON
    values."""
    figures: dict[str, Any] = {}
    if verdict.confidence is not None:
        figures["confidence"] = verdict.confidence
        if not goal.feed.coupling:
            figures["deepest_notch_db"] = deepest_db(goal)
    figures |= feed_figures(goal, verdict)
    if verdict.keep_out_db:
        figures["keep_out_db"] = list(verdict.keep_out_db)
    if verdict.difference:
        figures["difference"] = [
            each._asdict() | {"notch_db": list(each.notch_db)} for each in verdict.difference
        ]
    return figures


def blank_figures(goal: Goal, verdict: Verdict) -> dict[str, Any]:
    """Return the figures in place of those of a set that lights a site.

    With no beam, there are no levels.
    """
    figures: dict[str, Any] = {"acceptable": False, "blanked": True}
    figures["reason"] = goal.explain(verdict)
    figures |= {"psll_db": None, "notch_db": [], "hpbw_deg": None, "directivity_dbi": None}
    return figures | ({"dc_power_w": goal.supply.watts(goal.blank_set)} if goal.supply else {})


def trim_loss_db(goal: Goal, verdict: Verdict) -> float:
    """Return the gain that phase trim costs: the set's beam without it, over that with it."""
    if verdict.trim is None:
        return 0.0
    untrimmed = goal.excite(verdict.on, goal.feed.at_another_scan(goal.steering, verdict.codes))
    beam_power = Pattern(goal.antenna, untrimmed.weights, goal.scan, gridded=False).beam_power
    return 10 * math.log10(beam_power / verdict.pattern.beam_power)


def code_fields(goal: Goal, codes: Codes) -> dict[str, Any]:
    """Return the codes that a verdict assumed, as a file's JSON values."""
    phases, gains = goal.feed.rig_codes(goal.steering, codes)
    fields: dict[str, Any] = {}
    if phases is not None:
        fields |= {"phase_bits": goal.feed.phase_bits, "phase_codes": phases.tolist()}
    if gains is not None:
        fields |= {"gain_bits": goal.feed.gain_bits, "gain_codes": gains.tolist()}
        fields["gains"] = gains.astype(np.uint8).tobytes().hex()
        if phases is not None:
            fields["phases"] = phases.astype(np.uint8).tobytes().hex()
    return fields


def code_columns(goal: Goal, codes: Codes) -> dict[str, list[int]]:
    fields = code_fields(goal, codes)
    return {name[:-1]: fields[name] for name in ("phase_codes", "gain_codes") if name in fields}


class Progress(NamedTuple):
    """One point of a convergence curve: the best set so far."""

    evaluations: int
    seconds: float
    objective_db: float
    acceptable: bool = True
    """The best set is the one that meets the demand, so the objective may rise when one does."""


@dataclass(frozen=True)
class Design(metaclass=Result):
    """A set of elements with its measured figures, from `thin` or `load_design`.

    `on` has the shape (N,). `verdict` holds the levels, and `objective_db` the value that was
    minimised. `convergence` has a point for each improvement: its `evaluations`, `seconds`,
    `objective_db` and whether it was `acceptable`. `algorithm`, `seed`, `seconds` and `evaluations`
    say how it was found.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> design = dtp.thin(spec, evaluations=2000)
    >>> design.on.shape, design.figures()["acceptable"]
    ((40,), True)
    """

    goal: Goal = field(repr=False)
    verdict: Verdict
    objective_db: float
    algorithm: str
    seed: int
    seconds: float
    evaluations: int
    convergence: tuple[Progress, ...] = field(repr=False)
    bound_db: float | None = None
    bound_lobes: float | None = None
    """If a bound was asked for, no set with its main lobe within this radius is below `bound_db`.
    """
    interrupted: bool = False
    """Whether Ctrl-C or SIGTERM ended the search early."""
    objective: str | None = None
    """The name of a user's own objective."""
    __internal__ = "goal filled"

    def __repr__(self) -> str:
        if self.blanked:
            return "<Design: blanked for a keep-out, not acceptable>"
        state = "acceptable" if self.acceptable else "not acceptable"
        count = f"{self.on.sum()} of {len(self.on)} on"
        return f"<Design: {count}, sidelobes {self.psll_db:.2f} dB, {state}>"

    @property
    def confidence(self) -> float | None:
        return self.verdict.confidence

    @property
    def blanked(self) -> bool:
        """Whether no set was found that keeps the keep-outs. `verdict` is then of the best one."""
        return self.verdict.lights_a_site and self.algorithm != GIVEN

    @property
    def on(self) -> Bools:
        return self.goal.blank_set if self.blanked else self.verdict.on

    @property
    def psll_db(self) -> float:
        return self.verdict.psll_db

    @property
    def acceptable(self) -> bool:
        return self.verdict.acceptable

    @cached_property
    def filled(self) -> Pattern:
        """The pattern with every element on."""
        return Pattern(self.goal.antenna, self.goal.filled.weights, self.goal.scan)

    def figures(self) -> dict[str, Any]:
        """Return every measure, as JSON values."""
        return dict(self._figures)

    @cached_property
    def _figures(self) -> dict[str, Any]:
        verdict = self.verdict
        pattern = self.verdict.pattern
        size = self.goal.antenna.size
        active = int(self.on.sum())
        planar = not self.goal.geometry.linear
        search = {name: getattr(self, name) for name in _OF_THE_SEARCH}
        search |= {"interrupted": True} if self.interrupted else {}
        if self.blanked:
            return blank_figures(self.goal, verdict) | {"elements": size, "active": active} | search
        return {
            "acceptable": verdict.acceptable,
            "reason": verdict.reason if verdict.lights_a_site else self.goal.explain(verdict),
            "elements": size,
            "active": active,
            "psll_db": verdict.psll_db,
            "cut_psll_db": pattern.principal_cuts_db(),
            "objective": self.objective or self.goal.spec.thinning.objective,
            "objective_db": self.objective_db,
            **(
                {"bound_db": self.bound_db, "bound_lobes": self.bound_lobes}
                if self.bound_lobes
                else {}
            ),
            "notch_db": list(verdict.notch_db),
            **optional_figures(self.goal, verdict),
            "hpbw_deg": verdict.hpbw_deg,
            "hpbw_el_deg": pattern.hpbw_deg()[1] if planar else None,
            "null_width_deg": pattern.null_width_deg(),
            "directivity_dbi": pattern.directivity_dbi(),
            "scan_loss_db": self.goal.geometry.scan_loss_db(self.goal.scan),
            "thinning_factor": 1 - active / size,
            "grf_db": 20 * math.log10(size / max(active, 1)),
            "slvf_db": self.filled.psll_db() - verdict.psll_db,
            "bwvf_deg": self.filled.hpbw_deg()[0] - verdict.hpbw_deg,
            **search,
        }

    def save(self, path: str | Path) -> None:
        """Write the design as `.json`, with every figure, or as `.csv`, with a row for each
        element.
        """
        path = Path(path)
        check_suffix(path, ".json", ".csv")
        if path.suffix.lower() != ".csv":
            return write_json(path, self.to_dict())
        columns = position_columns(self.goal.spec) | {"on": self.on.tolist()}
        columns |= code_columns(self.goal, self.verdict.codes)
        if (switches := self.goal.feed.hardware.switches) is not None:
            columns["switch"] = switches.tolist()
        write_csv(path, columns)

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `dtp thin --out` writes."""
        goal = self.goal
        document = format_of("dtp-design", goal.spec) | self.figures() | goal.demand_as_asked()
        if goal.feed.hardware.switches is not None:
            closed = goal.feed.switch_states(self.on, goal.failed, goal.stuck_on)
            document["switch_mask"] = np.packbits(closed).tobytes().hex()
        document |= hardware_of(goal.feed) | code_fields(goal, self.verdict.codes)
        return document | {
            "spec": _spec_in_brief(goal.spec),
            "on": self.on.astype(int).tolist(),
            "positions": goal.geometry.positions.tolist(),
            "convergence": [point._asdict() for point in self.convergence],
        }


def _spec_in_brief(spec: Spec) -> dict[str, Any] | None:
    """Return the sections that `load_design` needs besides the positions.

    None if the spec has files.
    """
    antenna, frequency_hz = spec.antenna, spec.origin.frequency_hz
    geometry, feed, hardware = antenna.geometry, antenna.feed, antenna.feed.hardware
    lists = hardware.switches, hardware.delays, hardware.supply
    if geometry.element.kind > COSINE or hardware.tables or any(x is not None for x in lists):
        return None
    array = {
        "frequency_hz": frequency_hz,
        "band_hz": [frequency_hz * edge for edge in geometry.band] if frequency_hz else None,
        "element": {"cosine": geometry.element.cosine} if geometry.element.kind else None,
        "monopulse": geometry.monopulse,
        "element_gain_dbi": antenna.rating.peak_gain_dbi,
        "element_power_dbm": antenna.rating.element_power_dbm,
    }
    control = {"phase_bits": feed.phase_bits, "phase_trim_deg": feed.control.phase_trim_deg}
    if feed.gain_bits:
        control |= {"gain_bits": feed.gain_bits, "gain_step_db": feed.control.gain_step_db}
    limits = spec.sections.model_dump(
        mode="json", include={"thinning", "accept"}, exclude_none=True
    )
    return limits | {
        "array": {name: value for name, value in array.items() if value is not None},
        "control": {name: value for name, value in control.items() if value},
    }


def position_columns(spec: Spec) -> dict[str, list[Any]]:
    """Return the columns of the elements' labels and positions.

    Elements bear the position file's own labels, so that a sheet joins to it again.
    """
    antenna = spec.antenna
    axes = {
        f"{axis}_wavelengths": values
        for axis, values in zip("xyz", antenna.positions.T.tolist(), strict=True)
    }
    return {"element": list(spec.origin.labels or range(antenna.size)), **axes}


def by_element(spec: Spec, values: ArrayLike, rows: bool = False) -> NDArray[Any] | None:
    """Return the values with an axis for the elements in place of (ny, nx), or None if the shape
    does not fit."""
    try:
        given = np.asarray(values)
        given = given if given.dtype.kind in "biufc" else given.astype(float)
    except (TypeError, ValueError):
        return None
    size, lattice = spec.antenna.size, spec.antenna.geometry.lattice
    shapes: list[tuple[int, ...]] = [(size,)]
    if lattice and lattice[0].sites * lattice[1].sites == size:
        x, y = lattice
        if np.array_equal(y.index * x.sites + x.index, np.arange(size)):
            shapes.append((y.sites, x.sites))
    if rows and given.shape[1:] in shapes:
        return given.reshape(-1, size)
    if given.shape in shapes:
        return given.reshape((1, size) if rows else size)
    return None


def checked_set(spec: Spec, on: ArrayLike) -> Bools:
    if (bits := by_element(spec, on)) is None or not np.isin(bits, (0, 1)).all():
        raise InputError(f"on: should be {spec.antenna.size} values, each 0 or 1{_SHAPES}")
    return bits.astype(bool)


def checked_sets(spec: Spec, sets: ArrayLike) -> Bools:
    bits = by_element(spec, sets, rows=True)
    if bits is None or not (bits.dtype == bool or ((bits == 0) | (bits == 1)).all()):
        raise InputError(
            f"sets: should be rows of {spec.antenna.size} values, each 0 or 1{_SHAPES}"
        )
    return np.require(bits, bool, ["C", "W"])
