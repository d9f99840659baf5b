"""The days of `results.sensed` on the real nodes, on the wall clock, with default settings.

    python -m benchmarks.results.sensed_nodes [NAME ...] [--runs 3]

The plant waits for nothing: if no command has come in a sample, the last one goes on. So this needs
a machine that is otherwise idle. The nodes start with the first ranges, and learn as they go.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from scenarios.days import is_within
from scenarios.sensed_days import MACHINES, TruePlant, sensed_problem
from std_msgs.msg import Float64MultiArray

from benchmarks.support.common import ROOT, print_table
from safe_rlmpc_ros.nodes.processes import describe
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup

# In seconds: from when the nodes have found each other until the day begins.
GRACE = 2.0
HEADER = ("Robot", "Seed", "Violations", "Late commands", "Breaches", "Switches", "Worst miss")


@dataclass
class Outcome:
    """How a day went on the true plant, with a miss for each target."""

    violations: int = 0
    late: int = 0
    misses: list[float] = field(default_factory=list)


class Robot:
    """A true plant behind the nodes' default topics."""

    def __init__(self, name: str, seed: int) -> None:
        self.node = rclpy.create_node("plant")
        self._problem = sensed_problem(name)
        self._plant = TruePlant(MACHINES[name], seed)
        self._command = list(self._plant.motors)
        self._is_answered = False
        self._states = self.node.create_publisher(Float64MultiArray, "state", 10)
        self._targets = self.node.create_publisher(Float64MultiArray, "target", 1)
        self.node.create_subscription(Float64MultiArray, "command", self._on_command, 10)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)

    @property
    def is_connected(self) -> bool:
        """Whether all three nodes listen."""
        return self.node.count_subscribers("transition") >= 2 and bool(
            self._states.get_subscription_count()
        )

    def day(self) -> Outcome:
        """Run through the machine's targets."""
        plant = self._plant
        limits = self._problem.limits
        outcome = Outcome()
        due = time.monotonic()
        for given in plant.machine.targets:
            target = np.append(given, plant.machine.start[len(given) :])
            self._targets.publish(Float64MultiArray(data=target.tolist()))
            for _ in range(plant.machine.samples):
                self._is_answered = False
                self._states.publish(Float64MultiArray(data=plant.measurement.tolist()))
                due += self._problem.sample_time
                self._spin_until(due)
                outcome.late += not self._is_answered
                command = np.array(self._command)
                outcome.violations += not is_within(self._problem, plant.state, command)
                plant.step(self._command)
            miss = plant.state - np.clip(target, limits.state_min, limits.state_max)
            outcome.misses.append(float(np.linalg.norm(miss[: len(given)])))
        return outcome

    def _spin_until(self, moment: float) -> None:
        while (left := moment - time.monotonic()) > 0:
            self._executor.spin_once(left)

    def _on_command(self, message: Float64MultiArray) -> None:
        self._command = list(message.data)
        self._is_answered = True


def day_on_nodes(name: str, seed: int) -> tuple[Outcome, dict]:
    """Return a day's outcome, and the supervisor's summary of it."""
    robot = Robot(name, seed)
    path = ROOT / "config" / "sensed" / f"{name}.yaml"
    with tempfile.TemporaryDirectory() as folder:
        with ProcessGroup(os.environ) as group:
            for process in describe({"problem": str(path), "out": folder}):
                group.start(process)
            while not robot.is_connected:
                if group.ended():
                    sys.exit("the nodes did not start")
                time.sleep(0.2)
            time.sleep(GRACE)
            outcome = robot.day()
        robot.node.destroy_node()
        return outcome, json.loads(Path(folder, "summary.json").read_text())


def main() -> None:
    """Print the days. Fail if a limit was broken."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MACHINES)} (default: all)")
    parser.add_argument("--runs", type=int, default=3, help="days for each robot")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(MACHINES):
        parser.error(f"{name} is none of {', '.join(MACHINES)}")

    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(os.getpid() % 100 + 1)
    rclpy.init()
    rows = []
    violations = 0
    for name in arguments.names or MACHINES:
        for seed in range(arguments.runs):
            outcome, summary = day_on_nodes(name, seed)
            counts = (outcome.late, summary["breaches"], summary["updates_applied"])
            rows.append((name, seed, outcome.violations, *counts, max(outcome.misses)))
            violations += outcome.violations
    rclpy.shutdown()
    print_table("Days from encoders alone, on the wall clock", HEADER, rows)
    if violations:
        sys.exit("A limit was broken.")


if __name__ == "__main__":
    main()
