"""The worlds, the model, the bridge and the problem files agree. Nothing here needs Gazebo."""

import os
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET

import numpy as np
import pytest
import yaml
from domains import reserved_domain
from plants import ROOT

from safe_rlmpc_ros import TubeMpc, load_problem
from safe_rlmpc_ros.problem.signals.paths import parse_path

NAMES = ("gazebo_cart", "gazebo_cart_mismatched")
MODEL = ET.parse(ROOT / "gazebo" / "models" / "cart" / "model.sdf").find("model")
JOINT = MODEL.find("joint[@type='prismatic']")
BRIDGE = yaml.safe_load((ROOT / "gazebo" / "bridge.yaml").read_text())
each_world = pytest.mark.parametrize("name", NAMES)


def world_of(name):
    return ET.parse(ROOT / "gazebo" / f"{name}.sdf").find("world")


def problem_of(name):
    return load_problem(ROOT / "config" / f"{name}.yaml")


def system(name, system_name):
    return world_of(name).find(f"include/plugin[@name='gz::sim::systems::{system_name}']")


def bridged(gz_topic):
    (entry,) = (entry for entry in BRIDGE if entry["gz_topic_name"] == gz_topic)
    return tuple(
        entry[key] for key in ("direction", "gz_type_name", "ros_topic_name", "ros_type_name")
    )


def drawn_at(visual):
    return float(MODEL.findtext(f"link/visual[@name='{visual}']/pose").split()[0])


def length_of(visual):
    return float(MODEL.findtext(f"link/visual[@name='{visual}']/geometry/box/size").split()[0])


@each_world
def test_the_state_comes_from_the_joint_through_the_bridge(name):
    (signal,) = problem_of(name).signals.state
    publisher = system(name, "JointStatePublisher")
    joint = JOINT.get("name")
    assert publisher.findtext("joint_name") == joint
    route = bridged(publisher.findtext("topic"))
    assert route == ("GZ_TO_ROS", "gz.msgs.Model", signal.topic, signal.type)
    assert signal.type == "sensor_msgs/msg/JointState"
    paths = [parse_path(field) for field in signal.fields]
    assert paths == [(("position", joint),), (("velocity", joint),)]


@each_world
def test_the_command_reaches_the_joint_through_the_disturbance_and_the_bridge(name):
    pytest.importorskip("rclpy")
    from safe_rlmpc_ros.nodes import disturbance

    (signal,) = problem_of(name).signals.command
    joint = system(name, "ApplyJointForce").findtext("joint_name")
    assert joint == JOINT.get("name")
    assert world_of(name).findtext("include/uri") == f"model://{MODEL.get('name')}"
    route = bridged(f"/model/{MODEL.get('name')}/joint/{joint}/cmd_force")
    assert route == ("ROS_TO_GZ", "gz.msgs.Double", disturbance.APPLIED_TOPIC, signal.type)
    assert (signal.type, signal.fields) == ("std_msgs/msg/Float64", ("data",))
    assert signal.topic != disturbance.APPLIED_TOPIC


def test_the_clock_comes_from_gazebo_and_nothing_else_is_bridged():
    assert bridged("/clock") == ("GZ_TO_ROS", "gz.msgs.Clock", "/clock", "rosgraph_msgs/msg/Clock")
    assert len(BRIDGE) == 3


@each_world
def test_the_model_draws_the_limits_and_the_target_and_stops_outside_them(name):
    problem = problem_of(name)
    assert drawn_at("target") == problem.cost.state_target[0]
    limits = {"lower": problem.limits.state_min[0], "upper": problem.limits.state_max[0]}
    for side, limit in limits.items():
        stop = float(JOINT.findtext(f"axis/limit/{side}"))
        assert drawn_at(f"{side}_limit") == limit
        assert stop / limit > 1
        contact = (
            abs(drawn_at(f"{side}_stop")) - (length_of(f"{side}_stop") + length_of("body")) / 2
        )
        assert contact == pytest.approx(abs(stop))


@each_world
def test_the_problem_has_the_models_mass_and_whole_physics_steps(name):
    problem = problem_of(name)
    period = problem.sample_time
    mass = float(MODEL.findtext(f"link[@name='{JOINT.findtext('child')}']/inertial/mass"))
    np.testing.assert_allclose(problem.model.A, [[1, period], [0, 1]])
    np.testing.assert_allclose(problem.model.B * mass, [[period**2 / 2], [period]])
    steps = period / float(world_of(name).findtext("physics/max_step_size"))
    assert steps == pytest.approx(round(steps))
    assert TubeMpc(problem).solve([0.0, 0.0]).feasible


def test_the_mismatched_world_differs_in_mass_and_friction_alone():
    plain, mismatched = map(world_of, NAMES)
    changes = mismatched.find("include/{*}params")
    assert [change.get("element_id") for change in changes] == [
        JOINT.findtext("child"),
        JOINT.get("name"),
    ]
    believed = float(MODEL.findtext("link/inertial/mass"))
    assert believed / float(changes.findtext("link/inertial/mass")) == pytest.approx(0.8)
    assert float(changes.findtext("joint/axis/dynamics/friction")) > 0
    mismatched.find("include").remove(changes)
    texts = {ET.canonicalize(ET.tostring(world), strip_text=True) for world in (plain, mismatched)}
    assert len(texts) == 1


def install_with(installers, tmp_path):
    """Run install.sh on an empty cache, with only these scripts and basic tools on the PATH."""
    tools = tmp_path / "bin"
    tools.mkdir(exist_ok=True)
    for name in ("bash", "dirname", "readlink", "mkdir", "flock", "cmp", "rm", "cp"):
        if not (tools / name).exists():
            (tools / name).symlink_to(shutil.which(name))
    for name, script in installers.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    environment = {"PATH": str(tools), "XDG_CACHE_HOME": str(tmp_path)}
    command = ROOT / "gazebo" / "rig" / "install.sh"
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


@pytest.mark.skipif(sys.platform != "linux", reason="the rig runs only on Linux")
def test_without_an_installer_the_script_says_how_to_get_one(tmp_path):
    result = install_with({}, tmp_path)
    assert result.returncode == 1
    assert "no micromamba, mamba or conda" in result.stderr and "https://" in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the rig runs only on Linux")
@pytest.mark.parametrize("installer", ["micromamba", "mamba", "conda"])
def test_a_failed_installation_is_tried_again_and_a_finished_one_is_not(installer, tmp_path):
    creates = 'mkdir "$XDG_CACHE_HOME/safe_rlmpc_ros/gz-sim" && echo "$@"'
    assert install_with({installer: f"{creates}; exit 1"}, tmp_path).returncode == 1
    result = install_with({installer: creates}, tmp_path)
    assert result.returncode == 0
    assert "--override-channels --channel conda-forge" in result.stdout
    assert install_with({installer: "exit 1"}, tmp_path).returncode == 0


def run_on_loopback(command, tmp_path):
    environment = {
        **os.environ,
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_LOG_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)])),
    }
    with reserved_domain() as domain:
        environment["ROS_DOMAIN_ID"] = str(domain)
        return subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=120
        )


@pytest.mark.ros
@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ("bound:=-1", "bound: expected a force of 0 N or more, but found -1"),
        ("bound:=true", "bound: expected a force of 0 N or more, but found True"),
        ("problem:=double_integrator", "but found std_msgs/msg/Float64MultiArray"),
        ("overrides:=[signals.command.topic=applied_force]", "is the disturbance's output"),
    ],
)
def test_the_disturbance_node_refuses_bad_input(parameter, cause, tmp_path):
    pytest.importorskip("rclpy")
    node = [sys.executable, "-m", "safe_rlmpc_ros.nodes.disturbance", "--ros-args"]
    result = run_on_loopback([*node, "-p", "problem:=gazebo_cart", "-p", parameter], tmp_path)
    assert result.returncode == 2
    assert cause in result.stderr and "Traceback" not in result.stderr


@pytest.mark.ros
def test_ros2_launch_offers_the_arguments(tmp_path):
    pytest.importorskip("launch_ros")
    command = ["ros2", "launch", "--show-args", ROOT / "launch" / "gazebo.launch.py"]
    result = run_on_loopback(command, tmp_path)
    assert result.returncode == 0, result.stderr
    assert all(f"'{name}':" in result.stdout for name in ("headless", "rviz", "world", "problem"))


@pytest.mark.ros
def test_ros2_launch_says_what_to_install_and_starts_nothing(tmp_path):
    pytest.importorskip("launch_ros")
    if shutil.which("gz"):
        pytest.skip("Gazebo is installed")
    result = run_on_loopback(["ros2", "launch", ROOT / "launch" / "gazebo.launch.py"], tmp_path)
    output = result.stdout + result.stderr
    assert result.returncode != 0
    assert "sudo apt install ros-" in output and "-ros-gz" in output
    assert "process started" not in output and "Traceback" not in output
