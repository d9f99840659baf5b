"""Keeps the learner's and the supervisor's work out of the way of commands, on Linux."""

import os
import sys
from contextlib import suppress
from pathlib import Path

# This leaves a tenth of a busy core. The idle policy would leave too little to answer a breach.
NICENESS = 10


def yield_to_control() -> None:
    """Give this process a low priority, unless its user has chosen a scheduling policy.

    That includes the middleware's threads, which a target wakes just as a state is on its way.
    """
    if sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER:
        return
    niceness = os.nice(0) or NICENESS
    threads = [0]
    with suppress(OSError):
        threads = [int(entry.name) for entry in Path("/proc/self/task").iterdir()]
    for thread in threads:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, niceness)
            os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
