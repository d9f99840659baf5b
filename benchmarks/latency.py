"""State-to-command latency of the controller node, while it learns, beside a bare echo node.

    python -m benchmarks.latency [--rate 250] [--seconds 60]

One process plays the plant for both, in alternating blocks, so that both meet the same machine.
It sends a state each period and times the answer. An answer that takes over a period is late.
"""

from __future__ import annotations

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import Float64MultiArray

from benchmarks.common import print_table
from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE, describe
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup
from safe_rlmpc_ros.resources import find_problem
from safe_rlmpc_ros.simulation.plant import Plant

BLOCK_SECONDS = 2.0
ECHO = """
import rclpy
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray

rclpy.init()
node = rclpy.create_node("echo", namespace="echo")
publisher = node.create_publisher(Float64MultiArray, "command", 10)
node.create_subscription(Float64MultiArray, "state", publisher.publish, qos_profile_sensor_data)
rclpy.spin(node)
"""


class Client:
    """The plant's end of one node's topics."""

    def __init__(self, namespace: str, plant: Plant) -> None:
        self.node, self._plant = rclpy.create_node("plant", namespace=namespace), plant
        self.latencies: list[float] = []
        self._answer: tuple[float, float] | None = None
        self._publisher = self.node.create_publisher(Float64MultiArray, "state", 10)
        self.node.create_subscription(Float64MultiArray, "command", self._on_command, 10)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)

    def exchange(self, patience: float) -> float | None:
        """Send the state, step on the answer, and return how long that took to come."""
        message, self._answer = Float64MultiArray(data=self._plant.state.tolist()), None
        sent = time.perf_counter()
        self._publisher.publish(message)
        while self._answer is None and time.perf_counter() - sent < patience:
            self._executor.spin_once(patience)
        if self._answer is None:
            return None
        self._plant.step(np.array(self._answer[1:]))
        return self._answer[0] - sent

    def run(self, period: float, samples: int) -> None:
        """Time one block."""
        due = time.perf_counter()
        for _ in range(samples):
            time.sleep(max(due - time.perf_counter(), 0))
            due = max(due, time.perf_counter() - period / 10) + period
            self.latencies.append(self.exchange(1.0) or 1.0)

    def _on_command(self, message: Float64MultiArray) -> None:
        self._answer = (time.perf_counter(), message.data[0])


def connect(clients: dict[str, Client], group: ProcessGroup) -> None:
    """Wait until both nodes answer, and the learner and the supervisor listen."""
    for _ in range(60):
        if group.ended():
            break
        is_answered = all(client.exchange(1.0) for client in clients.values())
        if is_answered and clients["controller"].node.count_subscribers("transition") >= 2:
            return
        time.sleep(0.5)
    sys.exit("the nodes did not start")


def peak_megabytes(pid: int) -> float:
    """Return a process's greatest resident memory so far."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def measure(rate: float, seconds: float, folder: str) -> None:
    """Run both nodes for `seconds` each, and print the table."""
    path, overrides = find_problem("double_integrator"), [f"sample_time={1 / rate}"]
    problem = load_problem(path, overrides)
    settings = {"problem": str(path), "overrides": [*overrides, LOCKSTEP_OVERRIDE], "out": folder}
    clients = {"echo": Client("echo", Plant(problem)), "controller": Client("", Plant(problem))}
    echo = subprocess.Popen([sys.executable, "-c", ECHO])
    try:
        with ProcessGroup(os.environ) as group:
            pids = {process.name: group.start(process) for process in describe(settings)}
            connect(clients, group)
            for _ in range(max(round(seconds / BLOCK_SECONDS), 1)):
                for client in clients.values():
                    client.run(1 / rate, round(rate * BLOCK_SECONDS))
            memory = {"echo": peak_megabytes(echo.pid)}
            memory["controller"] = peak_megabytes(pids["controller"])
    finally:
        echo.send_signal(signal.SIGKILL)
        echo.wait()
    medians, late, rows = {}, {}, []
    for name, client in clients.items():
        medians[name], tail = 1e6 * np.percentile(client.latencies, [50, 99])
        late[name] = 100 * np.mean(np.array(client.latencies) > 1 / rate)
        rows.append((name, medians[name], tail, f"{late[name]:.2f}%", memory[name]))
    header = ("Node", "Median, µs", "99th percentile, µs", "Late", "Memory, MB")
    print_table("From a state to its command", header, rows)
    summary = json.loads(Path(folder, "summary.json").read_text())
    print(
        f"\nMedian ratio {medians['controller'] / medians['echo']:.2f}; late commands "
        f"{late['controller'] - late['echo']:+.2f} points; {summary['steps']} steps at "
        f"{rate:g} Hz, {summary['updates_applied']} switches, {summary['violations']} violations."
    )


def main() -> None:
    """Measure on a domain of its own, unless the caller chose one."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rate", type=float, default=250.0, help="states a second")
    parser.add_argument("--seconds", type=float, default=60.0, help="for each node")
    arguments = parser.parse_args()
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    os.environ.setdefault("ROS_DOMAIN_ID", "69")
    rclpy.init()
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments.rate, arguments.seconds, folder)


if __name__ == "__main__":
    main()
