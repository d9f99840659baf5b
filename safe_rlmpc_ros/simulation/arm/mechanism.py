"""A URDF as a MuJoCo model. Meshes stay out of it, so their format does not matter."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.arrays import Array

MUJOCO_JOINTS = {"revolute": "hinge", "continuous": "hinge", "prismatic": "slide"}
# MuJoCo refuses a moving body with no mass (kg) or no inertia (kg m²).
LEAST_MASS = 1e-6
LEAST_INERTIA = 1e-10


class Mechanism:
    """The links of a URDF, moved by n driven joints.

    A joint that mimics a driven one moves with it. Any other is locked as near to zero as its
    limits allow. The root link is the world's frame.

    Args:
        urdf: The text of a valid URDF.
        driven: The names of the n driven joints.
        tool: The link that carries the payload.

    Attributes:
        links: The URDF's elements, by name.
        model: Has one body for each link, and the k joints that move.
        coupling: MuJoCo's joint positions are `coupling @ q + offset`. Shape (k, n).
        driven: The driven joints' places among the k.
        tool: The tool's body.
        payload: A body at the tool, which has no mass yet.
    """

    def __init__(self, urdf: str, driven: Sequence[str], tool: str) -> None:
        robot = fromstring(urdf)
        self.links = {link.attrib["name"]: link for link in robot.findall("link")}
        self._joints = {joint.attrib["name"]: joint for joint in robot.findall("joint")}
        self._driven_names = list(driven)
        self._tool_name = tool
        self.model = mujoco.MjModel.from_xml_string(self._mjcf())
        names = [self.model.joint(index).name for index in range(self.model.njnt)]
        rows, offsets = zip(*map(self._dependence, names), strict=True)
        self.coupling = np.array(rows)
        self.offset = np.array(offsets)
        self.driven = [names.index(name) for name in driven]
        self.tool = self.body(tool)
        self.payload = self.model.body("payload").id
        self._data = mujoco.MjData(self.model)

    def body(self, link: str) -> int:
        """Return the index of a link's body."""
        return self.model.body(f"link {link}").id

    def poses(self, positions: Array) -> tuple[Array, Array]:
        """Return the origins (bodies, 3) and the rotations (bodies, 3, 3) at joint positions."""
        self._data.qpos[:] = self.coupling @ positions + self.offset
        mujoco.mj_kinematics(self.model, self._data)
        return self._data.xpos.copy(), self._data.xmat.reshape(-1, 3, 3).copy()

    def tool_position(self, positions: Array) -> Array:
        """Return where the tool is at joint positions, shape (3,)."""
        return self.poses(positions)[0][self.tool]

    def _dependence(self, name: str) -> tuple[Array, float]:
        """Return the row, shape (n,), and the offset that give a joint's position from q."""
        row = np.zeros(len(self._driven_names))
        if name in self._driven_names:
            row[self._driven_names.index(name)] = 1.0
            return row, 0.0
        joint = self._joints[name]
        mimic = joint.find("mimic")
        if mimic is not None:
            row, offset = self._dependence(mimic.attrib["joint"])
            multiplier = float(mimic.get("multiplier", 1))
            return multiplier * row, multiplier * offset + float(mimic.get("offset", 0))
        limit = joint.find("limit")
        if limit is None or joint.get("type") == "continuous":
            return row, 0.0
        return row, min(max(0.0, float(limit.get("lower", 0))), float(limit.get("upper", 0)))

    def _mjcf(self) -> str:
        document = Element("mujoco")
        SubElement(document, "compiler", angle="radian", balanceinertia="true")
        SubElement(document, "option", integrator="RK4")
        world = SubElement(document, "worldbody")
        self._equalities = SubElement(document, "equality")
        children = {_link_of(joint, "child") for joint in self._joints.values()}
        root = next(name for name in self.links if name not in children)
        self._add_link(SubElement(world, "body"), root)
        return tostring(document, encoding="unicode")

    def _add_link(self, body: Element, name: str) -> None:
        body.set("name", f"link {name}")
        body.append(_inertial(self.links[name].find("inertial")))
        if name == self._tool_name:
            payload = SubElement(body, "body", name="payload")
            # An offset keeps MuJoCo from assuming that the mass stays at the body's origin.
            SubElement(payload, "inertial", _inertial(None).attrib, pos="0.001 0.002 0.003")
        for joint in self._joints.values():
            if _link_of(joint, "parent") == name:
                self._add_link(self._add_joint(body, joint), _link_of(joint, "child"))

    def _add_joint(self, parent: Element, joint: Element) -> Element:
        """Return the body that the joint carries."""
        position, rotation = origin_of(joint)
        body = SubElement(parent, "body")
        kind = MUJOCO_JOINTS.get(joint.attrib["type"])
        if kind is not None:
            name = joint.attrib["name"]
            axis = numbers(joint.find("axis"), "xyz", default="1 0 0")
            axis = axis / np.linalg.norm(axis)
            row, offset = self._dependence(name)
            if row.any():
                SubElement(body, "joint", name=name, type=kind, axis=_text(axis))
                self._tie(name, row, offset)
            elif kind == "slide":
                position = position + rotation @ axis * offset
            else:
                rotation = rotation @ Rotation.from_rotvec(axis * offset).as_matrix()
        body.set("pos", _text(position))
        body.set("quat", _quaternion(rotation))
        return body

    def _tie(self, name: str, row: Array, offset: float) -> None:
        """Hold a mimic joint to its leader, as stiffly as MuJoCo can."""
        if name in self._driven_names:
            return
        leader = int(np.flatnonzero(row)[0])
        SubElement(
            self._equalities,
            "joint",
            joint1=name,
            joint2=self._driven_names[leader],
            polycoef=_text([offset, row[leader], 0, 0, 0]),
            solref="0.001 1",
            solimp="0.9999 0.9999 0.001",
        )


def origin_of(element: Element) -> tuple[Array, Array]:
    """Return the position (3,) and the rotation (3, 3) of an element's `origin`."""
    origin = element.find("origin")
    angles = numbers(origin, "rpy", default="0 0 0")
    return numbers(origin, "xyz", default="0 0 0"), Rotation.from_euler("xyz", angles).as_matrix()


def numbers(element: Element | None, key: str, default: str = "") -> Array:
    """Return the numbers in an attribute, or those in `default` if it is absent."""
    text = default if element is None else element.get(key, default)
    return np.array(text.split(), dtype=float)


def _link_of(joint: Element, role: str) -> str:
    return joint.findall(role)[0].attrib["link"]


def _inertial(given: Element | None) -> Element:
    """Return MuJoCo's element for a URDF's, on its principal axes."""
    given = Element("inertial") if given is None else given
    position, rotation = origin_of(given)
    mass = numbers(given.find("mass"), "value", default="0")[0]
    rows = [["ixx", "ixy", "ixz"], ["ixy", "iyy", "iyz"], ["ixz", "iyz", "izz"]]
    tensor = [[numbers(given.find("inertia"), key, default="0")[0] for key in row] for row in rows]
    moments, axes = np.linalg.eigh(tensor)
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    return Element(
        "inertial",
        pos=_text(position),
        quat=_quaternion(rotation @ axes),
        mass=_text([max(mass, LEAST_MASS)]),
        diaginertia=_text(np.maximum(moments, LEAST_INERTIA)),
    )


def _quaternion(rotation: Array) -> str:
    x, y, z, w = Rotation.from_matrix(rotation).as_quat()
    return _text([w, x, y, z])


def _text(values: Sequence[float] | Array) -> str:
    return " ".join(repr(float(value)) for value in values)
