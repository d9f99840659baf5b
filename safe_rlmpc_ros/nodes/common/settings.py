"""The nodes' ROS parameters: their meaning, their ranges, and how loosely typed ones are read."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.arm.description import wait_for_description
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.problem.robot.parsing import needs_description, set_description
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.resources import find_problem


@dataclass(frozen=True)
class _Setting:
    default: Any
    description: str
    limits: tuple[float, float] | None = None
    is_live: bool = False


SETTINGS = {
    "problem": _Setting("", "The problem file, or the name of a bundled one"),
    "overrides": _Setting([""], "Assignments to the problem's keys, such as mpc.horizon=20"),
    "parameters": _Setting("", "A parameters.json to start from, unless `out` has a checkpoint"),
    "out": _Setting("", "The folder for results and checkpoints; empty saves nothing"),
    "seed": _Setting(0, "For exploration, the learner and the simulated noise", (0, 2**63 - 1)),
    "autostart": _Setting(True, "Configure and activate at once"),
    "shadow": _Setting(False, "Compute and learn, but send no command"),
    "simulated": _Setting(False, "Mark the evidence as simulated, as commanding on /clock does"),
    "limits": _Setting("", "Narrower limits, such as {speed: [-0.1, 0.2]}", is_live=True),
    "markers": _Setting(False, "Publish the plan, its tube and the sets for RViz", is_live=True),
    "steps": _Setting(0, "Exit after this many samples; 0 runs for ever", (0, 2**63 - 1)),
    "checkpoint_period": _Setting(5.0, "Seconds between checkpoints", (0.1, 86400.0), is_live=True),
    "speed": _Setting(
        1.0, "The most simulated seconds in one real second", (1e-6, 1e12), is_live=True
    ),
}


class Settings:
    """Declares `problem`, `overrides` and `names` on a node. Index it for a checked value."""

    def __init__(self, node: Node, names: Iterable[str]) -> None:
        self._node = node
        self._names = ("problem", "overrides", *names)
        for name in self._names:
            node.declare_parameter(name, SETTINGS[name].default, _descriptor(SETTINGS[name]))
            _checked(name, node.get_parameter(name).value)
        node.add_on_set_parameters_callback(self._vet)

    def __getitem__(self, name: str) -> Any:
        return _checked(name, self._node.get_parameter(name).value)

    def path(self, name: str) -> Path | None:
        """Return a parameter that names a file or a folder, or `None` if it is empty."""
        return Path(self[name]).expanduser() if self[name] else None

    def load_problem(self) -> Problem:
        """Read the problem file, with the overrides."""
        if not self["problem"]:
            raise SafeRlmpcError("problem: not set. Add --ros-args -p problem:=FILE.")
        document = read_document(find_problem(self["problem"]), filter(None, self["overrides"]))
        if needs_description(document):
            set_description(document, wait_for_description(self._node))
        return parse_problem(document)

    def _vet(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            for parameter in parameters:
                if parameter.name in self._names:
                    _checked(parameter.name, parameter.value)
        except SafeRlmpcError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _descriptor(setting: _Setting) -> ParameterDescriptor:
    # With a fixed type, rclpy would refuse 1 for 1.0.
    descriptor = ParameterDescriptor(
        description=setting.description, read_only=not setting.is_live, dynamic_typing=True
    )
    if setting.limits is not None:
        low, high = setting.limits
        if isinstance(setting.default, int):
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor


def _checked(name: str, value: Any) -> Any:
    setting = SETTINGS[name]
    kind = type(setting.default)
    if setting.limits is not None:
        return _number(name, value, kind, *setting.limits)
    if kind is list:
        texts = [value] if isinstance(value, str) else value or []
        if isinstance(texts, (list, tuple)) and all(isinstance(text, str) for text in texts):
            return list(texts)
    elif type(value) is kind:
        return value
    wanted = {bool: "true or false", str: "text, in quotes", list: "a list of texts"}[kind]
    raise SafeRlmpcError(f"{name}: expected {wanted}, but found {value!r}")


def _number(name: str, value: Any, kind: type, low: float, high: float) -> Any:
    try:
        # YAML 1.1 reads 1e-3 as text.
        number = float(value) if isinstance(value, str) else value
        if not isinstance(value, bool) and low <= number <= high and kind(number) == number:
            return kind(number)
    except (TypeError, ValueError):
        pass
    wanted = "a whole number" if kind is int else "a number"
    raise SafeRlmpcError(f"{name}: expected {wanted} from {low:g} to {high:g}, but found {value!r}")
