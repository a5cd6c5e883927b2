"""The offline builder of look-up tables. The names here are its public API."""

from typing import TYPE_CHECKING

from dtp.base.lazy import lazy_names

if TYPE_CHECKING:
    from lookup_tables.build import build_table, repair_table
    from lookup_tables.coverage import plot_coverage
    from lookup_tables.difference import table_diff
    from lookup_tables.export import export_table
    from lookup_tables.quality import table_info, verify_table

__all__ = [
    "build_table",
    "export_table",
    "plot_coverage",
    "repair_table",
    "table_diff",
    "table_info",
    "verify_table",
]

__getattr__ = lazy_names(
    __name__,
    {
        "build": "build_table repair_table",
        "difference": "table_diff",
        "coverage": "plot_coverage",
        "export": "export_table",
        "quality": "table_info verify_table",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
