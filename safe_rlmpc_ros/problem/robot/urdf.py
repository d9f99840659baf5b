"""Reads a URDF's tree: which joints move the tool, and where each link and its shapes are."""

import math
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.parsing.section import suggestion
from safe_rlmpc_ros.problem.robot.description import Collision, Link, MovingJoint
from safe_rlmpc_ros.problem.robot.files import Locator

MOVABLE = ("revolute", "continuous", "prismatic")
INERTIA_KEYS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")


@dataclass(frozen=True)
class JointLimits:
    """What a URDF allows one joint. A limit that it lacks is infinite."""

    lower: float
    upper: float
    velocity: float
    effort: float


class Tree:
    """The joints and links of a URDF, for the chain that ends in `tool`.

    Attributes:
        joints: As in `Robot`, and so are `moving`, `links` and `locked`.
        limits: Those of each moving joint.
        text: The URDF, with absolute paths for the meshes.

    Raises:
        ProblemError: With the link or the joint at fault.
    """

    def __init__(self, text: str, tool: str, locator: Locator) -> None:
        root = _root(text)
        self._locator = locator
        self._links = {link.get("name", ""): link for link in root.findall("link")}
        self._joints = {joint.get("name", ""): joint for joint in root.findall("joint")}
        if tool not in self._links:
            raise ProblemError(
                f"robot.tool, {tool}, is no link. {suggestion(tool, [*self._links])}"
            )
        base, chain = self._chain(tool)
        movable = [name for name in chain if self._joints[name].get("type") in MOVABLE]
        sources = [self._source(name)[0] for name in movable]
        self.joints = tuple(dict.fromkeys(sources))
        if not self.joints:
            raise ProblemError(f"no joint moves the link {tool}. Name the arm's last link as tool")
        self.moving: list[MovingJoint] = []
        self.links: list[Link] = []
        self.locked: dict[str, float] = {}
        self._add_link(base, -1, np.eye(4))
        self.limits = [self._limits(joint.name) for joint in self.moving]
        self.text = self._with_absolute_meshes(root)

    def _chain(self, tool: str) -> tuple[str, list[str]]:
        """Return the root link, and the joints from there to the tool."""
        carriers: dict[str, str] = {}
        for name in self._joints:
            child = self._end(name, "child")
            if child in carriers:
                raise ProblemError(f"link {child} is the child of {carriers[child]} and of {name}")
            carriers[child] = name
        chain: list[str] = []
        link = tool
        while link in carriers:
            name = carriers[link]
            kind = self._joints[name].get("type")
            if name in chain:
                raise ProblemError(f"joint {name} is part of a loop")
            if kind not in (*MOVABLE, "fixed"):
                raise ProblemError(f"joint {name} is {kind}. Use {', '.join(MOVABLE)} or fixed")
            chain.insert(0, name)
            link = self._end(name, "parent")
        return link, chain

    def _end(self, joint: str, side: str) -> str:
        link = _child(self._joints[joint], side).get("link", "")
        if link not in self._links:
            raise ProblemError(f"joint {joint}: its {side}, {link!r}, is no link")
        return link

    def _source(self, name: str) -> tuple[str, float, float]:
        """Return the joint that one mimics in the end, with the multiplier and the offset."""
        multiplier = 1.0
        offset = 0.0
        for _ in self._joints:
            mimic = self._joints[name].find("mimic")
            if mimic is None:
                return name, multiplier, offset
            owner = f"joint {name}"
            offset += multiplier * _numbers(mimic, "offset", owner, "0")[0]
            multiplier *= _numbers(mimic, "multiplier", owner, "1")[0]
            name = mimic.get("joint", "")
            if name not in self._joints or self._joints[name].get("type") not in MOVABLE:
                raise ProblemError(f"{owner} mimics {name!r}, which is no joint that moves")
        raise ProblemError(f"joint {name} mimics itself")

    def _limits(self, name: str) -> JointLimits:
        joint = self._joints[name]
        limit = _child(joint, "limit")
        owner = f"joint {name}"
        lower = -math.inf
        upper = math.inf
        if joint.get("type") != "continuous":
            lower = _numbers(limit, "lower", owner, "0")[0]
            upper = _numbers(limit, "upper", owner, "0")[0]
        # Exporters write a zero where they know no limit.
        velocity = abs(_numbers(limit, "velocity", owner, "0")[0]) or math.inf
        effort = abs(_numbers(limit, "effort", owner, "0")[0]) or math.inf
        return JointLimits(lower, upper, velocity, effort)

    def _add_link(self, name: str, carrier: int, origin: Array) -> None:
        """Add a link that is at `origin` in a moving joint's frame, and all that hangs from it."""
        element = self._links[name]
        collisions = tuple(self._collision(each, name) for each in element.findall("collision"))
        self.links.append(Link(name, carrier, origin, collisions, _inertial(element, name)))
        for joint in self._joints:
            if self._end(joint, "parent") == name:
                self._add_joint(joint, carrier, origin)

    def _add_joint(self, name: str, carrier: int, parent_origin: Array) -> None:
        element = self._joints[name]
        owner = f"joint {name}"
        origin = parent_origin @ pose_of(element, owner)
        child = self._end(name, "child")
        if element.get("type") not in MOVABLE:
            self._add_link(child, carrier, origin)
            return
        axis = _numbers(_child(element, "axis"), "xyz", owner, "1 0 0")
        if not axis.any():
            raise ProblemError(f"{owner}: its axis is zero")
        axis = axis / np.linalg.norm(axis)
        is_prismatic = element.get("type") == "prismatic"
        source, multiplier, offset = self._source(name)
        if source in self.joints:
            joint = MovingJoint(
                name=name,
                parent=carrier,
                origin=origin,
                axis=axis,
                is_prismatic=is_prismatic,
                source=self.joints.index(source),
                multiplier=multiplier,
                offset=offset,
            )
            self.moving.append(joint)
            self._add_link(child, len(self.moving) - 1, np.eye(4))
            return
        limits = self._limits(source)
        value = float(multiplier * min(max(0.0, limits.lower), limits.upper) + offset)
        self.locked[name] = value
        self._add_link(child, carrier, origin @ displacement(axis, value, is_prismatic))

    def _collision(self, element: Element, link: str) -> Collision:
        owner = f"link {link}"
        origin = pose_of(element, owner)
        shape = next(iter(_child(element, "geometry")), Element("nothing"))
        if shape.tag == "box":
            return Collision("box", _numbers(shape, "size", owner, count=3), origin)
        if shape.tag == "sphere":
            return Collision("sphere", _numbers(shape, "radius", owner), origin)
        if shape.tag == "cylinder":
            size = np.append(_numbers(shape, "radius", owner), _numbers(shape, "length", owner))
            return Collision("cylinder", size, origin)
        if shape.tag != "mesh":
            raise ProblemError(f"{owner}: a collision is {shape.tag}. Use a mesh, box or cylinder")
        name = shape.get("filename", "")
        try:
            path = self._locator.path(name)
        except ProblemError as error:
            raise ProblemError(f"{owner}: its mesh {name} is missing: {error}") from None
        if not path.is_file():
            raise ProblemError(f"{owner}: its mesh {name} is missing. There is no file {path}")
        return Collision("mesh", _numbers(shape, "scale", owner, "1 1 1"), origin, path)

    def _with_absolute_meshes(self, root: Element) -> str:
        for mesh in root.iter("mesh"):
            try:
                mesh.set("filename", str(self._locator.path(mesh.get("filename", ""))))
            except ProblemError:
                continue  # Only a visual can be missing here, and control needs none.
        return ElementTree.tostring(root, encoding="unicode")


def displacement(axis: Array, value: float, is_prismatic: bool = False) -> Array:
    """Return the transform, shape (4, 4), of a turn about a unit axis or a slide along it."""
    transform = np.eye(4)
    if is_prismatic:
        transform[:3, 3] = value * axis
        return transform
    cross = np.cross(np.eye(3), axis)
    transform[:3, :3] += math.sin(value) * cross + (1 - math.cos(value)) * cross @ cross
    return transform


def pose_of(element: Element, owner: str) -> Array:
    """Return the transform, shape (4, 4), in an element's `origin`."""
    origin = _child(element, "origin")
    roll, pitch, yaw = _numbers(origin, "rpy", owner, "0 0 0")
    x, y, z = np.eye(3)
    pose = displacement(z, yaw) @ displacement(y, pitch) @ displacement(x, roll)
    pose[:3, 3] = _numbers(origin, "xyz", owner, "0 0 0")
    return pose


def _root(text: str) -> Element:
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ProblemError(f"it is not valid XML: {error}") from None
    if root.tag != "robot":
        raise ProblemError(f"it starts with <{root.tag}>, and a URDF starts with <robot>")
    return root


def _inertial(link: Element, name: str) -> Array:
    inertial = link.find("inertial")
    if inertial is None:
        return np.zeros(0)
    owner = f"link {name}"
    mass = _numbers(_child(inertial, "mass"), "value", owner, "0")
    inertia = [_numbers(_child(inertial, "inertia"), key, owner, "0") for key in INERTIA_KEYS]
    return np.concatenate([mass, pose_of(inertial, owner).ravel(), *inertia])


def _child(element: Element, tag: str) -> Element:
    """Return the child with this tag, or an empty one, so that its attributes take defaults."""
    child = element.find(tag)
    return Element(tag) if child is None else child


def _numbers(element: Element, key: str, owner: str, default: str = "", count: int = 1) -> Array:
    text = element.get(key, default)
    count = len(default.split()) or count
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.zeros(0)
    if len(values) != count or not np.isfinite(values).all():
        raise ProblemError(f"{owner}: {element.tag} {key}={text!r} needs {count} finite number(s)")
    return values
