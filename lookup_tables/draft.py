"""A table while it is being built: it survives a kill, and becomes the table in one rename."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.errors import DtpError, InputError
from dtp.formats.tables import table_file
from dtp.model.lookup import Patch, Setting
from dtp.model.table import Entry


class Draft:
    def __init__(self, database: sqlite3.Connection, header: table_file.Header) -> None:
        self._database = database
        self._width = len(table_file.entry_columns(header))

    def done(self, entries: int) -> Bools:
        done = np.zeros(entries, bool)
        rows = self._database.execute("SELECT number FROM entries")
        done[np.fromiter((number for (number,) in rows), np.int64)] = True
        return done

    def entry(self, number: int) -> Entry:
        query = "SELECT * FROM entries WHERE number = ?"
        return Entry(*self._database.execute(query, (number,)).fetchone())

    def add(self, entries: list[Entry]) -> None:
        insert = f"INSERT OR REPLACE INTO entries VALUES ({', '.join('?' * self._width)})"
        self._database.executemany(insert, (entry[: self._width] for entry in entries))

    def cells_done(self) -> set[int]:
        return {job for (job,) in self._database.execute("SELECT DISTINCT job FROM patches")}

    def add_patches(self, job: int, patches: list[Patch]) -> None:
        """Store all the patches of one cell."""
        insert = f"INSERT INTO patches VALUES ({', '.join('?' * 9)})"
        rows = ((job, rank, *table_file.patch_row(each)) for rank, each in enumerate(patches))
        self._database.executemany(insert, rows)

    def setting_of(self, job: int) -> Setting | None:
        """Return the setting of a job's first patch."""
        query = "SELECT mask, trim, attenuation FROM patches WHERE job = ? AND rank = 0"
        setting = Setting(*self._database.execute(query, (job,)).fetchone())
        return setting if setting.mask else None

    def save(self) -> None:
        self._database.commit()

    def seal(self, entries: int) -> None:
        self._database.execute("DELETE FROM seal")
        seal = entries, table_file.checksum(self._database)
        self._database.execute("INSERT INTO seal VALUES (?, ?)", seal)
        self.save()


@contextmanager
def drafting(path: Path, header: table_file.Header) -> Iterator[Draft]:
    """Open or resume the draft of `path`. If the block ends well, the draft replaces `path`."""
    place = table_file.draft_path(path, header)
    try:
        with closing(sqlite3.connect(place, timeout=0.5)) as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps a second build out
            database.executescript(f"BEGIN EXCLUSIVE; {table_file.schema(header)} COMMIT;")
            database.executemany("INSERT OR IGNORE INTO header VALUES (?, ?)", header.items())
            database.commit()
            if table_file.read_header(database) != header:
                raise InputError(f"{place}: belongs to another spec; delete it to start again")
            try:
                yield Draft(database, header)
            except (KeyboardInterrupt, DtpError):
                database.commit()
                raise
        place.replace(path)
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise DtpError(f"{path}: another build of it is running") from None
        raise DtpError(
            f"{place}: cannot be written: {error}. What is solved is kept; "
            "make room and run the same command to resume"
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{place}: is damaged ({error}); delete it to start again") from None
