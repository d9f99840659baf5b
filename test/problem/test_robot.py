"""Loading an arm from its URDF."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import yaml
from small_arm import HOME, joint, link, small_arm, small_arm_data, urdf

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.holding import idle_input

BOX = '<box size="0.05 0.05 0.3"/>'
MESHED = urdf().replace(BOX, '<mesh filename="package://parts/upper.stl"/>')


def installed(folder, text, name="arm.urdf"):
    """Write a package and a problem that uses it, and return the problem's path."""
    package = folder / "src" / "parts"
    package.mkdir(parents=True)
    (package / "upper.stl").write_text("not a mesh")
    (package / name).write_text(text)
    data = small_arm_data(urdf=f"package://parts/{name}", packages=["src"])
    (folder / "arm.yaml").write_text(yaml.safe_dump(data))
    return folder / "arm.yaml"


def test_the_urdf_gives_the_states_the_limits_and_the_signals():
    problem = small_arm(max_velocity=[1, 5, 5])
    assert problem.sensed == ("pan", "lift", "elbow")
    assert problem.limits.state_max.tolist() == [2.9, 2.9, 2.9, 1, 2, 2]
    assert problem.simulation.initial_state.tolist() == [*HOME, 0, 0, 0]
    assert problem.signals.state[0].topic == "/joint_states"
    assert idle_input(problem, problem.simulation.initial_state).tolist() == HOME
    assert pickle.loads(pickle.dumps(problem)).fingerprint == problem.fingerprint


def test_an_idle_torque_arm_gets_the_torque_of_its_weight():
    pytest.importorskip("pinocchio")
    level = np.array([0, np.pi / 2, 0, 0, 0, 0])
    elbow = 9.81 * (0.6 * 0.2 + 0.5 * 0.4)
    lift = 9.81 * (1.0 * 0.15 + 0.6 * 0.5 + 0.5 * 0.7)
    assert idle_input(small_arm("effort"), level) == pytest.approx([0, -lift, -elbow], abs=1e-9)


def test_the_fingerprint_follows_the_arm_and_not_its_place_or_its_scene(tmp_path):
    here, there = (load_problem(installed(tmp_path / name, MESHED)) for name in "ab")
    assert here.robot.urdf != there.robot.urdf
    assert here.fingerprint == there.fingerprint
    assert small_arm("position", "obstacles=null").fingerprint == small_arm().fingerprint
    longer = urdf().replace('xyz="0 0 0.3"/><axis', 'xyz="0 0 0.31"/><axis')
    assert small_arm(text=longer).fingerprint != small_arm().fingerprint


def test_xacro_is_expanded_and_finds_the_packages(tmp_path):
    pytest.importorskip("xacro")
    start = '<robot name="small" xmlns:xacro="http://www.ros.org/wiki/xacro">'
    text = MESHED.replace('<robot name="small">', f'{start}<xacro:property name="v" value="3"/>')
    text = text.replace('velocity="2"', 'velocity="${v / 2}"')
    text = text.replace("package://parts", "$(find parts)")
    problem = load_problem(installed(tmp_path, text, "arm.urdf.xacro"))
    assert problem.robot.max_velocity.tolist() == [1.5] * 3


def test_the_urdf_may_come_as_text():
    data = small_arm_data(urdf=None)
    assert load_problem(data, robot_description=urdf()).fingerprint == small_arm().fingerprint
    with pytest.raises(ProblemError, match="robot_description"):
        load_problem(data)


def test_a_mimic_joint_narrows_its_source_and_other_joints_are_locked():
    mimic = '<mimic joint="elbow" multiplier="-2" offset="0.2"/>'
    text = urdf(
        link("rod", 0.1),
        joint("linkage", "upper", "rod", 0.1, "0 1 0", reach=2.2, extra=mimic),
        link("finger", 0.1),
        joint("grip", "fore", "finger", 0.4, "1 0 0", "prismatic"),
        pan="continuous",
    )
    robot = small_arm(text=text).robot
    assert robot.joints == ("pan", "lift", "elbow")
    assert robot.locked == {"grip": 0.0}
    assert robot.position.high == pytest.approx([np.inf, 2.9, 1.2])
    assert robot.max_velocity.tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("position", MESHED, "link upper: its mesh package://parts/upper.stl is missing"),
        ("position", urdf().replace(' velocity="2"', "", 1), "no velocity limit for joint pan"),
        ("position", urdf().replace('lower="-2.9" upper="2.9"', "", 1), "joint pan leaves no"),
        ("position", urdf().replace('"tip"', '"end"'), "tip, is no link"),
        ("position", urdf(pan="floating"), "joint pan is floating"),
        ("position", urdf()[:-3], "not valid XML"),
        ("effort", urdf().replace(' effort="30"', "", 1), "joint pan has no effort limit"),
        ("effort", urdf().replace('"0.6"', '"0"'), "link fore has no <inertial>"),
    ],
    ids=["mesh", "velocity", "range", "tool", "floating", "xml", "effort", "inertia"],
)
def test_a_fault_in_the_urdf_is_named(command, text, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        small_arm(command, text=text)


@pytest.mark.parametrize(
    "override", ["states=[a]", "model.A=1", "mpc.kind=tube", "robot.disturbance=1", "noise.max=1"]
)
def test_a_key_that_an_arm_would_ignore_is_refused(override):
    with pytest.raises(ProblemError, match=override.partition("=")[0]):
        small_arm("position", override)


def test_a_mesh_that_cannot_be_read_names_its_link(tmp_path):
    pytest.importorskip("coal")
    with pytest.raises(ProblemError, match=r"link upper: its mesh .* cannot be read"):
        SafeAgent(load_problem(installed(tmp_path, MESHED)))


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "coal", None)
    with pytest.raises(ProblemError, match="pip install pin coal xacro"):
        SafeAgent(small_arm())


def test_loading_an_arm_imports_no_library_of_the_extra(tmp_path):
    script = (
        "import sys; from safe_rlmpc_ros import load_problem; load_problem(sys.argv[1]); "
        "assert not {'pinocchio', 'coal', 'xacro'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, installed(tmp_path, MESHED)], check=True)
