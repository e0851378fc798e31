"""The uplinks that the server has not yet confirmed, in SQLite."""

import contextlib
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

from heartward.errors import UserError
from heartward.runtime.logs import get_logger

SCHEMA = """
CREATE TABLE IF NOT EXISTS uplinks (
    sequence INTEGER PRIMARY KEY,
    urgent INTEGER NOT NULL,
    start_us INTEGER NOT NULL,
    end_us INTEGER NOT NULL,
    shift_us INTEGER NOT NULL DEFAULT 0,
    payload BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS uplinks_by_turn ON uplinks (urgent DESC, sequence);
CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
"""
FORMAT = 1

log = get_logger(__name__)


class Spooled(NamedTuple):
    payload: bytes
    shift_us: int  # to add to every time in it, since it was written under a wrong clock


class Uplinks(Protocol):
    """What an outbox asks of its spool. A load test's thousands of gateways keep theirs in memory."""

    id: int
    last_sequence: int
    path: Path

    @property
    def used(self) -> float: ...
    def add(self, sequence: int, payload: bytes, urgent: bool, start_us: int, end_us: int) -> None: ...
    def read(self, sequence: int) -> Spooled | None: ...
    def first_in_turn(self, count: int) -> list[int]: ...
    def trim(self, ranges: Iterable[tuple[int, int]]) -> None: ...
    def oldest_routine_us(self) -> int | None: ...
    def drop_oldest(self) -> tuple[int, int] | None: ...
    def shift(self, after_sequence: int, by_us: int) -> None: ...
    def note(self, name: str, value: int | bytes) -> None: ...
    def noted(self, name: str) -> bytes | None: ...


class Spool:
    """A commit survives the death of the process. It survives a power cut once `sync` has run."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self.path, self._limit_bytes = path, limit_bytes
        try:
            self._db = _open(path)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise UserError(f"another bridge is using the spool {path}; stop it, or choose another") from error
            raise UserError(f"cannot use {path} as a spool: {getattr(error, 'strerror', error)}") from error
        self.id = self._number("id") or secrets.randbits(62)
        self.last_sequence, self.latest_us = self._number("last_sequence"), self._number("latest_us")
        self._page_bytes: int = self._one("PRAGMA page_size")
        self._db.execute("INSERT OR IGNORE INTO notes VALUES ('id', ?)", (self.id,))

    def close(self) -> None:
        self._db.close()

    def sync(self) -> None:
        self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")

    @property
    def used(self) -> float:
        pages: int = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return pages * self._page_bytes / self._limit_bytes

    def add(self, sequence: int, payload: bytes, urgent: bool, start_us: int, end_us: int) -> None:
        self.last_sequence, self.latest_us = sequence, max(self.latest_us, end_us)
        with self._transaction():
            self._db.execute(
                "INSERT INTO uplinks VALUES (?, ?, ?, ?, 0, ?)", (sequence, urgent, start_us, end_us, payload)
            )
            self.note("last_sequence", sequence)
            self.note("latest_us", self.latest_us)

    def read(self, sequence: int) -> Spooled | None:
        row = self._db.execute("SELECT payload, shift_us FROM uplinks WHERE sequence = ?", (sequence,)).fetchone()
        return Spooled(*row) if row else None

    def first_in_turn(self, count: int) -> list[int]:
        """Urgent uplinks first, and then the oldest."""
        rows = self._db.execute("SELECT sequence FROM uplinks ORDER BY urgent DESC, sequence LIMIT ?", (count,))
        return [sequence for (sequence,) in rows]

    def trim(self, ranges: Iterable[tuple[int, int]]) -> None:
        with self._transaction():
            self._db.executemany("DELETE FROM uplinks WHERE sequence BETWEEN ? AND ?", ranges)

    def oldest_routine_us(self) -> int | None:
        row = self._db.execute("SELECT end_us FROM uplinks WHERE urgent = 0 ORDER BY sequence LIMIT 1").fetchone()
        return int(row[0]) if row else None

    def drop_oldest(self) -> tuple[int, int] | None:
        """Gives up the oldest routine uplink, or failing that the oldest urgent one, and says which period it held."""
        for urgent in (False, True):
            query = "SELECT sequence, start_us, end_us FROM uplinks WHERE urgent = ? ORDER BY sequence LIMIT 1"
            if row := self._db.execute(query, (urgent,)).fetchone():
                self._db.execute("DELETE FROM uplinks WHERE sequence = ?", row[:1])
                return row[1], row[2]
        return None

    def shift(self, after_sequence: int, by_us: int) -> None:
        with self._transaction():
            self._db.execute(
                "UPDATE uplinks SET shift_us = shift_us + ?1, start_us = start_us + ?1, end_us = end_us + ?1"
                " WHERE sequence > ?2",
                (by_us, after_sequence),
            )
            self.latest_us = max(0, self.latest_us + by_us)
            self.note("latest_us", self.latest_us)

    def note(self, name: str, value: int | bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, value))

    def noted(self, name: str) -> bytes | None:
        value = self._value(name)
        return value if isinstance(value, bytes) else None

    def _number(self, name: str) -> int:
        value = self._value(name)
        return value if isinstance(value, int) else 0

    def _value(self, name: str) -> object:
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return row and row[0]

    def _one(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN")
        with self._db:
            yield


def _open(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        path.touch(0o600)  # it holds patients' signals
    try:
        return _connect(path)
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_CORRUPT:
            raise
        aside = path.with_name(f"{path.name}.damaged-{int(time.time())}")
        log.error(f"the spool is damaged; it is kept as {aside}, and a new one is started")
        path.rename(aside)
        return _open(path)


def _connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=1.0, isolation_level=None)
    try:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version != FORMAT and db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            raise sqlite3.OperationalError("it is another program's database, or a newer Heartward's")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.executescript(f"BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;")
    except sqlite3.Error:
        db.close()
        raise
    return db
