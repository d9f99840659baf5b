"""Gazebo Classic, the tests' bridge, and the nodes as the processes that a user runs."""

import json
import os
import signal
import subprocess
import time
from contextlib import ExitStack

import numpy as np
from discovery import DiscoveryError
from gazebo.bridge import Bridge
from gazebo.classic import LIFETIME, PATIENCE, REPOSITORY, Classic

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.nodes.processes import ENVIRONMENT, Process, describe

# What a node's diagnostics say while one of its topics has no reader yet.
UNCONNECTED = ("inactive", "nothing subscribes", "no supervisor", "no learner", "no controller")


class Rig(ExitStack):
    """A connected loop, whose world has not moved yet. `settings` go to the disturbance node."""

    def __init__(self, name, folder, overrides=(), world=None, **settings):
        super().__init__()
        path = REPOSITORY / "config" / f"{name}.yaml"
        self.problem, self.out, self._nodes = load_problem(path, overrides), folder / "out", {}
        shared = {"problem": str(path), "overrides": list(overrides) or [""]}
        loop = describe({**shared, "out": str(self.out), "use_sim_time": True})
        try:
            self.gazebo = self.enter_context(Classic(world or name, folder))
            self.bridge = self.enter_context(Bridge(self.gazebo, self._require_running))
            self.callback(self._kill_all)
            for process in (*loop, Process("disturbance", {**shared, **settings})):
                self._start(process)
            self._connect()
        except BaseException:
            self.close()
            raise
        self.steps_per_sample = round(self.problem.sample_time / self.gazebo.step_size)

    def stream(self, count):
        """Run physics steps, and publish between them as gz-sim does."""
        for step in range(count):
            if step:
                self.bridge.publish()
                self.bridge.spin(0.002)
            self.bridge.step(1)

    def run(self, samples):
        """Run whole samples, and end with the last state answered."""
        for _ in range(samples):
            self.stream(self.steps_per_sample)
            self.bridge.exchange()

    def stop(self, name, number=signal.SIGINT):
        """Send a signal to a node, and return its exit status."""
        node = self._nodes.pop(name)
        # `timeout` passes other signals on, but cannot pass this one.
        (os.killpg if number == signal.SIGKILL else os.kill)(node.pid, number)
        return node.wait(PATIENCE)

    def finish(self):
        """Stop the nodes, and return the supervisor's summary."""
        # The supervisor lingers only briefly, and a loaded machine may have left it behind.
        ticks = self.figure("controller", "ticks", after=2)
        assert self.figure("supervisor", "ticks lost", after=2) == 0
        assert {name: self.stop(name) for name in list(self._nodes)} == dict.fromkeys(
            ("controller", "learner", "supervisor", "watchdog", "disturbance"), 0
        )
        summary = json.loads((self.out / "summary.json").read_text())
        assert summary["steps"] == ticks
        return summary

    def figure(self, node, key, after=0):
        """Return a number from a node's diagnostics, once it has published `after` more times."""
        statuses = self.bridge.diagnostics
        for _ in range(after):
            del statuses[node]
            assert self.bridge.spin(PATIENCE, lambda: node in statuses)
        return float(next(entry.value for entry in statuses[node].values if entry.key == key))

    def table(self, name):
        """Return one of the supervisor's CSV files, with NaN for an empty cell."""
        return np.genfromtxt(self.out / name, delimiter=",", names=True)

    def _start(self, process):
        limits = ["setpriv", "--pdeathsig", "TERM", "timeout", "-s", "KILL", str(LIFETIME)]
        self._nodes[process.name] = subprocess.Popen(
            [*limits, *process.command, "--ros-args", *process.ros_arguments],
            cwd=REPOSITORY,
            env={**os.environ, **ENVIRONMENT},
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _connect(self):
        """Wait until no message can be lost to discovery, since in lockstep none is sent twice."""

        def is_connected():
            statuses = self.bridge.diagnostics
            texts = " ".join(status.message for status in statuses.values())
            return (
                statuses.keys() >= self._nodes.keys()
                and not any(phrase in texts for phrase in UNCONNECTED)
                and self.bridge.node.count_subscribers("transition") >= 2
            )

        end = time.monotonic() + PATIENCE
        while not self.bridge.spin(0.5, is_connected):
            self._require_running()
            if time.monotonic() > end:
                raise DiscoveryError(f"the nodes did not connect: {self.bridge.diagnostics}")

    def _require_running(self):
        ended = {name: node.poll() for name, node in self._nodes.items() if node.poll() is not None}
        assert not ended, f"these nodes have ended, with these statuses: {ended}"

    def _kill_all(self):
        for name, node in list(self._nodes.items()):
            if node.poll() is None:
                self.stop(name, signal.SIGKILL)
