"""The file's keys, and the part of a problem that needs no model: names, timing and signals."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.problem.attitude.parsing import parse_quaternions
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.section import REQUIRED, Section, suggestion
from safe_rlmpc_ros.problem.parsing.signals import parse_signals
from safe_rlmpc_ros.problem.robot.defaults import with_defaults
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.problem.robot.parsing import parse_robot
from safe_rlmpc_ros.problem.schema import Outline

FORMAT_VERSION = 1
MAX_STATES = 200
MAX_INPUTS = 100
MAX_DELAY = 100

SECTION_KEYS = {
    "model": (
        "A B offset continuous delay lag equations constants unknowns disturbances let substeps"
    ),
    "constraints": "state_min state_max input_min input_max input_rate mixed expressions",
    "cost": "state_weight input_weight state_target input_target discount expression measured",
    "noise": "min max M m margin min_samples floor confidence",
    "mpc": "horizon state_reference solver kind max_iterations time_limit offset_free "
    "gain offset derating region",
    "learning": (
        "method update batch rate progress exploration patience shrink refuse_worse gain_margin "
        "bandwidth max_offset"
    ),
    "safety": (
        "state_timeout command_timeout desired_timeout idle_command jitter lateness require_proof "
        "filter scene_timeout"
    ),
    "signals": "state command desired trajectory cost scan obstacles",
    "simulation": "initial_state noise unknowns mujoco schedule lidar",
}
_TOP_KEYS = (
    "version",
    "name",
    "sample_time",
    "states",
    "inputs",
    "angles",
    "quaternions",
    "sensors",
    "body",
    "obstacles",
    "robot",
    *SECTION_KEYS,
)
_LOG_COLUMNS = ("time", "cost", "version", "mode")


def top_of(document: Document) -> Section:
    """Return the keys at the top of the file."""
    return Section(document, "", document.data, _TOP_KEYS)


def sections_of(document: Document) -> Callable[[str, Any], Section]:
    """Return a function from a section's name, and `REQUIRED` or `None`, to that section."""
    top = top_of(document)

    def section(name: str, default: Any) -> Section:
        keys = SECTION_KEYS[name].split()
        if name == "constraints":  # which also takes limits under a signal's own name
            keys += [each for key in ("states", "inputs") for each in _listed_names(top, key)]
        return top.section(name, keys, default)

    return section


def parse_outline(document: Document) -> Outline:
    """Validate the keys that reading a log needs. `model` and `noise` may be absent."""
    return outline_of(*completed(document))


def completed(document: Document) -> tuple[Document, Robot | None]:
    """Return the document with all that its robot implies written out, and that robot if any."""
    version = document.data.get("version")
    if isinstance(version, (int, float)) and version != FORMAT_VERSION:
        raise document.error("version", f"this release reads {FORMAT_VERSION}, not {version}")
    top = top_of(document)
    top.number("version")
    if "robot" not in top:
        return document, None
    robot = parse_robot(document)
    return with_defaults(document, robot, _sample_time(top)), robot


def outline_of(document: Document, robot: Robot | None) -> Outline:
    """Validate the outline of a `completed` document."""
    top = top_of(document)
    section = sections_of(document)
    states = _names(top, "states", MAX_STATES, _LOG_COLUMNS)
    inputs = _names(top, "inputs", MAX_INPUTS, _LOG_COLUMNS + states)
    delay = section("model", None).integer("delay", 0, (0, MAX_DELAY))
    rates = section("constraints", None).bounds("input_rate", inputs, math.inf)
    memory = max(delay, int(rates.min() < math.inf))
    if len(states) + memory * len(inputs) > MAX_STATES:
        cause = f"the states and pending inputs together are over the limit of {MAX_STATES}"
        raise document.error("model.delay" if delay else "constraints.input_rate", cause)
    signals = section("signals", None)
    sensors = _sensors(top, states)
    sensed = tuple(sensors) or states
    has_cost = section("cost", None).flag("measured", False)
    angles = _angles(top, states)
    quaternions = parse_quaternions(top, states, angles, sensors)
    return Outline(
        source=document.source,
        name=top.text("name", Path(document.source).stem),
        sample_time=_sample_time(top),
        states=states,
        inputs=inputs,
        delay=delay,
        signals=parse_signals(signals, states, sensed, inputs, has_cost, quaternions),
        memory=memory,
        angles=angles,
        sensors=sensors,
        robot=robot,
        quaternions=quaternions,
    )


def _sample_time(top: Section) -> float:
    return top.number("sample_time", REQUIRED, (0, 1e9), "(]")


def _angles(top: Section, states: tuple[str, ...]) -> tuple[int, ...]:
    names = _listed_names(top, "angles") if top.raw("angles", None) else ()
    for name in names:
        if name not in states:
            raise top.error("angles", f"{name!r} is not a state. {suggestion(name, states)}")
    return tuple(index for index, name in enumerate(states) if name in names)


def _sensors(top: Section, states: tuple[str, ...]) -> dict[str, float]:
    section = top.section("sensors", states)
    sensors = {
        name: section.section(name, ("noise",)).number("noise", 0, (0, math.inf))
        for name in top.raw("sensors", {})
        if name in section
    }
    if "sensors" in top and not sensors:
        cause = f"name the measured states, as in {{{states[0]}: {{noise: 0.001}}}}"
        raise top.error("sensors", cause)
    return sensors


def _listed_names(top: Section, key: str) -> tuple[str, ...]:
    """Return the names, which need no brackets."""
    if isinstance(top.raw(key), str):
        return tuple(name.strip() for name in top.text(key).split(",") if name.strip())
    return top.texts(key)


def _names(top: Section, key: str, most: int, taken: tuple[str, ...]) -> tuple[str, ...]:
    names = _listed_names(top, key)
    if not names:
        raise top.error(key, "expected a list of names, such as [a, b]")
    if len(names) > most:
        raise top.error(key, f"{len(names)} {key} are over the limit of {most}")
    for index, name in enumerate(names):
        if name in taken + names[:index]:
            raise top.error(key, f"{name!r} already names another column of a log. Rename it.")
    return names
