"""Starts, restarts and stops the nodes' processes, where there is no `ros2 launch`."""

from __future__ import annotations

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping
from functools import partial

from safe_rlmpc_ros.nodes.processes import ENVIRONMENT, Process

# Seconds that a node gets to stop before it is killed.
STOP_TIMEOUT = 15.0
_PR_SET_PDEATHSIG = 1


class ProcessGroup:
    """The running nodes, by name. Leaving a `with` block stops them all."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = {**environment, **ENVIRONMENT}
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> ProcessGroup:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, process: Process) -> int:
        """Start a node, and return its process id."""
        self._children[process.name] = subprocess.Popen(
            [*process.command, "--ros-args", *process.ros_arguments],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            preexec_fn=partial(_prepare_child, os.getpid()),
        )
        return self._children[process.name].pid

    def ended(self) -> dict[str, int]:
        """Return the exit status of each node that has ended since the last call."""
        statuses = {name: child.poll() for name, child in self._children.items()}
        ended = {name: status for name, status in statuses.items() if status is not None}
        for name in ended:
            del self._children[name]
        return ended

    def stop(self) -> dict[str, int]:
        """Stop the controller first, so that its last messages find readers; return statuses."""
        return self._stop({"controller"} & self._children.keys()) | self._stop(list(self._children))

    def _stop(self, names: Iterable[str]) -> dict[str, int]:
        children = {name: self._children.pop(name) for name in names}
        for child in children.values():
            child.terminate()
            child.send_signal(signal.SIGCONT)
        for child in children.values():
            try:
                child.wait(STOP_TIMEOUT)
            except subprocess.TimeoutExpired:
                child.kill()
        return {name: child.wait() for name, child in children.items()}


def _prepare_child(parent: int) -> None:
    # A Ctrl-C during Python's imports would print a traceback. The node sets its own handler later.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # If we are killed, no controller is left driving the plant.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
        # No signal comes for a parent that was killed before that call.
        if os.getppid() != parent:
            os._exit(1)
