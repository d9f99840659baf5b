"""Keeps the learner's and the supervisor's work out of the way of commands, on Linux."""

import ctypes
import os
import platform
import struct
import sys
from contextlib import suppress
from pathlib import Path

# This leaves a tenth of a busy core. The idle policy would leave too little to answer a breach.
NICENESS = 10
# From Linux 6.12 on, a task that wakes interrupts one that has asked for a longer time slice.
LONGEST_SLICE_NANOSECONDS = 100_000_000
# Python has no `sched_setattr`, nor has glibc before 2.41.
_SYSCALLS = {"x86_64": 314, "aarch64": 274}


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
            _lower(thread, niceness)


def _lower(thread: int, niceness: int) -> None:
    os.setpriority(os.PRIO_PROCESS, thread, niceness)
    os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
    if sys.maxsize > 2**32 and (number := _SYSCALLS.get(platform.machine())):
        # Size, policy, flags, niceness, priority, slice, deadline and period.
        fields = (48, os.SCHED_BATCH, 0, niceness, 0, LONGEST_SLICE_NANOSECONDS, 0, 0)
        ctypes.CDLL(None).syscall(number, thread, struct.pack("IIQiIQQQ", *fields), 0)
