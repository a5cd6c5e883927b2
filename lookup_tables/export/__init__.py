"""Tables and schedules, in the forms that scripts and firmware read."""

import logging
from pathlib import Path

from dtp.base.validation import check_kind
from dtp.model.table import Table
from lookup_tables.export.records import TableRecords
from lookup_tables.export.writers import write_records
from lookup_tables.survey import Survey

log = logging.getLogger(__name__)


def export_table(table: Table, path: str | Path) -> None:
    """Write a `table` to a `path` that ends in .json, .csv, .mat, .h, .mem or .v.

    Entries keep the table's order. It logs a warning if any entry is not acceptable, or if the
    cover has holes.

    >>> lookup_tables.export_table(dtp.load_table("line100.dtp"), "lut.h")
    """
    check_kind("table", table, Table)
    write_records(TableRecords(table), Path(path))
    if unmet := int((table.column("acceptable") == 0).sum()):
        log.warning(
            "%s of the %s entries are not acceptable. The look-up never gives one; firmware that "
            "reads entries by address must test `acceptable`",
            f"{unmet:,}",
            f"{len(table):,}",
        )
    if table.spec.grid.cover and (survey := Survey(table)).holes:
        log.warning(
            "the cover has holes: the look-up gives no set for %.2f%% of its envelope. "
            "`dtp table info --plot` shows where",
            100 - survey.covered_percent,
        )
