"""The ROS 2 nodes, and what starts them. Importing this package does not import ROS."""

import signal
import sys
from pathlib import Path

_EXECUTABLES = ("controller", "learner", "supervisor", "watchdog", "plant", "disturbance")


def _is_a_node_starting() -> bool:
    """Say whether this process is one of the executables, and not a program that imports one."""
    if sys.argv[:1] == ["-m"]:
        return any(f"{__name__}.{name}" in sys.orig_argv for name in _EXECUTABLES)
    return any(Path(program).name in _EXECUTABLES for program in sys.argv[:1])


# Until `serve` takes the signals over there is nothing to save, and no cause for a traceback.
if _is_a_node_starting() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
