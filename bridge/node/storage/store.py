"""A node's state and its journal, in SQLite."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ...protocol.messages import Measure, Names, Open, decoder, encode
from ..hosted_loop import Progress, storable
from ..requests import Change, Entry, Key
from ..stored_memory import StoredMemory
from .journal import SEGMENT_BYTES, SEGMENT_STEPS, Extent, Segment

FORMAT = 1
CLOSED_LOOPS_KEPT = 100

_APPLICATION = int.from_bytes(b"flwj")
# The values of loops.open.
_CLOSED, _OPEN, _LEFT = range(3)
# A reader makes the write-ahead log grow. Afterwards it shrinks to this.
_LOG_BYTES = 8 * 2**20
# The order in which loops were closed. Earlier releases neither make this table nor mind it.
_CLOSINGS = "CREATE TABLE IF NOT EXISTS closings (turn INTEGER PRIMARY KEY, loop INTEGER UNIQUE)"
# The names of each loop's variables, which are kept as long as its journal.
_LABELS = "CREATE TABLE IF NOT EXISTS labels (loop INTEGER PRIMARY KEY, names BLOB)"
_HINTS = {
    sqlite3.SQLITE_IOERR: ". Is the disk full?",
    sqlite3.SQLITE_BUSY: ". Another program is writing to it",
    sqlite3.SQLITE_CANTOPEN: ". May this user write to its folder?",
}
_SCHEMA = f"""
BEGIN;
CREATE TABLE loops (
    id INTEGER PRIMARY KEY AUTOINCREMENT, owner TEXT, name TEXT, opening BLOB, open INTEGER
);
CREATE TABLE progress (loop INTEGER PRIMARY KEY, progress BLOB);
CREATE TABLE journal (
    loop INTEGER, step INTEGER, record BLOB, PRIMARY KEY (loop, step)
) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StoreError(RuntimeError):
    """The state folder cannot be used. Nothing in it has been changed."""


class JournalEntry(msgspec.Struct, array_like=True):
    """One step in the journal. Now and then it has the state before it, to replay from."""

    measure: Measure
    reply: bytes
    checkpoint: Progress[StoredMemory] | None


class StoredLoop(NamedTuple):
    id: int
    key: Key
    opening: Open
    open: bool
    left: bool


class _Kept(msgspec.Struct, frozen=True):
    """An open loop's row, and how far its journal reaches."""

    id: int
    extent: Extent


class Archive:
    """Reads a state folder, even while a node writes to it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "state.sqlite"
        self._cleanup = ExitStack()
        try:
            with self._explained():
                self._db = self._connect()
        except StoreError:
            self.close()
            raise

    def close(self) -> None:
        self._cleanup.close()

    def names(self) -> list[str]:
        with self._explained():
            return [name for (name,) in self._db.execute("SELECT DISTINCT name FROM loops")]

    def loops(self, name: str | None = None, closed: bool = True) -> Iterator[StoredLoop]:
        """One at a time, since all their settings together may not fit in memory."""
        query = "SELECT id FROM loops WHERE name = coalesce(?, name) AND (open OR ?) ORDER BY id"
        with self._explained():
            for (id_,) in self._db.execute(query, (name, closed)).fetchall():
                query = "SELECT owner, name, opening, open FROM loops WHERE id = ?"
                for owner, own, blob, state in self._db.execute(query, [id_]).fetchall():
                    opening = _verified(blob, _openings)
                    yield StoredLoop(id_, (owner, own), opening, state != _CLOSED, state == _LEFT)

    def progress(self, loop: StoredLoop) -> Progress[StoredMemory]:
        with self._explained():
            row = self._db.execute("SELECT progress FROM progress WHERE loop = ?", [loop.id])
            progress: Progress[StoredMemory] = _verified((row.fetchone() or [b""])[0], _progresses)
            return progress

    def labels(self, loop: StoredLoop) -> Names | None:
        with self._explained():
            # A folder that only an earlier release has written lacks the table.
            if not self._db.execute("PRAGMA table_info(labels)").fetchall():
                return None
            row = self._db.execute("SELECT names FROM labels WHERE loop = ?", [loop.id]).fetchone()
            return _verified(row[0], _names) if row else None

    def journal(self, loop: StoredLoop) -> list[JournalEntry]:
        with self._explained():
            query = "SELECT record FROM journal WHERE loop = ? ORDER BY step"
            return [_verified(record, _records) for (record,) in self._db.execute(query, [loop.id])]

    def _connect(self) -> sqlite3.Connection:
        if not self._path.is_file():
            raise StoreError(f"{self._path.parent} holds no node state")
        db = sqlite3.connect(f"{self._path.resolve().as_uri()}?mode=ro", uri=True)
        self._cleanup.callback(db.close)
        self._check_format(db)
        return db

    def _check_format(self, db: sqlite3.Connection) -> None:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise StoreError(f"{self._path} is not a flowjump state file")
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
            raise StoreError(f"{self._path} has format {found}, and this release reads {FORMAT}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            raise StoreError(f"cannot use {self._path}: {error}{_HINTS.get(code, '')}") from None
        except MemoryError:
            raise StoreError(f"cannot use {self._path}: there is not enough memory") from None
        except (sqlite3.DatabaseError, msgspec.DecodeError, UnicodeDecodeError) as error:
            raise StoreError(
                f"{self._path} is corrupt ({error}), and was left as it is. "
                "Restore it from a backup, or move it away to start afresh"
            ) from None


class Store(Archive):
    """Reads and writes a state folder, which it locks against other nodes."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        try:
            with self._explained():
                rows = self._db.execute("SELECT id, owner, name FROM loops WHERE open").fetchall()
                self._kept = {
                    (owner, name): _Kept(id_, Extent.of(self._segments(id_)))
                    for id_, owner, name in rows
                }
        except StoreError:
            self.close()
            raise

    def commit(self, changes: Iterable[Change]) -> None:
        """Make all of the changes durable, or none."""
        staged: dict[Key, _Kept | None] = {}
        with self._explained(), self._db:
            for change in changes:
                key = change.key
                staged[key] = self._write(change, staged.get(key, self._kept.get(key)))
        for key, kept in staged.items():
            if kept:
                self._kept[key] = kept
            else:
                self._kept.pop(key, None)

    def _write(self, change: Change, kept: _Kept | None) -> _Kept | None:
        key, before, after, measure = change.key, change.before, change.after, change.measure
        if kept and (after is None or (measure is None and change.begins)):
            # A replaced loop is closed like any other: its journal needs its own settings.
            self._retire(key[0], kept)
            kept = None
        if after is None:
            return None
        if kept is None or before is None:
            insert = "INSERT INTO loops (owner, name, opening, open) VALUES (?, ?, ?, ?)"
            row = self._db.execute(insert, (*key, _with_checksum(after.opening), _OPEN))
            kept = _Kept(row.lastrowid or 0, Extent())
        else:
            if before.left != after.left:
                state = _LEFT if after.left else _OPEN
                self._db.execute("UPDATE loops SET open = ? WHERE id = ?", (state, kept.id))
            if measure:
                kept = self._record(kept, measure, before, after)
        if measure is None and after.named:
            labels = (kept.id, _with_checksum(after.named))
            self._db.execute("REPLACE INTO labels VALUES (?, ?)", labels)
        latest = (kept.id, _with_checksum(storable(after.progress)))
        self._db.execute("REPLACE INTO progress VALUES (?, ?)", latest)
        return kept

    def _connect(self) -> sqlite3.Connection:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise StoreError(f"{self._path.parent} is not a folder") from None
        self._lock()
        # While the node waits for another writer, it answers nobody.
        db = sqlite3.connect(self._path, timeout=1.0)
        self._cleanup.callback(db.close)
        if db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
            db.executescript(_SCHEMA)
        self._check_format(db)
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        # A reply promises that the step survives a power cut, not just a crash.
        db.execute("PRAGMA synchronous = FULL")
        db.execute(_LABELS)
        return db

    def _lock(self) -> None:
        # The system drops this lock however the process ends, so it can never go stale.
        lock = sqlite3.connect(self._path.with_name("lock"), timeout=0.5)
        self._cleanup.callback(lock.close)
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StoreError(f"another node is using the folder {self._path.parent}") from None

    def _record(self, kept: _Kept, measure: Measure, before: Entry, after: Entry) -> _Kept:
        loop, extent, step = kept.id, kept.extent, before.progress.steps
        checkpoint = storable(before.progress) if extent.is_due(step) else None
        record = _with_checksum(JournalEntry(measure, after.progress.reply, checkpoint))
        self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (loop, step, record))
        if checkpoint is None:
            return _Kept(loop, extent.extended(len(record)))
        extent = extent.cut(step, len(record), len(encode(checkpoint)))
        self._db.execute("DELETE FROM journal WHERE loop = ? AND step < ?", (loop, extent.oldest))
        return _Kept(loop, extent)

    def _segments(self, loop: int) -> list[Segment]:
        """Each hundredth step has a checkpoint. Only among large records can there be more."""
        query = (
            "SELECT min(step), max(step), sum(length(record)) FROM journal WHERE loop = ? "
            "GROUP BY step / ? ORDER BY 1"
        )
        segments: list[Segment] = []
        for first, last, size in self._db.execute(query, (loop, SEGMENT_STEPS)).fetchall():
            if size < SEGMENT_BYTES:
                segments.append(Segment(first, size))
                continue
            query = "SELECT step, record FROM journal WHERE loop = ? AND step BETWEEN ? AND ?"
            for step, record in self._db.execute(f"{query} ORDER BY step", (loop, first, last)):
                begins = step == first or _verified(record, _records).checkpoint
                start, size = (step, 0) if begins else segments.pop()
                segments.append(Segment(start, size + len(record)))
        return segments

    def _retire(self, owner: str, kept: _Kept) -> None:
        """A closed loop's journal is kept for a while, since incidents are studied afterwards."""
        self._db.execute("DELETE FROM progress WHERE loop = ?", [kept.id])
        if not kept.extent.size:
            self._forget([(kept.id,)], "labels")
            return
        self._db.execute("UPDATE loops SET open = ? WHERE id = ?", (_CLOSED, kept.id))
        self._db.execute(_CLOSINGS)
        self._db.execute("INSERT INTO closings (loop) VALUES (?)", [kept.id])
        query = (
            "SELECT id FROM loops LEFT JOIN closings ON loop = id WHERE NOT open AND owner = ? "
            "ORDER BY turn DESC, id DESC LIMIT -1 OFFSET ?"
        )
        forgotten = self._db.execute(query, (owner, CLOSED_LOOPS_KEPT)).fetchall()
        self._forget(forgotten, "labels", "journal", "closings")

    def _forget(self, ids: list[tuple[int]], *tables: str) -> None:
        for table in tables:
            self._db.executemany(f"DELETE FROM {table} WHERE loop = ?", ids)
        self._db.executemany("DELETE FROM loops WHERE id = ?", ids)


_openings, _progresses, _records, _names = (
    decoder(Open),
    decoder(Progress[StoredMemory]),
    decoder(JournalEntry),
    decoder(Names),
)


def _with_checksum(value: object) -> bytearray:
    # SQLite checks its pages' structure, but not their contents.
    data = encode(value)
    # For `bytes`, sqlite3 would look for an adapter each time.
    return bytearray(zlib.crc32(data).to_bytes(4) + data)


def _verified(blob: object, reader: msgspec.msgpack.Decoder[Any]) -> Any:
    if not isinstance(blob, bytes) or zlib.crc32(blob[4:]).to_bytes(4) != blob[:4]:
        raise sqlite3.DatabaseError("a record fails its checksum")
    return reader.decode(blob[4:])
