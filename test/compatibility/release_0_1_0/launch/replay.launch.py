"""`ros2 bag play` feeds a shadow controller, the learner and the supervisor."""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.launching import (
    full_topics,
    launched_problem,
    loop_actions,
    signal_topics,
)

# Clock messages in one sample time. Unstamped messages are timed by this clock.
CLOCK_TICKS = 20


def player(context: LaunchContext) -> list[Action]:
    """Return the player. It leaves out a recorded run's protocol topics, which would interfere."""
    values, problem = context.launch_configurations, launched_problem(context)
    bag = Path(values["bag"]).absolute()
    if not bag.exists():
        raise SafeRlmpcError(f"bag: {bag} does not exist")
    clock_rate = min(max(CLOCK_TICKS * float(values["rate"]) / problem.sample_time, 40), 1000)
    command = ["ros2", "bag", "play", str(bag), "--clock", f"{clock_rate:g}"]
    command += ["--rate", values["rate"], "--delay", values["delay"]]
    command += ["--topics", *full_topics(context, signal_topics(problem))]
    return [ExecuteProcess(cmd=command, output="screen", on_exit=Shutdown(reason="end of the bag"))]


def generate_launch_description() -> LaunchDescription:
    """Return the three nodes and the player."""
    fixed = {"use_sim_time": True, "shadow": True, "autostart": True, "record": ""}
    *declarations, nodes = loop_actions(fixed=fixed)
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play"),
            DeclareLaunchArgument("rate", default_value="1.0", description="The playback speed"),
            DeclareLaunchArgument(
                "delay", default_value="10", description="Seconds for the nodes to start"
            ),
            *declarations,
            OpaqueFunction(function=player),
            nodes,
        ]
    )
