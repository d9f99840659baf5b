"""Real node processes, and a test's own node to drive and watch them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from discovery import DiscoveryError
from lifecycle_msgs.srv import ChangeState
from plants import ROOT
from rcl_interfaces.srv import GetParameterTypes, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import NodeNameNonExistentError
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray, String

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.nodes.processes import ENVIRONMENT, LOCKSTEP_OVERRIDE, describe

EXAMPLE = str(ROOT / "config" / "double_integrator.yaml")
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# No test needs this long. It only turns a hang into a failure.
PATIENCE = 90.0
HARD_LIMIT = 300
# A node's solves get one sample of real time by default, which a busy machine may take away.
UNHURRIED = "mpc.time_limit=60"


class Child:
    """A process that cannot outlive the test by more than `HARD_LIMIT` seconds."""

    def __init__(self, command, environment, log):
        self._log = log
        self._pid_file = log.with_suffix(".pid")
        note_pid = ["sh", "-c", 'echo $$ > "$0"; exec "$@"', str(self._pid_file)]
        with log.open("w") as output:
            self.guard = subprocess.Popen(
                ["timeout", "-s", "KILL", str(HARD_LIMIT), *note_pid, *command],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    @property
    def is_alive(self):
        return self.guard.poll() is None

    @property
    def pid(self):
        return int(self._pid_file.read_text())

    def signal(self, number):
        os.kill(self.pid, number)

    def group(self):
        """Return the command line of each process that it started and that still runs, by id."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                line = (entry / "cmdline").read_text()
                if line and os.getpgid(int(entry.name)) == self.guard.pid != int(entry.name):
                    found[int(entry.name)] = line.replace("\0", " ")
        return found

    def signal_node(self, name, number):
        (pid,) = (pid for pid, line in self.group().items() if f"{name} --ros-args" in line)
        os.kill(pid, number)

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.guard.pid, signal.SIGKILL)
        self.guard.wait()


class Rig:
    """One ROS domain. `ticks`, `status` and `health` hold what the nodes have published."""

    def __init__(self, folder, domain):
        self.folder = folder
        self.out = folder / "out"
        self.children = {}
        self._started = []
        self._clients = {}
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        self.environment = {**os.environ, **ENVIRONMENT, "ROS_DOMAIN_ID": str(domain)}
        self.environment["ROS_LOG_DIR"] = str(folder / "log")
        self.environment["PYTHONPATH"] = os.pathsep.join(
            filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)])
        )
        self._context = rclpy.Context()
        rclpy.init(
            args=[],
            context=self._context,
            domain_id=domain,
            signal_handler_options=SignalHandlerOptions.NO,
        )
        self.node = rclpy.create_node("rig", context=self._context, start_parameter_services=False)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.ticks = []
        self.status = None
        self.health = defaultdict(lambda: defaultdict(str))
        self._said = defaultdict(set)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def load(self, *overrides, problem=EXAMPLE, lockstep=True, namespace="", ticks=True):
        """Choose the problem, and follow the protocol in `namespace`.

        A node that waits for its peers counts the readers of ticks, and would count this one too.
        """
        self.settings = {"problem": problem, "out": str(self.out), "use_sim_time": lockstep}
        self.settings["overrides"] = [LOCKSTEP_OVERRIDE, UNHURRIED] * lockstep + list(overrides)
        self.problem = load_problem(problem, self.settings["overrides"])
        if ticks:
            topic = f"{namespace}/transition"
            self.node.create_subscription(Float64MultiArray, topic, self._on_tick, 1000)
        self.node.create_subscription(String, f"{namespace}/status", self._on_status, LATCHED)

    def start(self, *names, prefix=(), ros_arguments=(), **settings):
        """Start some of the nodes, by default all but the plant."""
        for process in describe({**self.settings, **settings}, with_plant="plant" in names):
            if process.name in names or not names:
                arguments = ["--ros-args", *process.ros_arguments, *ros_arguments]
                self.spawn(process.name, [*prefix, *process.command, *arguments])

    @property
    def set_flags(self):
        """The loaded overrides, as a command line takes them."""
        return [part for entry in self.settings["overrides"] for part in ("--set", entry)]

    def cli(self, *arguments):
        return self.spawn("cli", [sys.executable, "-m", "safe_rlmpc_ros", *map(str, arguments)])

    def spawn(self, name, command):
        log = self.folder / f"{name}-{len(self._started)}.log"
        child = Child(command, self.environment, log)
        self.children[name] = child
        self._started.append(child)
        return child

    def spin(self, seconds=0.02):
        self._executor.spin_once(seconds)

    def pause(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self.spin(max(end - time.monotonic(), 0.0))

    def wait(self, condition, meanwhile=None, failure=pytest.fail.Exception):
        """Spin, and keep calling `meanwhile`, until `condition` holds."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                logs = "\n".join(child.output[-2000:] for child in self._started)
                if any("Traceback" in child.output for child in self._started):
                    failure = pytest.fail.Exception
                raise failure(f"gave up waiting.\n{json.dumps(self.health, indent=1)}\n{logs}")
            (meanwhile or self.spin)()

    def discover(self, condition):
        """Wait for a condition that asks only whether peers have found each other."""
        self.wait(condition, failure=DiscoveryError)

    def finish(self, child, meanwhile=None):
        """Return the exit status, once there is one."""
        self.wait(lambda: not child.is_alive, meanwhile)
        assert "Traceback" not in child.output, child.output
        return child.guard.returncode

    def stop(self, *names):
        """Stop nodes in order, by default all three, and require a clean exit."""
        for name in names or ("controller", "learner", "supervisor"):
            self.children[name].signal(signal.SIGTERM)
            assert self.finish(self.children[name]) == 0, self.children[name].output

    def publisher(self, kind, topic, qos=10, readers=1):
        publisher = self.node.create_publisher(kind, topic, qos)
        self.discover(lambda: publisher.get_subscription_count() >= readers)
        return publisher

    def call(self, kind, name, **fields):
        is_new = name not in self._clients
        if is_new:
            self._clients[name] = self.node.create_client(kind, name)
        client = self._clients[name]
        self.discover(client.service_is_ready)
        self._await_server(name)
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done, failure=DiscoveryError if is_new else pytest.fail.Exception)
        return future.result()

    def set_parameter(self, node, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(SetParameters, f"/{node}/set_parameters", parameters=parameters).results[0]

    def transition(self, label):
        """Ask the controller for a lifecycle transition, and say whether it was made."""
        request = ChangeState.Request().transition
        request.label = label
        return self.call(ChangeState, "/controller/change_state", transition=request).success

    def says(self, node, text):
        """Return a condition: that the node's diagnostic message holds `text`."""
        return lambda: text in self.health[node]["message"]

    def has_said(self, node, text):
        """Return a condition: that any of its messages held `text`. A passing fault soon fades."""
        return lambda: any(text in message for message in self._said[node])

    def count(self, node, key):
        return int(self.health[node][key] or 0)

    def saved(self, name="summary.json"):
        return json.loads((self.out / name).read_text())

    def close(self):
        # A killed process that uses shared memory would leave it behind.
        for child in self._started:
            with contextlib.suppress(OSError, ValueError):
                if child.is_alive:
                    child.signal(signal.SIGTERM)
        for child in self._started:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.guard.wait(5)
            child.kill()
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()

    def _await_server(self, service):
        """Return once a service's node has found our client. Until then it drops its responses.

        Clients are announced in order, so an answer to a newer one shows it.
        """
        self.discover(lambda: self._server_of(service))
        name = f"{self._server_of(service)}/get_parameter_types"
        probe = self.node.create_client(GetParameterTypes, name)
        self.discover(probe.service_is_ready)
        futures = []

        def ask():
            futures.append(probe.call_async(GetParameterTypes.Request()))
            self._executor.spin_until_future_complete(futures[-1], 0.5)

        self.wait(lambda: any(future.done() for future in futures), ask, DiscoveryError)
        self.node.destroy_client(probe)

    def _server_of(self, service):
        for name, namespace in self.node.get_node_names_and_namespaces():
            # A node may leave between the two questions.
            with contextlib.suppress(NodeNameNonExistentError):
                offered = dict(self.node.get_service_names_and_types_by_node(name, namespace))
                if self.node.resolve_service_name(service) in offered:
                    return f"{namespace.rstrip('/')}/{name}"
        return None

    def _on_tick(self, message):
        with contextlib.suppress(ValueError):
            labels = [dimension.label for dimension in message.layout.dim]
            self.ticks.append(Tick.from_array(message.data, self.problem, labels))

    def _on_status(self, message):
        with contextlib.suppress(ValueError):
            self.status = codec.decode(message.data, Status, self.problem)

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            values |= {"message": status.message, "level": ord(status.level)}
            name = status.name.removeprefix("/")
            self.health[name] = defaultdict(str, values)
            self._said[name].add(status.message)
