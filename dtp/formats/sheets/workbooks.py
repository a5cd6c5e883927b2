"""`.xlsx` and `.ods` workbooks as rows of cells. calamine reads values, and runs no formula.

It gives an error, or a formula with no stored value, as an empty cell. It also allots the whole
rectangle up to the last cell that holds something. So the XML is looked through first.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from dtp.base.errors import InputError
from dtp.base.validation import shorten, suggestion

MOST_UNPACKED_MEGABYTES = 128
MOST_CELLS = 1 << 22

_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,3})(\d{1,9})[^>]*(?<!/)>(?!</)""")
_CELL = re.compile(rb"<(?:\w+:)?c\s([^<>]*)(?<!/)>(.{0,9000}?)</(?:\w+:)?c>", re.DOTALL)
_SUSPECT = re.compile(rb"""\st=["']e["']|<(?:\w+:)?f[\s>/]""")
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>/]*)?>([^<]+)")
_STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_STARTS_AS_A_VALUE = re.compile(r"[-+]?\d|True|False")
_NO_VALUE = "is a formula with no stored value; open the workbook in a spreadsheet and save it"


@dataclass
class _Extent:
    """The extent of the cells of one sheet that hold something, and the first of them that is
    unusable.
    """

    rows: int = 0
    columns: int = 0
    problem: str | None = None


def check_size(path: Path, unpacked_bytes: int = 0, count: int = 0) -> None:
    if unpacked_bytes > MOST_UNPACKED_MEGABYTES << 20:
        raise InputError(f"{path}: unpacks to more than the limit of {MOST_UNPACKED_MEGABYTES} MB")
    if count > MOST_CELLS:
        raise InputError(f"{path}: spans more than the limit of {MOST_CELLS:,} cells")


def workbook_rows(path: Path, data: bytes, chosen: str | None) -> list[list[str]]:
    """Return the `chosen` sheet, or else the one that holds numbers."""
    from python_calamine import CalamineWorkbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            is_stale = bool(_STALE.search(archive.read("xl/workbook.xml")))
            extents = {
                name: _xlsx_extent(archive.read(part), is_stale)
                for name, part in _xlsx_sheets(archive)
            }
        elif "content.xml" in archive.namelist():
            extents = _OdsScan(archive.read("content.xml")).extents
        else:
            raise InputError(
                f"{path}: is an archive, but not an .xlsx or .ods workbook; save it as CSV"
            )
        is_lazy = "xl/workbook.xml" in archive.namelist()
    names = list(extents)
    if chosen is not None:
        names = [name for name in extents if name.casefold() == chosen.casefold()]
        if not names:
            raise InputError(
                f"{path}: has no sheet {shorten(chosen)}; {suggestion(chosen, list(extents))}"
            )
    check_size(
        path,
        count=sum(
            extents[name].rows * extents[name].columns for name in (names if is_lazy else extents)
        ),
    )

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {}
    for name in names:
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        sheets[name] = [[*map(_cell_text, row)] for row in rows]
    if chosen is None and len(names) > 1:
        with_numbers = [
            name
            for name in names
            if sum(any(map(_STARTS_AS_A_VALUE.match, row)) for row in sheets[name]) > 1
        ]
        names = with_numbers or [name for name in names if extents[name].problem][:1]
    if len(names) > 1:
        raise InputError(
            f"{path}: the sheets {names[0]!r} and {names[1]!r} both hold numbers; "
            "keep one, or name "
            "it in the spec: array.sheet, hardware.calibration_sheet or control.switches_sheet"
        )
    if names and (problem := extents[names[0]].problem):
        raise InputError(f"{path}, sheet {names[0]!r}, cell {problem}")
    return sheets[names[0]] if names else []


def _cell_text(value: Any) -> str:
    return re.sub(r"\s+", " ", value).replace('"', "'") if isinstance(value, str) else str(value)


def _xlsx_sheets(archive: zipfile.ZipFile) -> list[tuple[str, str]]:
    """Return each worksheet's name, and its part of the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))[1:]
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    return [
        (sheet.get("name", ""), targets[value])
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    ]


def _xlsx_extent(xml: bytes, is_stale: bool) -> _Extent:
    """Scan an xlsx worksheet for its extent and its first unusable cell.

    A library that writes formulas stores 0 for each, and marks the workbook as stale.
    """
    zeros: dict[str, str | None] = {}
    names = _FILLED.findall(xml) or [(b"A", b"0")]
    letters = max({letters.upper() for letters, _ in names}, key=lambda each: (len(each), each))
    columns = sum(26**place * (code - 64) for place, code in enumerate(reversed(letters)))
    extent = _Extent(max(int(row) for _, row in names), columns)
    for attributes, content in _CELL.findall(xml) if _SUSPECT.search(xml) else ():
        kind, name = (re.search(rb"""\b%s=["'](\w+)""" % key, attributes) for key in (b"t", b"r"))
        value = _VALUE.search(content)
        place = name[1].decode() if name else "?"
        if kind and kind[1] == b"e":
            error = value[1].decode(errors="replace")[:20] if value else ""
            extent.problem = f"{place}: holds the error {error}"
        elif _SUSPECT.search(content) and not value and not (kind and kind[1] == b"str"):
            extent.problem = f"{place}: {_NO_VALUE}"
        elif is_stale and _SUSPECT.search(content):
            column = place.rstrip("0123456789")
            zeros[column] = zeros.get(column, place) if value and value[1] == b"0" else None
        if extent.problem:
            return extent
    extent.problem = next((f"{first}: {_NO_VALUE}" for first in zeros.values() if first), None)
    return extent


class _OdsScan:
    """A scan of an ODS file.

    Rows and cells may repeat any number of times, so they are counted and not expanded.
    """

    def __init__(self, xml: bytes) -> None:
        self.extents: dict[str, _Extent] = {}
        self._extent = _Extent()
        self._row = self._next_row = self._column = 0
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.Parse(xml, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._extent = self.extents.setdefault(attributes.get("table:name", ""), _Extent())
            self._next_row = 0
        elif tag == "table:table-row":
            self._row, self._column = self._next_row, 0
            self._next_row += int(attributes.get("table:number-rows-repeated", 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._cell(attributes)

    def _cell(self, attributes: dict[str, str]) -> None:
        extent = self._extent
        first = self._column
        self._column += int(attributes.get("table:number-columns-repeated", 1))
        has_value = "office:value-type" in attributes
        has_formula = "table:formula" in attributes
        if has_value or has_formula:
            extent.rows, extent.columns = self._next_row, max(extent.columns, self._column)
        is_error = attributes.get("calcext:value-type") == "error"
        if not extent.problem and (is_error or (has_formula and not has_value)):
            letters = (chr(64 + first // 26) if first >= 26 else "") + chr(65 + first % 26)
            extent.problem = (
                f"{letters}{self._row + 1}: {'holds an error' if is_error else _NO_VALUE}"
            )
