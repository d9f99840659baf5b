"""The loop's nodes and the simulated plant, in lockstep, and kept to this machine."""

from launch import LaunchDescription

from safe_rlmpc_ros.nodes.launching import loop_actions


def generate_launch_description() -> LaunchDescription:
    """Return the five nodes."""
    return LaunchDescription(
        loop_actions(
            defaults={"problem": "double_integrator"},
            fixed={"use_sim_time": True, "shadow": False},
            with_plant=True,
        )
    )
