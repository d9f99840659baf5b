"""The ROS 2 nodes, and what starts them. Importing this package does not import ROS."""

import gc
import signal
import sys
from pathlib import Path

_EXECUTABLES = ("controller", "learner", "supervisor", "watchdog", "plant", "disturbance")


def _is_a_node_starting() -> bool:
    """Say whether this process is one of the executables, and not a program that imports one."""
    if sys.argv[:1] == ["-m"]:
        return any(f"{__name__}.{name}" in sys.orig_argv for name in _EXECUTABLES)
    return any(Path(program).name in _EXECUTABLES for program in sys.argv[:1])


GC_THRESHOLDS = gc.get_threshold()

# `serve` ends both of these.
if _is_a_node_starting():
    # Imports leave little garbage, and to look for it would take a fifth of their time.
    gc.set_threshold(200_000)
    # There is nothing to save yet, and no cause for a traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
