"""The extensions of the controller node that a problem asks for."""

from importlib.util import find_spec

from safe_rlmpc_ros.nodes.arm.action import TrajectoryAction
from safe_rlmpc_ros.nodes.arm.display import RangeDisplay
from safe_rlmpc_ros.nodes.arm.requests import ArmRequests
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.nodes.scene.limits import LimitsParameter
from safe_rlmpc_ros.nodes.scene.tf import TfListener, can_use_tf
from safe_rlmpc_ros.nodes.scene.topics import SceneTopics


def create_extensions(host: Host) -> list[Extension]:
    """Return them in the order in which they are to be called.

    Raises:
        SafeRlmpcError: If the problem asks for what cannot be had.
    """
    problem = host.controller.problem
    extensions: list[Extension] = []
    try:
        extensions.append(LimitsParameter(host))
        if can_use_tf(problem):
            extensions.append(TfListener(host))
        if problem.signals.scan is not None or problem.signals.obstacles is not None:
            extensions.append(SceneTopics(host))
        if problem.robot is not None:
            extensions.append(ArmRequests(host))
            extensions.append(RangeDisplay(host))
            if find_spec("control_msgs") is not None:
                extensions.append(TrajectoryAction(host))
    except Exception:
        for extension in extensions:
            extension.close()
        raise
    return extensions
