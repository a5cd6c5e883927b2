"""The table file: one SQLite database with the spec, the antenna, the entries and a checksum."""

import hashlib
import io
import json
import os
import sqlite3
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from glob import escape
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from dtp.antenna.antenna import Antenna, Rating
from dtp.antenna.coupling import Coupling
from dtp.antenna.element import Element
from dtp.antenna.feed import Control, Feed
from dtp.antenna.geometry import Geometry
from dtp.antenna.hardware import Hardware, Tolerances
from dtp.antenna.states import States
from dtp.antenna.supply import Grouping, Supply
from dtp.base.errors import InputError
from dtp.base.validation import shorten
from dtp.base.writing import followed, note_input
from dtp.model.design import format_version
from dtp.model.lookup import Patch, Setting
from dtp.model.spec import Origin, Sections, Spec
from dtp.model.table import FIGURES, Entry, Table

FORMAT_VERSION = 5
"""Version 2 adds the hardware and each entry's confidence, 3 adds `extras` and its trim, 4 adds
`feed` and its attenuation, and 5 adds `patches`, `power`, `steering` and keep-outs.
A table gets the oldest version that holds it.
"""
_ADDED_COLUMNS = (", confidence REAL", ", trim BLOB", ", attenuation BLOB")
_VERSIONS = {"feed": 4, "extras": 3, "hardware": 2}
_TABLES = {"phase_states": States, "gain_states": States, "coupling": Coupling}
APPLICATION_ID = int.from_bytes(b"dtpT")
_SQLITE_MAGIC = b"SQLite format 3\0"
_ELEMENT_ARRAYS = Element._fields[2:]

_SCHEMA = """
PRAGMA application_id = {application};
PRAGMA user_version = {version};
CREATE TABLE IF NOT EXISTS header (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS seal (entries INTEGER NOT NULL, sha256 TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS entries (
  number INTEGER PRIMARY KEY, scan_az_deg REAL NOT NULL, scan_el_deg REAL NOT NULL,
  notch_az_low_deg REAL, notch_az_high_deg REAL, notch_el_low_deg REAL, notch_el_high_deg REAL,
  active INTEGER NOT NULL, psll_db REAL NOT NULL, notch_db REAL, hpbw_deg REAL NOT NULL,
  acceptable INTEGER NOT NULL, reason TEXT, mask BLOB NOT NULL{more}
);
"""
_PATCHES_SCHEMA = """
CREATE TABLE IF NOT EXISTS patches (
  job INTEGER NOT NULL, rank INTEGER NOT NULL, cell BLOB, box BLOB, scans BLOB NOT NULL,
  notch_db REAL, mask BLOB, trim BLOB, attenuation BLOB, PRIMARY KEY (job, rank)
);
"""
_BOX = struct.Struct("<4i")

Header = dict[str, bytes]


def _key(owner: str, field: str) -> str:
    """Return the name in a header of one array of an element or a table.

    Stored names never change.
    """
    return f"{owner}_{'scales' if field == 'frequency_ratios' else field}"


class AlteredTableError(InputError):
    """The content does not match its checksum."""


def version_of(header: Header) -> int:
    """Return a table's format version.

    Up to version 4, it shows in the names that the header has.
    """
    implied = next((version for name, version in _VERSIONS.items() if name in header), 1)
    return int(header.get("version", implied))


def schema(header: Header) -> str:
    more = "".join(_ADDED_COLUMNS[: version_of(header) - 1])
    tables = _SCHEMA.format(application=APPLICATION_ID, version=version_of(header), more=more)
    return tables + _PATCHES_SCHEMA * (version_of(header) >= 5)


def entry_columns(header: Header) -> tuple[str, ...]:
    return Entry._fields[: Entry._fields.index("mask") + version_of(header)]


def _entries(database: sqlite3.Connection, header: Header) -> Iterator[Entry]:
    query = f"SELECT {', '.join(entry_columns(header))} FROM entries ORDER BY number"
    return (Entry(*row) for row in database.execute(query))


def patch_row(patch: Patch) -> tuple[Any, ...]:
    """Return the columns of `patches` after `job` and `rank`."""
    cell, box = (each and _BOX.pack(*each) for each in (patch.cell, patch.box))
    return cell, box, patch.scans, patch.notch_db, *(patch.setting or (None, None, None))


def _patch_rows(database: sqlite3.Connection, header: Header) -> Iterable[tuple[Any, ...]]:
    if version_of(header) < 5:
        return ()
    columns = "cell, box, scans, notch_db, mask, trim, attenuation"
    return database.execute(f"SELECT {columns} FROM patches ORDER BY job, rank")


def _patches(database: sqlite3.Connection, header: Header, spec: Spec) -> Iterator[Patch]:
    size = spec.antenna.size
    scan_bytes = 1 if spec.grid.any_scan else (spec.grid.scan_count + 7) // 8
    for cell, box, scans, notch_db, mask, trim, attenuation in _patch_rows(database, header):
        parts = (scans, scan_bytes), (mask, (size + 7) // 8), (trim, size), (attenuation, size)
        if any(part is not None and len(part) != length for part, length in parts):
            raise ValueError("a patch of the cover does not fit the array")
        setting = mask and Setting(mask, trim, attenuation)
        yield Patch(cell and _BOX.unpack(cell), box and _BOX.unpack(box), scans, setting, notch_db)


def make_header(spec: Spec, algorithm: str, settings: str, seed: int) -> Header:
    """Make a header of all that decides a table's entries. Arrays are in numpy's `.npy` form."""
    antenna = spec.antenna
    description: dict[str, Any] = {
        "sections": spec.sections.model_dump(mode="json", include={"thinning", "accept", "table"}),
        "band": antenna.geometry.band,
        "phase_bits": antenna.phase_bits,
        "element": {
            "kind": antenna.geometry.element.kind,
            "cosine": antenna.geometry.element.cosine,
        },
        "algorithm": algorithm,
        "settings": settings,
        "seed": seed,
    }
    if spec.origin.frequency_hz:  # an older reader has no use for it, and passes it over
        description["frequency_hz"] = spec.origin.frequency_hz
    if spec.origin.labels:
        description["labels"] = spec.origin.labels
    header = {"description": json.dumps(description, sort_keys=True).encode()}
    control = antenna.feed.control
    hardware = antenna.feed.hardware
    if format_version(spec) > 2:
        extras = {
            "phase_trim_deg": control.phase_trim_deg,
            "monopulse": antenna.geometry.monopulse,
            "failed": hardware.failed,
            "stuck_on": hardware.stuck_on,
        }
        header["extras"] = json.dumps(extras).encode()
    arrays = {
        _key("element", name): getattr(antenna.geometry.element, name) for name in _ELEMENT_ARRAYS
    }
    if format_version(spec) > 3:
        feed = {"gain_bits": control.gain_bits, "gain_step_db": control.gain_step_db}
        header["feed"] = json.dumps(feed | antenna.rating._asdict()).encode()
        for name, table in hardware.tables.items():
            arrays |= {
                _key(name, part.name): np.asarray(getattr(table, part.name))
                for part in fields(table)
            }
    if (version := format_version(spec, as_table=True)) > 4:
        header["version"] = b"%d" % version
    if antenna.steers_by_patterns:
        header["steering"] = b"by patterns"
    if supply := hardware.supply:
        groups = [each._asdict() | {"groups": each.groups.tolist()} for each in supply.groupings]
        header["power"] = json.dumps({"element_w": supply.element_w, "groups": groups}).encode()
    if not hardware.ideal:
        header["hardware"] = hardware.tolerances.model_dump_json().encode()
        known = {name: getattr(hardware, name) for name in ("calibration", "switches", "delays")}
        arrays |= {name: array for name, array in known.items() if array is not None}
    for name, array in (arrays | {"positions": antenna.positions}).items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        header[name] = buffer.getvalue()
    return header


def fingerprint(header: Header) -> str:
    digest = hashlib.sha256()
    for name in sorted(header):
        digest.update(name.encode() + hashlib.sha256(header[name]).digest())
    return digest.hexdigest()


def read_header(database: sqlite3.Connection) -> Header:
    return dict(database.execute("SELECT name, value FROM header"))


def checksum(database: sqlite3.Connection) -> str:
    header = read_header(database)
    digest = hashlib.sha256(fingerprint(header).encode())
    for *values, mask, confidence, trim, attenuation in _entries(database, header):
        more = [] if confidence is None else [confidence]
        digest.update(
            json.dumps(values + more).encode() + mask + (trim or b"") + (attenuation or b"")
        )
    for row in _patch_rows(database, header):
        digest.update(json.dumps([x.hex() if isinstance(x, bytes) else x for x in row]).encode())
    return digest.hexdigest()


def draft_path(path: Path, header: Header) -> Path:
    """Return the path at which a build works until it is whole.

    Each spec has its own, so two never mix.
    """
    return path.with_name(f"{path.name}.partial-{fingerprint(header)[:12]}")


def sqlite_uri(path: PurePath) -> str:
    """Return a path's URI.

    SQLite allows no host in one, so a network share's host goes into the path.
    """
    posix = path.as_posix()
    rooted = posix if posix.startswith("/") else f"/{posix}"
    return f"file://{quote(os.fsencode(rooted), '/:')}?immutable=1"


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a read-only connection to a whole table of a known format."""
    unfinished = f"{path}: is unfinished; run the same `dtp table build` again to resume it"
    try:
        with path.open("rb") as file:
            head = file.read(100)
    except OSError as error:
        target = followed(path)
        if any(target.parent.glob(f"{escape(target.name)}.partial-*")):
            raise InputError(unfinished) from None
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not head.startswith(_SQLITE_MAGIC) or (len(head) == 100 and head[68:72] != b"dtpT"):
        raise InputError(f"{path}: is not a dtp table; make one with `dtp table build`")
    version = int.from_bytes(head[60:64])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has the newer format {version}, and this dtp reads up to {FORMAT_VERSION}; "
            "upgrade dtp"
        )
    if len(head) < 100 or path.stat().st_size < int.from_bytes(head[16:18]) * int.from_bytes(
        head[28:32]
    ):
        raise InputError(f"{path}: is truncated; copy or build it again")
    try:
        with closing(sqlite3.connect(sqlite_uri(path.resolve()), uri=True)) as database:
            kinds = database.execute("SELECT DISTINCT type FROM sqlite_master").fetchall()
            if not set(kinds) <= {("table",), ("index",)}:  # a view could run without end
                raise AlteredTableError(f"{path}: was altered: it holds views or triggers")
            if not database.execute("SELECT * FROM seal").fetchone():
                raise InputError(unfinished)
            yield database
    except InputError:
        raise
    except (
        sqlite3.Error,
        ValueError,
        IndexError,
        TypeError,
        KeyError,
        AttributeError,
        EOFError,
        struct.error,
    ) as error:
        raise InputError(f"{path}: is damaged or was altered: {error}") from None


def load_table(path: str | Path, *, check: bool = True) -> Table:
    """Read the table at `path`. `check=False` skips the checksum, to examine a file that fails it.

    >>> len(dtp.load_table("line100.dtp"))
    1178
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"table: should be a file's name, not {shorten(path)}")
    note_input(Path(path))
    with opened(Path(path)) as database:
        count, sealed = database.execute("SELECT entries, sha256 FROM seal").fetchone()
        if check and checksum(database) != sealed:
            raise AlteredTableError(f"{path}: was altered or damaged: its checksum does not match")
        if count != database.execute("SELECT count(*) FROM entries").fetchone()[0] or not count:
            raise AlteredTableError(f"{path}: was altered: entries are missing")
        header = read_header(database)
        description = json.loads(header["description"])
        spec = _spec(header, description)
        figures = np.empty((count, len(FIGURES)))
        masks = np.empty((count, (spec.antenna.size + 7) // 8), np.uint8)
        reasons = []
        feed = spec.antenna.feed
        confidences = np.empty(count)
        trims = (
            np.zeros((count, spec.antenna.size), np.int8)
            if feed.trims or (feed.shifter and feed.hardware.gain_states)
            else None
        )
        attenuations = (
            np.zeros((count, spec.antenna.size), np.uint8) if spec.antenna.feed.attenuator else None
        )
        for row, entry in enumerate(_entries(database, header)):
            figures[row] = entry[1 : 1 + len(FIGURES)]
            masks[row] = np.frombuffer(entry.mask, np.uint8)
            if trims is not None and entry.trim:
                trims[row] = np.frombuffer(entry.trim, np.int8)
            if attenuations is not None and entry.attenuation:
                attenuations[row] = np.frombuffer(entry.attenuation, np.uint8)
            confidences[row] = entry.confidence or 0.0
            reasons.append(entry.reason)
        if (
            feed.attenuator
            and attenuations is not None
            and attenuations.max() >= feed.attenuator.state_count
        ):
            raise ValueError("an entry has a gain code that the array lacks")
        return Table(
            spec,
            description["algorithm"],
            description["seed"],
            figures,
            masks,
            reasons,
            confidences if spec.antenna.feed.variance else None,
            trims,
            attenuations,
            tuple(_patches(database, header, spec)),
            sealed,
        )


def _supply(stored: bytes, size: int) -> Supply:
    given = json.loads(stored)
    groupings = (
        Grouping(**each | {"groups": np.array(each["groups"], np.int64).reshape(size)})
        for each in given["groups"]
    )
    return Supply(size, float(given["element_w"]), tuple(groupings))


def _spec(header: Header, description: dict) -> Spec:
    def array(name: str) -> np.ndarray:
        return np.load(io.BytesIO(header[name]), allow_pickle=False)

    def table(name: str) -> Any:
        parts = (array(_key(name, part.name)) for part in fields(_TABLES[name]))
        return _TABLES[name](*(part if part.ndim else part.item() for part in parts))

    element = Element(
        int(description["element"]["kind"]),
        float(description["element"]["cosine"]),
        *(array(_key("element", name)) for name in _ELEMENT_ARRAYS),
    )
    extras = json.loads(header.get("extras", b"{}"))
    hardware = Hardware(
        Tolerances.model_validate_json(header.get("hardware", b"{}")),
        array("calibration").astype(complex) if "calibration" in header else None,
        array("switches").astype(np.int64) if "switches" in header else None,
        array("delays").astype(float) if "delays" in header else None,
        tuple(extras.get("failed", ())),
        tuple(extras.get("stuck_on", ())),
        **{name: table(name) for name in _TABLES if f"{name}_scales" in header},
        supply=_supply(header["power"], len(array("positions"))) if "power" in header else None,
    )
    feed = json.loads(header.get("feed", b"{}"))
    geometry = Geometry(array("positions"), element, description["band"], extras.get("monopulse"))
    control = Control(
        description["phase_bits"],
        extras.get("phase_trim_deg", 0.0),
        feed.get("gain_bits"),
        feed.get("gain_step_db", Control.gain_step_db),
        "steering" in header or not geometry.embedded,
    )
    rating = Rating(*map(feed.get, Rating._fields))
    antenna = Antenna(geometry, Feed(geometry.size, control, hardware), rating)
    antenna.geometry.check_elements("its broken elements", hardware.failed + hardware.stuck_on)
    origin = Origin(
        frequency_hz=description.get("frequency_hz"), labels=tuple(description.get("labels", ()))
    )
    sections = Sections.model_validate(description["sections"])
    return Spec(antenna, sections.thinning, sections.accept, table=sections.table, origin=origin)
