"""Validates the section `robot`, and joins it with its URDF."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.section import REQUIRED, Section
from safe_rlmpc_ros.problem.robot.description import COMMANDS, EFFORT, Payload, Range, Robot
from safe_rlmpc_ros.problem.robot.files import Locator, read_urdf
from safe_rlmpc_ros.problem.robot.urdf import Tree

KEYS = (
    "urdf",
    "packages",
    "tool",
    "command",
    "max_velocity",
    "max_acceleration",
    "encoder",
    "servo",
    "payload",
    "friction",
    "rotor_inertia",
    "disturbance",
)
PAYLOAD_KEYS = ("mass", "radius", "shape")
MAX_JOINTS = 20
# In seconds. The tube of a servo looks back over about ten times its lag.
LONGEST_LAG = 2.0
# What is assumed where the file is silent. Each errs on the side of a poor arm.
DEFAULT_BRAKING_TIME = 0.5
DEFAULT_ENCODER_ERROR = 1e-3
DEFAULT_LAG = 0.2
DEFAULT_SERVO_ERROR = 0.02
DEFAULT_DISTURBANCE_SHARE = 0.02


def needs_description(document: Document) -> bool:
    """Say whether the document has a robot whose URDF must come from `robot_description`."""
    robot = document.data.get("robot")
    return isinstance(robot, dict) and robot.get("urdf") is None


def set_description(document: Document, text: str) -> None:
    """Give a robot that names no URDF the text of one."""
    if needs_description(document):
        document.data["robot"] = {**document.data["robot"], "urdf": text}


def parse_robot(document: Document) -> Robot:
    """Validate `robot`. Meshes must exist, but are not opened."""
    section = Section(document, "robot", document.data["robot"], KEYS)
    section.raw("command")
    command = section.choice("command", COMMANDS)
    tree = _tree(section)
    joints = tree.joints
    if len(joints) > MAX_JOINTS:
        raise section.error("tool", f"its {len(joints)} joints are over the limit of {MAX_JOINTS}")
    position, urdf_velocity, max_effort = _limits(section, tree)
    max_velocity = _max_velocity(section, joints, urdf_velocity)
    acceleration = _positive(
        section, "max_acceleration", joints, max_velocity / DEFAULT_BRAKING_TIME
    )
    if command == EFFORT:
        _require_dynamics(section, tree, max_effort)
    _refuse_unused_keys(section, command)
    encoder = section.section("encoder", ("position", "velocity"))
    servo = section.section("servo", ("lag", "error"))
    friction = section.section("friction", ("dry", "viscous"))
    lag = _range(servo, "lag", joints, DEFAULT_LAG)
    if lag.high.max() > LONGEST_LAG:
        raise servo.error("lag", f"{lag.high.max():g} s is over the limit of {LONGEST_LAG:g} s")
    disturbance = DEFAULT_DISTURBANCE_SHARE * max_effort if command == EFFORT else 0.0
    return Robot(
        urdf=tree.text,
        tool=section.text("tool"),
        joints=joints,
        moving=tuple(tree.moving),
        links=tuple(tree.links),
        locked=tree.locked,
        continuous=tuple(np.flatnonzero(np.isinf(position.low)).tolist()),
        command=command,
        position=position,
        max_velocity=max_velocity,
        max_acceleration=acceleration,
        max_effort=max_effort,
        position_error=_sizes(encoder, "position", joints, DEFAULT_ENCODER_ERROR),
        velocity_error=_sizes(encoder, "velocity", joints) if "velocity" in encoder else None,
        lag=lag,
        servo_error=_sizes(servo, "error", joints, DEFAULT_SERVO_ERROR),
        payload=_payload(section),
        dry_friction=_range(friction, "dry", joints, 0.0),
        viscous_friction=_range(friction, "viscous", joints, 0.0),
        rotor_inertia=_sizes(section, "rotor_inertia", joints, 0.0),
        disturbance=_sizes(section, "disturbance", joints, disturbance),
    )


def _tree(section: Section) -> Tree:
    if "urdf" not in section:
        cause = "name a URDF or xacro file. Only the nodes can take it from robot_description"
        raise section.error("urdf", cause)
    folder = Path(section.document.source).absolute().parent
    names = section.texts("packages") if section.raw("packages", None) else ()
    packages = [folder / Path(name).expanduser() for name in names]
    locator = Locator(folder, packages)
    tool = section.text("tool")
    given = section.raw("urdf")
    is_text = isinstance(given, str) and given.lstrip().startswith("<")
    name = "" if is_text else section.text("urdf")
    try:
        if is_text:
            return Tree(given, tool, locator)
        path = locator.path(name)
        beside_urdf = Locator(path.parent, packages)
        return Tree(read_urdf(path, beside_urdf), tool, beside_urdf)
    except ProblemError as error:
        raise section.error("urdf", str(error)) from None


def _limits(section: Section, tree: Tree) -> tuple[Range, Array, Array]:
    """Return the limits on position, speed and effort. A mimic joint's narrow its source's."""
    n = len(tree.joints)
    low = np.full(n, -math.inf)
    high = np.full(n, math.inf)
    velocity = np.full(n, math.inf)
    effort = np.full(n, math.inf)
    for joint, limits in zip(tree.moving, tree.limits, strict=True):
        index = joint.source
        if joint.name in tree.joints:
            effort[index] = limits.effort
        if not joint.multiplier:
            continue
        ends = (np.array([limits.lower, limits.upper]) - joint.offset) / joint.multiplier
        low[index] = max(low[index], ends.min())
        high[index] = min(high[index], ends.max())
        velocity[index] = min(velocity[index], limits.velocity / abs(joint.multiplier))
        if limits.lower >= limits.upper or low[index] >= high[index]:
            cause = "leaves no range to move in. Give its <limit> a lower and an upper end"
            raise section.error("urdf", f"joint {joint.name} {cause}")
    return Range(frozen(low), frozen(high)), velocity, frozen(effort)


def _max_velocity(section: Section, joints: tuple[str, ...], from_urdf: Array) -> Array:
    velocity = from_urdf
    if "max_velocity" in section:
        velocity = np.minimum(from_urdf, _positive(section, "max_velocity", joints, from_urdf))
    if not np.isfinite(velocity).all():
        cause = f"the URDF has no velocity limit for joint {joints[velocity.argmax()]}, so give one"
        raise section.error("max_velocity", cause)
    return frozen(velocity)


def _require_dynamics(section: Section, tree: Tree, max_effort: Array) -> None:
    """Refuse a URDF that lacks what effort commands need."""
    if not np.isfinite(max_effort).all():
        name = tree.joints[max_effort.argmax()]
        raise section.error("urdf", f"joint {name} has no effort limit, which effort commands need")
    for index in range(len(tree.moving)):
        carried = [link for link in tree.links if link.joint == index]
        has_mass = any(link.inertial.size and link.inertial[0] > 0 for link in carried)
        solid = [link for link in carried if link.collisions]
        is_last = all(joint.parent != index for joint in tree.moving)
        if not has_mass and (solid or is_last):
            cause = "has no <inertial> with a mass, which effort commands need"
            raise section.error("urdf", f"link {(solid or carried)[0].name} {cause}")


def _refuse_unused_keys(section: Section, command: str) -> None:
    unused = ("servo",) if command == EFFORT else ("friction", "rotor_inertia", "disturbance")
    for key in unused:
        if key in section:
            raise section.error(key, f"an arm with {command} commands does not use this key")


def _payload(robot: Section) -> Payload:
    section = robot.section("payload", PAYLOAD_KEYS)
    if "mass" not in section:
        return Payload()
    mass = section.section("mass", ("min", "max", "value"))
    least = mass.number("min", 0, (0, math.inf))
    most = mass.number("max", REQUIRED, (least, math.inf))
    return Payload(
        least_mass=least,
        most_mass=most,
        mass=mass.number("value", (least + most) / 2, (least, most)),
        radius=section.number("radius", REQUIRED, (0, math.inf)),
    )


def _range(parent: Section, key: str, joints: tuple[str, ...], default_high: float) -> Range:
    section = parent.section(key, ("min", "max"))
    low = _sizes(section, "min", joints, 0.0)
    high = _sizes(section, "max", joints, REQUIRED if key in parent else default_high)
    for name, least, most in zip(joints, low, high, strict=True):
        if least > most:
            raise section.error("min", f"{name}'s {least:g} is above its maximum of {most:g}")
    return Range(low, high)


def _sizes(section: Section, key: str, joints: tuple[str, ...], default: Any = REQUIRED) -> Array:
    """Return a number that is not negative for each joint. One number stands for all."""
    defaults = default if default is REQUIRED else np.broadcast_to(default, len(joints)).tolist()
    given = section.listed(key, defaults)
    if isinstance(given, (list, tuple, dict)):
        values = section.vector(key, joints, defaults)
    else:
        values = frozen(np.full(len(joints), section.number(key)))
    if values.min() < 0:
        raise section.error(key, f"{joints[values.argmin()]}'s {values.min():g} is negative")
    return values


def _positive(section: Section, key: str, joints: tuple[str, ...], default: Array) -> Array:
    values = _sizes(section, key, joints, default)
    if not values.all():
        raise section.error(key, f"{joints[values.argmin()]}'s limit must be above zero")
    return values
