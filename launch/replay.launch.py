"""`ros2 bag play` feeds a shadow controller, the learner and the supervisor."""

import math
from contextlib import suppress
from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.launching import (
    full_topics,
    launched_environment,
    launched_outline,
    loop_actions,
    signal_topics,
)

# Clock messages in one sample time. Unstamped messages are timed by this clock.
CLOCK_TICKS = 20


def _rate(context: LaunchContext) -> float:
    text = context.launch_configurations["rate"]
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise SafeRlmpcError(f"rate: expected a positive number, but found {text!r}")


def player(context: LaunchContext) -> list[Action]:
    """Return the player. It leaves out a recorded run's protocol topics, which would interfere."""
    values = context.launch_configurations
    problem = launched_outline(context)
    bag = Path(values["bag"]).absolute()
    if not bag.exists():
        raise SafeRlmpcError(f"bag: {bag} does not exist")
    clock_rate = min(max(CLOCK_TICKS * _rate(context) / problem.sample_time, 40), 1000)
    command = ["ros2", "bag", "play", str(bag), "--clock", f"{clock_rate:g}"]
    command += ["--rate", values["rate"], "--delay", values["delay"]]
    command += ["--topics", *full_topics(context, signal_topics(problem))]
    end = Shutdown(reason="end of the bag")
    environment = launched_environment(context)
    return [ExecuteProcess(cmd=command, env=environment, output="screen", on_exit=end)]


def generate_launch_description() -> LaunchDescription:
    """Return the three nodes and the player."""
    fixed = {"use_sim_time": True, "shadow": True, "autostart": True, "record": ""}
    *declarations, nodes = loop_actions(fixed=fixed, is_simulation=True)

    def start(context: LaunchContext) -> list[Action]:
        # Every refusal, that of a robot nearby too, comes before the first process.
        playing = player(context)
        return [*nodes.execute(context), *playing]

    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play"),
            DeclareLaunchArgument("rate", default_value="1.0", description="The playback speed"),
            DeclareLaunchArgument(
                "delay", default_value="10", description="Seconds for the nodes to start"
            ),
            *declarations,
            OpaqueFunction(function=start),
        ]
    )
