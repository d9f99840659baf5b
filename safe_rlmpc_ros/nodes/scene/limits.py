"""The controller's parameter `limits`, which is `set_limits` on ROS."""

import json
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from safe_rlmpc_ros.errors import ProblemError, SafeRlmpcError
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.timing.sampler import Sample

NAME = "limits"


class LimitsParameter(Extension):
    """Refuses a value that the problem cannot take, and uses any other from the next sample on.

    Raises:
        ProblemError: If the present value is refused.
    """

    def __init__(self, host: Host) -> None:
        self._node = host.node
        self._problem = host.controller.problem
        self._surroundings = host.controller.surroundings
        self._text = ""
        self._follow_parameter()
        self._node.add_on_set_parameters_callback(self._vet)

    def before_sample(self, sample: Sample) -> None:
        """Use a new value. It is not used as it is vetted, since another check may still fail."""
        self._follow_parameter()

    def examine(self, diagnosis: Diagnosis) -> None:
        """Add the limits that are asked for."""
        if self._surroundings.scene.narrowed:
            diagnosis.values[NAME] = self._text

    def close(self) -> None:
        """Stop vetting."""
        self._node.remove_on_set_parameters_callback(self._vet)

    def _follow_parameter(self) -> None:
        text = self._node.get_parameter(NAME).value
        if text != self._text:
            _set_limits(self._surroundings, text)
            self._text = text

    def _vet(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            for parameter in parameters:
                if parameter.name == NAME and isinstance(parameter.value, str):
                    _set_limits(Surroundings(self._problem), parameter.value)
        except SafeRlmpcError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def adopt_nested_limits(node: Node) -> None:
    """Set `limits` from a mapping that was not written as text.

    ROS reads `limits: {speed: [0, 0.2]}` as a parameter `limits.speed`, and drops in silence what
    no node declares.
    """
    # rclpy has no public list of them. A second node of this name could declare them all, but its
    # end would take this one's topics and services out of the ROS graph.
    overrides = node._parameter_overrides
    prefix = f"{NAME}."
    nested = {
        name.removeprefix(prefix): each.value
        for name, each in overrides.items()
        if name.startswith(prefix)
    }
    if not nested:
        return
    if node.get_parameter(NAME).value:
        raise ProblemError(f"{NAME}: it is given both as text and as a mapping. Keep one")
    # A list of numbers may come as an array.
    node.set_parameters([Parameter(NAME, value=json.dumps(nested, default=list))])


def _set_limits(surroundings: Surroundings, text: str) -> None:
    try:
        surroundings.set_limits(_mapping(text))
    except SafeRlmpcError as error:
        cause = str(error).removeprefix("set_limits: ").removeprefix("--set ")
        raise ProblemError(cause if cause.startswith(NAME) else f"{NAME}: {cause}") from None


def _mapping(text: str) -> Any:
    """Read YAML as a problem file's is read. Empty text asks for no narrower limit."""
    document = Document({})
    document.override(f"{NAME}={text.strip() or '{}'}")
    return document.data[NAME]
