"""A small arm made of boxes, which needs no mesh and loads at once."""

import numpy as np

from safe_rlmpc_ros import load_problem

HOME = [0.0, 0.6, 0.9]
TABLE = {"plane": {"point": [0, 0, 0], "normal": [0, 0, 1]}}
BOUNDS = {
    "position": {
        "servo": {"lag": {"min": 0.01, "max": 0.1}, "error": 0.002},
        "encoder": {"position": 1e-4},
    },
    "effort": {
        "rotor_inertia": 0.05,
        "payload": {"mass": {"min": 0, "max": 1}, "radius": 0.02},
        "friction": {"dry": {"min": 0, "max": 0.1}, "viscous": {"min": 0.05, "max": 0.3}},
        "disturbance": 0.05,
        "encoder": {"position": 1e-4, "velocity": 0.005},
    },
}
BOUNDS["velocity"] = BOUNDS["position"]


def link(name, length, mass=1.0):
    middle = f'<origin xyz="0 0 {length / 2}"/>'
    across = mass * length**2 / 12 + 1e-3
    return f"""<link name="{name}">
      <inertial>{middle}<mass value="{mass}"/>
        <inertia ixx="{across}" iyy="{across}" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial>
      <collision>{middle}<geometry><box size="0.05 0.05 {length}"/></geometry></collision>
    </link>"""


def joint(name, parent, child, height, axis, kind="revolute", reach=2.9, extra=""):
    return f"""<joint name="{name}" type="{kind}">
      <parent link="{parent}"/><child link="{child}"/>
      <origin xyz="0 0 {height}"/><axis xyz="{axis}"/>
      <limit lower="{-reach}" upper="{reach}" velocity="2" effort="30"/>{extra}
    </joint>"""


def urdf(*further, pan="revolute"):
    parts = [
        link("base", 0.1),
        link("turret", 0.15),
        link("upper", 0.3),
        link("fore", 0.4, mass=0.6),
        '<link name="tip"/>',
        joint("pan", "base", "turret", 0.1, "0 0 1", pan),
        joint("lift", "turret", "upper", 0.15, "0 1 0"),
        joint("elbow", "upper", "fore", 0.3, "0 1 0"),
        joint("flange", "fore", "tip", 0.4, "0 0 1", "fixed"),
    ]
    return f'<robot name="small">{"".join([*parts, *further])}</robot>'


def small_arm_data(command="position", text=None, **robot):
    return {
        "version": 1,
        "sample_time": 0.01,
        "robot": {
            "urdf": text or urdf(),
            "tool": "tip",
            "command": command,
            "max_acceleration": 8,
            **BOUNDS[command],
            **robot,
        },
        "obstacles": {"table": TABLE},
        "simulation": {"initial_state": HOME},
    }


def small_arm(command="position", *overrides, text=None, **robot):
    return load_problem(small_arm_data(command, text, **robot), overrides)


def tip(q):
    """Return where the tool is, by the textbook's formula."""
    reach = 0.3 * np.sin(q[1]) + 0.4 * np.sin(q[1] + q[2])
    height = 0.25 + 0.3 * np.cos(q[1]) + 0.4 * np.cos(q[1] + q[2])
    return np.array([reach * np.cos(q[0]), reach * np.sin(q[0]), height])
