"""Specs from TOML files, from dicts, and from the examples that ship with dtp."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtp.antenna.antenna import Antenna, Rating
from dtp.antenna.directions import Scan
from dtp.antenna.pattern import Pattern
from dtp.base.errors import InputError
from dtp.base.validation import checked
from dtp.formats.specs.array_section import ArraySection, build_geometry, export_in
from dtp.formats.specs.examples import file_or_example
from dtp.formats.specs.feed_sections import (
    ControlSection,
    HardwareSection,
    build_feed,
    with_measured,
)
from dtp.formats.specs.power_section import PowerSection, build_supply
from dtp.formats.text.toml import read_toml
from dtp.model import any_scan
from dtp.model.genes import Genes
from dtp.model.spec import Sections, Spec

log = logging.getLogger(__name__)
_RATING_MARGIN_DB = 0.5  # for rounded data sheets, and for calibrations that scatter about 0 dB


class SpecDocument(Sections):
    array: ArraySection
    control: ControlSection = ControlSection()
    hardware: HardwareSection = HardwareSection()
    power: PowerSection | None = None


def load_spec(source: str | Path | Mapping[str, Any], folder: Path | None = None) -> Spec:
    """Read a spec. `source` is a TOML file, an example's name, or the same content as a dict.

    Files that it names are relative to the spec, or for a dict, to `folder`. Lengths are in
    wavelengths unless it gives a unit, and angles are in degrees.

    >>> dtp.load_spec({"array": {"shape": [20, 10]}, "thinning": {"active": 0.6}})
    <Spec: 200 elements, 120 on>
    """
    if isinstance(source, Mapping):
        place = "spec"
        content = dict(source)
        folder = Path(folder or "")
    else:
        path = file_or_example(source)
        place = str(path)
        content = read_toml(path)
        folder = path.parent
    if "duration_s" in content:
        raise InputError(f"{place}: is a scenario, and not a spec; play it with `dtp sim`")
    document = checked(SpecDocument, SpecDocument.fold_choices(content), place)
    try:
        array = document.array
        export = export_in(array, folder)
        geometry, origin, peak_gain_dbi = build_geometry(array, folder, export)
        hardware = document.hardware
        if export and export.touchstone and not hardware.coupling:
            hardware = hardware.replace(coupling=str(export.touchstone.absolute()))
        feed, notes = build_feed(hardware, document.control, geometry, origin, folder)
        is_isolated = bool(array.element and array.element.isolated)
        feed, more = with_measured(feed, hardware, is_isolated, geometry, origin, folder)
        if export and feed.hardware.coupling and origin.frequency_hz:
            export.check_coupling(feed.hardware.coupling, origin.frequency_hz)
        if document.power:
            feed = feed.built_as(supply=build_supply(document.power, geometry, origin, folder))
        antenna = Antenna(geometry, feed, Rating(peak_gain_dbi))
        antenna = antenna.rated(array.element_gain_dbi, array.element_power_dbm)
        origin = origin._replace(notes=(*origin.notes, *notes, *more))
        spec = Spec(
            antenna,
            **{name: getattr(document, name) for name in Sections.model_fields},
            origin=origin,
        )
        Genes(spec, spec.thinning.symmetry)  # refuses a symmetry or a count that cannot be had
        any_scan.check(spec)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    _check_ratings(place, antenna)
    return spec


def _check_ratings(place: str, antenna: Antenna) -> None:
    """Warn if the filled array at boresight has a gain or a drive that no array can have.

    It costs nothing if the spec gives no gain.
    """
    peak_gain_dbi, power_dbm = antenna.rating
    if peak_gain_dbi is None:
        return
    filled = antenna.filled(antenna.steer(Scan()))
    pattern = Pattern(antenna, filled.weights, Scan())
    gain_dbi = peak_gain_dbi + 10 * math.log10(pattern.beam_power / filled.noise_power)
    if gain_dbi > (directivity_dbi := pattern.directivity_dbi()) + _RATING_MARGIN_DB:
        log.warning(
            "%s: the filled array's gain of %.1f dBi is above its directivity of %.1f dBi, which "
            "cannot be. In an array, an element has less gain than alone: lower "
            "array.element_gain_dbi, or give its pattern in array.element",
            place,
            gain_dbi,
            directivity_dbi,
        )
    drive_db = 20 * math.log10(np.median(np.abs(filled.drive)) + 1e-15)
    if power_dbm is not None and drive_db > _RATING_MARGIN_DB:
        log.warning(
            "%s: the calibration and the states put the drive %.1f dB above full, and eirp_dbm "
            "counts that on top of array.element_power_dbm. Give gains relative to full drive",
            place,
            drive_db,
        )
