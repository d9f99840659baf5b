"""The controller, the learner and the supervisor, for a plant that something else runs."""

from launch import LaunchDescription

from safe_rlmpc_ros.nodes.launching import loop_actions


def generate_launch_description() -> LaunchDescription:
    """Return the three nodes."""
    return LaunchDescription(loop_actions())
