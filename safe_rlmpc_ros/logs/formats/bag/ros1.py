"""The messages of one ROS 1 bag, in time order."""

from collections.abc import Iterator
from pathlib import Path

from rosbags.rosbag1 import Reader

from safe_rlmpc_ros.logs.formats.bag.storage import DamagedError, Inventory, Record, Wanted

MAGIC = b"#ROSBAG"


def scan(path: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    """Yield the wanted messages. The others are counted from the index."""
    try:
        with Reader(path) as reader:
            topics = {}
            for connection in reader.connections:
                definition = getattr(connection.msgdef, "data", connection.msgdef)  # str in 0.10
                topic = inventory.register(
                    connection.topic, connection.msgtype, "ros1", str(definition)
                )
                if wanted(topic):
                    topics[connection.id] = topic
                else:
                    inventory.found += connection.msgcount
            chosen = [connection for connection in reader.connections if connection.id in topics]
            if not chosen:
                return  # rosbags would take an empty list for all connections
            for connection, time, data in reader.messages(chosen):
                inventory.found += 1
                yield topics[connection.id], time, data
    except Exception as error:  # rosbags meets damage with assertions and its codecs' own errors
        cause = str(error).rstrip(".") or type(error).__name__
        raise DamagedError(f"{cause}. Try `rosbag reindex` on a copy") from None
