"""State-to-command latency of the controller node, while it learns, beside a bare echo node.

    python -m benchmarks.speed.latency [--rate 250] [--seconds 60] [--swing 0.3] [--linear-only]

One process plays the plant for both, in alternating blocks, so that both meet the same machine.
It sends a state each period and times the answer. An answer that takes over a period is late.
A new target goes out for each state: at a random time before it, as from a source with its own
clock, or else just before it, so that the command always waits for the target's work too.
A second echo node also takes the targets, and drops them. It shows what rclpy needs for those.
The plants with equations follow, at their own sample times.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import Float64MultiArray

from benchmarks.support.common import print_table, print_with_ratios
from safe_rlmpc_ros import Problem, load_problem
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE, describe
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup
from safe_rlmpc_ros.resources import find_problem
from safe_rlmpc_ros.simulation.plant import Plant, initial_state

BLOCK_SECONDS = 1.0
PHASES = {"at any time": False, "just before the state": True}
NONLINEAR = ("cart_pole", "two_link_arm", "planar_quadrotor")
NONLINEAR_SECONDS = 20.0
# The first state's target swings about its start by this much by default, and in this many seconds.
SWING = 0.3
SWING_SECONDS = 4.0
HEADER = ("Median, µs", "99th percentile, µs", "Worst, µs", "Late", "Memory, MB")
ECHO = """
import sys

import rclpy
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray

rclpy.init()
node = rclpy.create_node("echo", namespace=sys.argv[1])
if sys.argv[1] == "echo_with_targets":
    node.create_subscription(Float64MultiArray, "target", lambda _: None, 1)
publisher = node.create_publisher(Float64MultiArray, "command", 10)
node.create_subscription(Float64MultiArray, "state", publisher.publish, qos_profile_sensor_data)
rclpy.spin(node)
"""


class Client:
    """The plant's end of one node's topics."""

    def __init__(self, namespace: str, problem: Problem, swing: float) -> None:
        self._swing = swing
        self.node = rclpy.create_node("plant", namespace=namespace)
        self._plant = Plant(problem)
        self._problem = problem
        self._start = initial_state(problem)
        self._phases = np.random.default_rng(0)
        self._sent = 0
        self._answer: tuple[float, Float64MultiArray] | None = None
        self._states = self.node.create_publisher(Float64MultiArray, "state", 10)
        self._targets = self.node.create_publisher(Float64MultiArray, "target", 1)
        self.node.create_subscription(Float64MultiArray, "command", self._on_command, 10)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)

    def exchange(self, patience: float) -> float | None:
        """Send the state, step on the answer, and return how long that took."""
        message = Float64MultiArray(data=self._plant.state.tolist())
        self._answer = None
        sent = time.perf_counter()
        self._states.publish(message)
        while self._answer is None and time.perf_counter() - sent < patience:
            self._executor.spin_once(patience)
        if self._answer is None:
            return None
        arrived, command = self._answer
        self._plant.step(np.array(command.data[: len(self._problem.inputs)]))
        return arrived - sent

    def run(self, seconds: float, is_in_step: bool = False) -> list[float]:
        """Return one block's latencies. `is_in_step` sends each target just before the state."""
        latencies = []
        due = time.perf_counter()
        period = self._problem.sample_time
        for _ in range(round(seconds / period)):
            time.sleep(
                max(due - time.perf_counter(), 0) * (1 if is_in_step else self._phases.random())
            )
            self._targets.publish(Float64MultiArray(data=self._target()))
            left = due - time.perf_counter()
            if left > 0:
                time.sleep(left)
            due = max(due, time.perf_counter() - period / 10) + period
            latencies.append(self.exchange(1.0) or 1.0)
        return latencies

    def figures(self, latencies: list[float], pid: int) -> tuple[float, float, float, str, float]:
        """Return the columns of `HEADER`, given the process that answers."""
        median, tail, worst = 1e6 * np.percentile(latencies, [50, 99, 100])
        late = np.mean(np.array(latencies) > self._problem.sample_time)
        peak = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        return median, tail, worst, f"{late:.2%}", int(peak) * 1024 / 1e6

    def _target(self) -> list[float]:
        self._sent += 1
        phase = math.tau * self._sent * self._problem.sample_time / SWING_SECONDS
        first, *others = self._start.tolist()
        return [first + self._swing * math.sin(phase), *others]

    def _on_command(self, message: Float64MultiArray) -> None:
        self._answer = (time.perf_counter(), message)


@contextmanager
def loop(
    name: str, overrides: list[str], folder: str, swing: float
) -> Iterator[tuple[Client, int]]:
    """Run a bundled problem's nodes, and give their plant and the controller's process id."""
    path = find_problem(name)
    overrides = [*overrides, "signals=null", LOCKSTEP_OVERRIDE]
    client = Client("", load_problem(path, overrides), swing)
    with ProcessGroup(os.environ) as group:
        settings = {"problem": str(path), "overrides": overrides, "out": folder}
        pids = {process.name: group.start(process) for process in describe(settings)}
        # The learner and the supervisor must listen too.
        while not (client.node.count_subscribers("transition") >= 2 and client.exchange(1.0)):
            if group.ended():
                sys.exit("the nodes did not start")
            time.sleep(0.2)
        yield client, pids["controller"]
    client.node.destroy_node()


@contextmanager
def echo_node(problem: Problem, swing: float, name: str = "echo") -> Iterator[tuple[Client, int]]:
    """Run the echo node, and give its plant and its process id."""
    client = Client(name, problem, swing)
    with subprocess.Popen([sys.executable, "-c", ECHO, name]) as echo:
        try:
            while not client.exchange(1.0):
                if echo.poll() is not None:
                    sys.exit("the echo node did not start")
            yield client, echo.pid
        finally:
            echo.kill()


def compare_with_echo(rate: float, seconds: float, swing: float) -> None:
    """Run the double integrator's controller and the echo node for `seconds` each."""
    name = "double_integrator"
    overrides = [f"sample_time={1 / rate}", "simulation.initial_state=[0, 0]"]
    problem = load_problem(find_problem(name), overrides)
    with tempfile.TemporaryDirectory() as folder:
        with (
            echo_node(problem, swing) as echo,
            echo_node(problem, swing, "echo_with_targets") as echo_with_targets,
            loop(name, overrides, folder, swing) as controller,
        ):
            nodes = {"Echo": echo, "Echo with targets": echo_with_targets, "Controller": controller}
            times: dict[tuple[str, str], list[float]] = {
                key: [] for key in itertools.product(PHASES, nodes)
            }
            for _ in range(max(round(seconds / BLOCK_SECONDS / len(PHASES)), 1)):
                for (phase, node), kept in times.items():
                    kept += nodes[node][0].run(BLOCK_SECONDS, PHASES[phase])
            rows = [
                (
                    phase,
                    node,
                    *nodes[node][0].figures(kept, nodes[node][1]),
                    np.median(kept) / np.median(times[phase, "Echo"]),
                )
                for (phase, node), kept in times.items()
            ]
        summary = json.loads(Path(folder, "summary.json").read_text())
    header = ("Targets", "Node", *HEADER, "Median over the echo's")
    print_with_ratios("From a state to its command", header, rows, header[-1:], labels=2)
    print(
        f"\n{summary['steps']} steps at {rate:g} Hz, "
        f"{summary['updates_applied']} switches, {summary['violations']} violations."
    )


def nonlinear_row(name: str, swing: float) -> tuple[object, ...]:
    """Run the nodes of a plant with equations, and return its controller's figures."""
    with (
        tempfile.TemporaryDirectory() as folder,
        loop(name, [], folder, swing) as (controller, pid),
    ):
        return (name, *controller.figures(controller.run(NONLINEAR_SECONDS), pid))


def main() -> None:
    """Measure on a domain of its own, unless the caller chose one."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rate", type=float, default=250.0, help="states a second")
    parser.add_argument("--seconds", type=float, default=60.0, help="for each node")
    parser.add_argument(
        "--swing", type=float, default=SWING, help="the targets' amplitude: 1.5 passes a limit"
    )
    parser.add_argument("--linear-only", action="store_true", help="leave out the second table")
    arguments = parser.parse_args()
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    os.environ.setdefault("ROS_DOMAIN_ID", "69")
    rclpy.init()
    compare_with_echo(arguments.rate, arguments.seconds, arguments.swing)
    if not arguments.linear_only:
        rows = (nonlinear_row(name, arguments.swing) for name in NONLINEAR)
        print_table("The same with equations", ("Plant", *HEADER), rows)


if __name__ == "__main__":
    main()
