"""The three nodes and the simulated plant, in lockstep on simulated time."""

from launch import LaunchDescription

from safe_rlmpc_ros.nodes.launching import loop_actions


def generate_launch_description() -> LaunchDescription:
    """Return the four nodes."""
    return LaunchDescription(
        loop_actions(
            defaults={"problem": "double_integrator"},
            fixed={"use_sim_time": True, "shadow": False},
            with_plant=True,
        )
    )
