"""Names that a process holds on this machine while it lives, frozen or not. Linux only.

ROS cannot discover a frozen process, and remembers a killed one. The kernel knows both at once.
"""

import hashlib
import socket

from rclpy.node import Node


def address(node: Node, topic: str, holder: str = "") -> str:
    """Return an abstract socket address for a topic of the node's domain and namespace."""
    name = f"{node.context.get_domain_id()} {node.resolve_topic_name(topic)} {holder}"
    # An address holds 107 bytes, which a topic's name may exceed.
    return f"\0safe_rlmpc_ros {hashlib.sha256(name.encode()).hexdigest()[:32]}"


def listen(name: str) -> socket.socket | None:
    """Hold an address until the socket is closed. Return `None` if it cannot be had."""
    return _opened(name, is_holder=True)


def connect(name: str) -> socket.socket | None:
    """Return a connection to the holder of an address, or `None` if there is none."""
    return _opened(name, is_holder=False)


def _opened(name: str, is_holder: bool) -> socket.socket | None:
    opened = socket.socket(socket.AF_UNIX)
    opened.setblocking(False)
    try:
        if is_holder:
            opened.bind(name)
            opened.listen()
        else:
            opened.connect(name)
    except OSError:
        opened.close()
        return None
    return opened
