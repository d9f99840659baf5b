"""What the launch files share. Another launch file can use `loop_actions` too."""

import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch.action import Action
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch.launch_context import LaunchContext
from launch_ros.actions import Node

from safe_rlmpc_ros.errors import BAD_INPUT, SafeRlmpcError
from safe_rlmpc_ros.nodes.processes import ENVIRONMENT, Process, absolute_topics, describe
from safe_rlmpc_ros.nodes.processes.isolation import isolated_environment, require_no_robot
from safe_rlmpc_ros.nodes.processes.parameter_file import file_arguments
from safe_rlmpc_ros.problem.parsing.document import Document, read_document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline
from safe_rlmpc_ros.problem.schema import Outline, Problem
from safe_rlmpc_ros.resources import PACKAGE, find_problem

ARGUMENTS = {
    "problem": ("", "The problem file, or the name of a bundled one"),
    "overrides": ("", "Assignments to the problem's keys, split as a shell would split them"),
    "parameters": ("", "A parameters.json to start from, unless `out` has a checkpoint"),
    "out": ("", "The folder for results and checkpoints; empty saves nothing"),
    "namespace": ("", "For every node and relative topic"),
    "use_sim_time": ("false", "Follow /clock"),
    "params_file": ("", "A ROS parameter file for the nodes"),
    "autostart": ("true", "Configure and activate the controller at once"),
    "use_respawn": ("false", "Restart a node that ends"),
    "log_level": ("info", "For every node"),
    "shadow": ("false", "Compute and learn, but send no command"),
    "simulated": ("false", "Mark the evidence as simulated, as commanding on /clock does"),
    "markers": ("false", "Publish markers for RViz"),
    "limits": ("", "Narrower limits on states and inputs, such as {speed: [-0.1, 0.2]}"),
    "record": ("", "Record the signals and the transitions in this new bag folder"),
}
_SWITCHES = (
    "use_sim_time",
    "autostart",
    "use_respawn",
    "shadow",
    "simulated",
    "markers",
    "isolate",
)
RESPAWN_DELAY = 1.0


def loop_actions(
    defaults: Mapping[str, str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    with_plant: bool = False,
    is_simulation: bool = False,
) -> list[Action]:
    """Return actions that declare `ARGUMENTS` and start the nodes.

    Args:
        defaults: Other defaults for some arguments.
        fixed: Values for some arguments, which are then not offered.
        with_plant: Also start the simulated plant, and offer `speed` and `isolate`.
        is_simulation: Offer `isolate` for a plant that the launch file starts itself, in its
            `launched_environment`.
    """
    offered = {name: entry for name, entry in ARGUMENTS.items() if name not in (fixed or {})}
    if with_plant:
        offered["speed"] = ("1.0", "The most simulated seconds in one real second")
    if with_plant or is_simulation:
        offered["isolate"] = ("true", "Stay on this machine, and refuse to run beside a robot")

    def start(context: LaunchContext) -> list[Action]:
        values: dict[str, Any] = {name: context.launch_configurations[name] for name in offered}
        values |= {name: _switch(name, values[name]) for name in _SWITCHES if name in offered}
        values |= {"overrides": shlex.split(values.get("overrides", "")), **(fixed or {})}
        if values.get("isolate"):
            _require_no_robot(context, values)
        recorder = [_recorder(context, values)] if values["record"] else []
        return [*_nodes(values, with_plant), *recorder]

    declarations = [
        DeclareLaunchArgument(
            name, default_value=(defaults or {}).get(name, default), description=text
        )
        for name, (default, text) in offered.items()
    ]
    return [*declarations, OpaqueFunction(function=start)]


def launched_problem(context: LaunchContext) -> Problem:
    """Return the problem that the launch arguments name. Its model may need packages from pip."""
    from safe_rlmpc_ros.problem.loading import parse_problem

    return parse_problem(launched_document(context))


def launched_outline(context: LaunchContext) -> Outline:
    """Return its names, timing and signals, for which ROS's own packages are enough."""
    return parse_outline(launched_document(context))


def launched_document(context: LaunchContext) -> Document:
    """Return its content, with the overrides."""
    values = context.launch_configurations
    if not values["problem"]:
        raise SafeRlmpcError("problem: not set. Add problem:=FILE.")
    return read_document(find_problem(values["problem"]), shlex.split(values.get("overrides", "")))


def launched_environment(context: LaunchContext) -> dict[str, str]:
    """Return the whole environment for a simulation's other processes, as `isolate` asks."""
    return _environment({"isolate": _switch("isolate", context.launch_configurations["isolate"])})


def full_topics(context: LaunchContext, topics: list[str]) -> list[str]:
    """Return the topics' absolute names, as the controller in `namespace` resolves them."""
    parts = (
        context.launch_configurations.get("ros_namespace", ""),
        context.launch_configurations["namespace"],
    )
    kept = parts[1:] if parts[1].startswith("/") else parts
    prefix = "".join(f"/{part.strip('/')}" for part in kept if part.strip("/"))
    return absolute_topics(topics, prefix)


def signal_topics(problem: Outline) -> list[str]:
    """Return the topics of the state, the command, and any task, measured cost or scene."""
    signals = problem.signals
    vectors = signals.state + signals.command + signals.desired + signals.cost
    others = (signals.trajectory, signals.scan, signals.obstacles)
    topics = [signal.topic for signal in (*vectors, *others) if signal is not None]
    # A scene cannot be replayed without its frames.
    has_free_scan = signals.scan is not None and signals.scan.pose is None
    return [*topics, "/tf", "/tf_static"] if has_free_scan or signals.obstacles else topics


def _switch(name: str, text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise SafeRlmpcError(f"{name}: expected true or false, but found {text!r}")
    return text.lower() in ("true", "1")


def _nodes(values: dict[str, Any], with_plant: bool) -> list[Action]:
    if not (values["params_file"] or values["problem"]):
        raise SafeRlmpcError("problem: not set. Add problem:=FILE, or set it in a params_file.")
    return [
        Node(
            **program(process),
            ros_arguments=[
                *file_arguments(values["params_file"], process.parameters),
                *process.ros_arguments,
                "--log-level",
                values["log_level"],
            ],
            name=process.name,
            exec_name=process.name,
            namespace=values["namespace"] or None,
            env={**_environment(values), **ENVIRONMENT},
            output="screen",
            respawn=values["use_respawn"],
            respawn_delay=RESPAWN_DELAY,
            on_exit=_stop_on_bad_input if process.name in ("controller", "plant") else None,
        )
        for process in describe(values, with_plant)
    ]


def _environment(values: Mapping[str, Any]) -> dict[str, str]:
    return isolated_environment(os.environ) if values.get("isolate") else dict(os.environ)


def _require_no_robot(context: LaunchContext, values: Mapping[str, Any]) -> None:
    # Only the plant knows the states of a problem that a `params_file` names.
    states = launched_outline(context).signals.state if values["problem"] else ()
    topics = full_topics(context, [*(signal.topic for signal in states), "transition"])
    require_no_robot(_environment(values), topics)


def program(process: Process) -> dict[str, Any]:
    """Return the arguments of `Node` that say what to run.

    The installed executable comes first, since its Python may have packages that `ros2`'s lacks.
    """
    with suppress(PackageNotFoundError, OSError):
        if Path(get_package_prefix(PACKAGE), "lib", PACKAGE, process.name).is_file():
            return {"package": PACKAGE, "executable": process.name}
    return {"executable": process.command[0], "arguments": process.command[1:]}


def _stop_on_bad_input(event: Any, context: LaunchContext) -> list[Action]:
    is_refused = event.returncode == BAD_INPUT and not context.is_shutdown
    return [Shutdown(reason=f"{event.process_name} refused its input")] if is_refused else []


def _recorder(context: LaunchContext, values: Mapping[str, Any]) -> Action:
    topics = full_topics(context, [*signal_topics(launched_outline(context)), "transition"])
    folder = context.launch_configurations["record"]
    environment = _environment(values)
    # Humble and Iron lack --topics, and later releases deprecate a bare list.
    option = [] if environment.get("ROS_DISTRO") in ("humble", "iron") else ["--topics"]
    if environment.get("ROS_DISCOVERY_SERVER"):
        # Even by name, the recorder looks each topic's type up in the whole graph.
        environment["ROS_SUPER_CLIENT"] = "TRUE"
    return ExecuteProcess(
        cmd=["ros2", "bag", "record", f"--output={folder}", *option, *topics],
        env=environment,
        output="screen",
    )
