"""All of the ECG that was measured, in SQLite, up to a size limit. The oldest is given up first."""

import contextlib
import sqlite3
from pathlib import Path

import msgspec

from heartward.errors import UserError
from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.readings import MAX_WAVEFORM_US, Waveform

SCHEMA = """
CREATE TABLE IF NOT EXISTS blocks (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    device TEXT NOT NULL,
    start_us INTEGER NOT NULL,
    end_us INTEGER NOT NULL,
    waveform BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS blocks_by_time ON blocks (device, start_us, end_us);
"""
WRITE_EVERY_US = 5_000_000  # spares a gateway's memory card; a crash loses at most this much
TRIM_BLOCKS = 200


class Archive:
    """Its methods raise sqlite3.Error when the disk fails."""

    def __init__(self, path: Path | None, limit_bytes: int) -> None:
        """With no path it is kept in memory."""
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(mode=0o600)
            # It is opened in one thread and then used in another, never in two at once.
            self._db = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;" + SCHEMA)
        except (OSError, sqlite3.Error) as error:
            raise UserError(f"cannot keep ECG in {path}: {getattr(error, 'strerror', error)}") from error
        self._limit_pages = limit_bytes // self._one("PRAGMA page_size")
        self._before_run = self._one("SELECT coalesce(max(number), 0) FROM blocks")
        self._unwritten: list[Waveform] = []
        self._written_us = 0

    def add(self, blocks: list[Waveform], now_us: int) -> None:
        self._unwritten += blocks
        if abs(now_us - self._written_us) >= WRITE_EVERY_US:
            self._written_us = now_us
            self.write()

    def write(self) -> None:
        blocks, self._unwritten = self._unwritten, []
        with self._db:
            self._db.executemany(
                "INSERT INTO blocks (device, start_us, end_us, waveform) VALUES (?, ?, ?, ?)",
                [(block.device, block.start_us, block.end_us, encode(block)) for block in blocks],
            )
            trim = "DELETE FROM blocks WHERE number IN (SELECT number FROM blocks ORDER BY number LIMIT ?)"
            while self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count") > self._limit_pages:
                if not self._db.execute(trim, [TRIM_BLOCKS]).rowcount:
                    break

    def find(self, device: str, start_us: int, end_us: int) -> list[tuple[int, int, int]]:
        """The start, end and number of each block that reaches into the period, in time order."""
        self.write()
        query = (
            "SELECT start_us, end_us, number FROM blocks"
            " WHERE device = ? AND start_us > ? AND start_us < ? AND end_us > ?"
        )
        return sorted(self._db.execute(query, [device, start_us - MAX_WAVEFORM_US, end_us, start_us]))

    def read(self, number: int) -> Waveform | None:
        """None if it has been given up since it was found, or cannot be read. It never raises."""
        query = "SELECT start_us, end_us, waveform FROM blocks WHERE number = ?"
        with contextlib.suppress(sqlite3.Error, BadMessage):
            for start_us, end_us, encoded in self._db.execute(query, [number]).fetchall():
                return msgspec.structs.replace(decode(encoded, Waveform), start_us=start_us, end_us=end_us)
        return None

    def oldest_us(self, device: str) -> int | None:
        oldest: int | None = self._db.execute("SELECT min(start_us) FROM blocks WHERE device = ?", [device]).fetchone()[
            0
        ]
        return oldest

    def redate(self, by_us: int) -> None:
        """Moves all that was stored since this archive was opened."""
        self.write()
        with self._db:
            self._db.execute(
                "UPDATE blocks SET start_us = start_us + :by, end_us = end_us + :by WHERE number > :before",
                {"by": by_us, "before": self._before_run},
            )

    def close(self) -> None:
        try:
            self.write()
        finally:
            self._db.close()

    def _one(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])
