"""The cart in gz-sim: the simulator, its bridge, the disturbance and the loop's nodes."""

import os
import shlex
import shutil

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessExit
from launch.events.process import ProcessExited
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.launching import (
    launched_document,
    launched_environment,
    loop_actions,
    program,
)
from safe_rlmpc_ros.nodes.processes import (
    DISTURBANCE_BOUND,
    ENVIRONMENT,
    LOCKSTEP_OVERRIDE,
    Process,
)
from safe_rlmpc_ros.problem.parsing.timeouts import command_timeout
from safe_rlmpc_ros.resources import share_folder

SWITCH = ["true", "false", "True", "False"]
ARGUMENTS = {
    "world": ("gazebo_cart", "Also the default problem", ["gazebo_cart", "gazebo_cart_mismatched"]),
    "headless": ("false", "Run Gazebo without its window", SWITCH),
    "rviz": ("false", "Show the plan, its tube and the sets in RViz", SWITCH),
    "disturbance": (str(DISTURBANCE_BOUND), "The largest disturbance, in newtons", None),
    "seed": ("0", "For the disturbance", None),
}


def generate_launch_description() -> LaunchDescription:
    """Return everything, on simulated time. When one process ends, all do."""
    *loop_arguments, start_loop = loop_actions(
        defaults={"problem": LaunchConfiguration("world"), "markers": LaunchConfiguration("rviz")},
        fixed={"use_sim_time": True, "shadow": False, "use_respawn": False},
        is_simulation=True,
    )
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=value, description=text, choices=choices)
                for name, (value, text, choices) in ARGUMENTS.items()
            ),
            *loop_arguments,
            # Every refusal comes before the first process, so none is left half started.
            OpaqueFunction(function=_prepare),
            RegisterEventHandler(OnProcessExit(on_exit=_end_all)),
            start_loop,
            OpaqueFunction(function=_start_simulation),
        ]
    )


def _prepare(context: LaunchContext) -> None:
    values = context.launch_configurations
    distribution = os.environ.get("ROS_DISTRO", "<distro>")
    seconds = command_timeout(launched_document(context))
    if not (_is_installed("ros_gz_bridge") and shutil.which("gz")):
        raise SafeRlmpcError(
            "this needs Gazebo (`gz sim`, Harmonic or later) and ros_gz_bridge. Install them with "
            f"`sudo apt install ros-{distribution}-ros-gz`, and source ROS again. "
            "simulation.launch.py needs neither."
        )
    if values["rviz"].lower() == "true" and not _is_installed("rviz2"):
        raise SafeRlmpcError(f"rviz: install it with `sudo apt install ros-{distribution}-rviz2`")
    # A paused world sends no new state. To go idle then would cut a braking force short.
    # But the world does not wait for a command, so the watchdog keeps its time-out.
    timeout = f"safety.command_timeout={seconds!r}"
    values["overrides"] = f"{LOCKSTEP_OVERRIDE} {timeout} {values['overrides']}"


def _is_installed(package: str) -> bool:
    try:
        get_package_prefix(package)
    except (PackageNotFoundError, OSError):  # the latter if no ROS is sourced
        return False
    return True


def _start_simulation(context: LaunchContext) -> list[Action]:
    values = context.launch_configurations
    folder = share_folder() / "gazebo"
    environment = launched_environment(context)
    common = {"namespace": values["namespace"] or None, "output": "screen", "env": environment}
    resources = [str(folder / "models"), os.environ.get("GZ_SIM_RESOURCE_PATH")]
    server_only = ["-s"] if values["headless"].lower() == "true" else []
    disturbance = Process(
        "disturbance",
        {
            "problem": values["problem"],
            "overrides": shlex.split(values["overrides"]),
            "bound": values["disturbance"],
            "seed": values["seed"],
        },
    )
    actions = [
        # Not through ros_gz_sim's launch file, whose shell would get the signals meant for Gazebo.
        ExecuteProcess(
            cmd=["gz", "sim", "-r", *server_only, str(folder / f"{values['world']}.sdf")],
            additional_env={"GZ_SIM_RESOURCE_PATH": os.pathsep.join(filter(None, resources))},
            output="screen",
        ),
        Node(
            package="ros_gz_bridge",
            executable="parameter_bridge",
            parameters=[{"config_file": str(folder / "bridge.yaml")}],
            **common,
        ),
        Node(
            **program(disturbance),
            ros_arguments=[*disturbance.ros_arguments, "--log-level", values["log_level"]],
            name=disturbance.name,
            exec_name=disturbance.name,
            additional_env=ENVIRONMENT,
            **common,
        ),
    ]
    if values["rviz"].lower() == "true":
        layout = ["-d", str(share_folder() / "config" / "ros" / "markers.rviz")]
        clock = [{"use_sim_time": True}]
        actions.append(
            Node(package="rviz2", executable="rviz2", arguments=layout, parameters=clock, **common)
        )
    return actions


def _end_all(event: ProcessExited, context: LaunchContext) -> list[Action]:
    return [] if context.is_shutdown else [Shutdown(reason=f"{event.process_name} has ended")]
