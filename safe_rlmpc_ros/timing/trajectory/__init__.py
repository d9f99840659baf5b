"""From a JointTrajectory or a Path to one state a sample. Messages are duck-typed."""

from typing import Any

from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.trajectory_fields import PATH
from safe_rlmpc_ros.timing.trajectory.base import Trajectory
from safe_rlmpc_ros.timing.trajectory.joints import JointTrajectory
from safe_rlmpc_ros.timing.trajectory.motion import rates_of, top_speeds
from safe_rlmpc_ros.timing.trajectory.path import PathTrajectory


def prepare_reading(problem: Problem) -> None:
    """Ask the model what every message needs to know, so that the first is as quick as the rest."""
    assert problem.signals.trajectory is not None
    problem.derived(rates_of)
    if problem.signals.trajectory.type == PATH:
        problem.derived(top_speeds)


def read_trajectory(message: Any, problem: Problem) -> Trajectory | None:
    """Return what a message of `signals.trajectory` asks for, or `None` if it is empty: a stop.

    Raises:
        MessageError: Names what is wrong with it.
    """
    assert problem.signals.trajectory is not None
    if problem.signals.trajectory.type == PATH:
        return PathTrajectory(message, problem) if len(message.poses) else None
    return JointTrajectory(message, problem) if len(message.points) else None
