"""The libraries that only arms need, which are imported when they are first used."""

from importlib import import_module
from typing import Any

from safe_rlmpc_ros.errors import ProblemError


def library(name: str) -> Any:
    """Return the module `pinocchio`, `coal` or `xacro`, or say how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ProblemError(
            f"a robot needs {name}, which cannot be imported ({error}). Install the extra with "
            "`pip install pin coal xacro`, or on ROS `apt install ros-$ROS_DISTRO-pinocchio "
            "ros-$ROS_DISTRO-coal ros-$ROS_DISTRO-xacro`"
        ) from None
