"""The messages of one sqlite3 storage file, in the order in which they were written."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from safe_rlmpc_ros.logs.formats.bag.storage import DamagedError, Inventory, Record, Topic, Wanted

MAGIC = b"SQLite format 3\0"


def scan(path: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    """Yield the wanted messages. The others are counted, and their bytes stay on the disk."""
    try:
        with ExitStack() as stack:
            database = stack.enter_context(closing(_connect(path, stack)))
            # Otherwise SQLite refuses all of a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            topics = {key: topic for key, topic in _topics(database, inventory) if wanted(topic)}
            keys = ", ".join(map(str, topics))
            for key, time, data in database.execute(
                f"SELECT topic_id, timestamp, CASE WHEN topic_id IN ({keys}) THEN data END "
                "FROM messages ORDER BY rowid"
            ):
                if not isinstance(time, int) or (key in topics and not isinstance(data, bytes)):
                    raise DamagedError("a row of its messages table is truncated or damaged")
                inventory.found += 1
                if key in topics:
                    yield topics[key], time, data
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise DamagedError(f"it is truncated, damaged or not a bag ({error})") from None


def _connect(path: Path, stack: ExitStack) -> sqlite3.Connection:
    journal = path.with_name(f"{path.name}-wal")
    if not (journal.is_file() and journal.stat().st_size):
        return sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
    # A killed recorder leaves its last messages in the journal. Replaying it writes, so use a copy.
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    for file in (path, journal):
        shutil.copyfile(file, folder / file.name)
    return sqlite3.connect(folder / path.name)


def _topics(database: sqlite3.Connection, inventory: Inventory) -> list[tuple[int, Topic]]:
    definitions = {}
    if database.execute("PRAGMA table_info(message_definitions)").fetchall():
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        definitions = dict(database.execute(query))
    rows = database.execute("SELECT id, name, type, serialization_format FROM topics").fetchall()
    if not all(isinstance(row[0], int) for row in rows):
        raise DamagedError("its table of topics is damaged")
    topics = []
    for key, name, type_name, encoding in rows:
        definition = definitions.get(type_name) or ""
        topic = inventory.register(str(name), str(type_name), encoding or "cdr", definition)
        topics.append((key, topic))
    return topics
