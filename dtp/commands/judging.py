"""`dtp measure` and `dtp pattern`: settings from elsewhere, judged as they stand."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Argument, Option

import dtp
from dtp.base.errors import InputError
from dtp.base.writing import write_csv, write_json
from dtp.commands import options
from dtp.commands.output import print_figures, print_json, print_table, progress
from dtp.commands.steps import DesignOut, check_outputs, finish, loaded_spec

if TYPE_CHECKING:
    from dtp.formats.sets.given import GivenSet

log = logging.getLogger(__name__)
app = typer.Typer()
_ELSEWHERE_DB = 1.0  # rounded codes and an element's slope cost a beam less than this
_OF_EACH_BEAM = ("acceptable", "active", "psll_db", "notch_db", "hpbw_deg", "directivity_dbi")

SetFile = Annotated[
    Path,
    Argument(metavar="SET", help="A design, a word, weights, a sheet, or a file of 0 and 1."),
]
Beam = Annotated[str | None, Option(help="One beam of a codebook, by its name or its row from 0.")]


class Judged(NamedTuple):
    design: "dtp.Design"
    demand_in_words: str
    beam_elsewhere: "dtp.Scan | None"
    """Where the setting's own phases put the beam, if that is not at the demand's scan."""

    def figures(self) -> dict[str, Any]:
        beam = self.beam_elsewhere
        return {"beam_az_deg": beam.az_deg, "beam_el_deg": beam.el_deg} if beam else {}


@app.command()
def measure(
    spec: options.SpecFile,
    on: SetFile,
    out: DesignOut = None,
    plot: options.Plot = None,
    columns: options.Columns = "",
    beam: Beam = None,
    as_json: options.AsJson = False,
) -> None:
    """Judge a setting from elsewhere as it stands, or each beam of a codebook."""
    settings = _read(spec, on, columns, beam)
    check_outputs(out, plot, ".json", ".csv")
    if len(settings) > 1:
        if plot:
            raise InputError(f"--plot: {on} holds {len(settings):,} beams; choose one with --beam")
        return _judge_codebook(settings, on, out, as_json)
    judged = judge_alone(settings[0], on, beam is not None)
    if out and settings[0].setting_for(judged.design.goal.scan)[1] is not None:
        log.warning("%s: holds the set and its figures, but not the weights of %s", out, on.name)
    finish(judged.design, out, plot, as_json, judged_for=judged.demand_in_words, **judged.figures())


@app.command()
def pattern(
    spec: options.SpecFile,
    on: SetFile,
    out: Annotated[Path, Option(help="A .csv, .mat or .ffd file.")],
    frequency_hz: Annotated[
        float | None,
        Option(help="The frequency, with the phases unchanged. Default: the set's own."),
    ] = None,
    channel: Annotated[str, Option(help="The channel: sum, az or el.")] = "sum",
    step_deg: Annotated[
        float | None, Option(help="The grid's step. Default: 1, 0.5 or 0.25, by the array's size.")
    ] = None,
    columns: options.Columns = "",
    beam: Beam = None,
    as_json: options.AsJson = False,
) -> None:
    """Write a set's pattern over azimuth and elevation, for other tools."""
    from dtp.formats.patterns.export import SUFFIXES, FarPattern, write_pattern

    first, *others = _read(spec, on, columns, beam)
    if others:
        raise InputError(f"{on}: holds {len(others) + 1:,} beams; choose one with --beam")
    design, judged_for, _ = judge_alone(first, on, beam is not None)
    check_outputs(out, None, *SUFFIXES)
    goal = design.goal
    channels = ("sum", *goal.geometry.difference_axes)
    if channel.lower() not in channels:
        raise InputError(
            f"--channel: should be {' or '.join(map(str, channels))}; array.monopulse "
            "gives the others"
        )
    frequency_ratio = 1.0 if frequency_hz is None else goal.spec.frequency_scale(frequency_hz)
    far = FarPattern(
        goal.spec,
        design.verdict.excitation,
        goal.scan,
        channels.index(channel.lower()),
        frequency_ratio,
    )
    step_deg = far.usual_step_deg() if step_deg is None else step_deg
    count = write_pattern(out, far, step_deg, frequency_hz or goal.spec.origin.frequency_hz)
    figures = {
        "steered_for": judged_for,
        "directions": count,
        "step_deg": step_deg,
        "gain_dbi": far.beam_dbi,
    }
    print_figures(figures | {"out": str(out)}, as_json)


def _read(spec: str, path: Path, columns: str, beam: str | None) -> list["GivenSet"]:
    from dtp.formats.sets.reader import read_sets

    settings = read_sets(loaded_spec(spec), path, options.names_in(columns))
    if beam is None:
        return settings
    by_name = [each for each in settings if each.name == beam]
    by_row = settings[int(beam) :] if beam.isdecimal() else []
    if not (by_name or by_row):
        raise InputError(
            f"--beam: {path} has no beam {beam!r}; its rows are 0 to {len(settings) - 1}"
        )
    return (by_name or by_row)[:1]


def _judge(given: "GivenSet", demand: "dtp.Demand", whose: str) -> Judged:
    from dtp.search.offline.thinning import as_design

    design = as_design(given.spec, given.on, demand, *given.setting_for(demand.scan))
    over_db, peak = design.verdict.pattern.peak() if given.sets_phases else (0.0, None)
    scan = f"az {demand.scan.az_deg:g}°, el {demand.scan.el_deg:g}°"
    in_words = f"{whose}: a scan to {scan}; notches: {len(demand.notches)}"
    return Judged(design, in_words, peak if over_db > _ELSEWHERE_DB else None)


def _judge_beam(given: "GivenSet", path: Path) -> Judged:
    """Judge a codebook's beam at its own scan or, if its row gives none, where it points."""
    demand = given.spec.demand
    if given.demand:
        own = {name: getattr(given.demand, name) for name in given.demand.model_fields_set}
        return _judge(given, demand.replace(**own), f"its row of {path.name}")
    judged = _judge(given, demand, "the spec's [demand]")
    if not given.sets_phases:
        return judged
    peak = judged.design.verdict.pattern.peak()[1]
    return _judge(given, demand.replace(scan=peak), "where it points")


def judge_alone(given: "GivenSet", path: Path, is_of_a_codebook: bool = False) -> Judged:
    """Judge a setting for the spec's demand, or else for the one in the file."""
    demand = given.spec.demand
    if is_of_a_codebook:
        judged = _judge_beam(given, path)
    elif demand.model_fields_set:
        if given.demand and given.demand.scan != demand.scan:
            log.warning(
                "%s has another demand%s; to use its own, take [demand] out of the spec",
                path.name,
                ", so its phase codes are made anew"
                * (given.follows_the_scan and given.sets_phases),
            )
        judged = _judge(given, demand, "the spec's [demand]")
    elif given.demand:
        judged = _judge(given, given.demand, f"the demand in {path.name}")
    else:
        judged = _judge(given, demand, "the default demand")
    goal = judged.design.goal
    if beam := judged.beam_elsewhere:
        log.warning(
            "%s: its phases point the beam at az %.1f°, el %.1f°, but levels count against the "
            "scan at az %g°, el %g°. To judge it where it points, give that as demand.scan",
            path,
            beam.az_deg,
            beam.el_deg,
            goal.scan.az_deg,
            goal.scan.el_deg,
        )
    elif far := goal.feed.beyond_the_trim(goal.steering, judged.design.verdict.codes):
        log.warning(
            "%s: %d of its phases are not those that the spec gives for this scan; it is judged "
            "by its own",
            path,
            far,
        )
    return judged


def _judge_codebook(
    settings: list["GivenSet"], path: Path, out: Path | None, as_json: bool
) -> None:
    rows: list[dict[str, Any]] = []
    with progress("Beams") as report:
        for number, given in enumerate(settings):
            judged = _judge_beam(given, path)
            goal, figures = judged.design.goal, judged.design.figures()
            beam = judged.beam_elsewhere
            rows.append(
                {"beam": given.name or str(number)}
                | {"az_deg": goal.scan.az_deg, "el_deg": goal.scan.el_deg}
                | {name: figures[name] for name in _OF_EACH_BEAM}
                | judged.design.verdict.gain.figures()
                | {"beam_az_deg": beam and beam.az_deg, "beam_el_deg": beam and beam.el_deg}
                | {"reason": figures["reason"]}
            )
            report(number + 1, len(settings))
    if astray := [row["beam"] for row in rows if row["beam_az_deg"] is not None]:
        log.warning(
            "%s: %d of its beams point away from their scans, the first being %s; beam_az_deg and "
            "beam_el_deg say where",
            path,
            len(astray),
            astray[0],
        )
    document = {"acceptable": all(row["acceptable"] for row in rows), "beams": rows}
    if out and out.suffix.lower() == ".csv":
        highest = {"notch_db": [max(row["notch_db"], default=None) for row in rows]}
        write_csv(out, {name: [row[name] for row in rows] for name in rows[0]} | highest)
    elif out:
        write_json(out, document)
    if as_json:
        print_json(document)
    else:
        hidden = "reason", "eirp_loss_db"
        shown = [
            n for n in rows[0] if n not in hidden and any(r[n] not in (None, []) for r in rows)
        ]
        print_table(shown, [[row[name] for name in shown] for row in rows])
    raise typer.Exit(0 if document["acceptable"] else 1)
