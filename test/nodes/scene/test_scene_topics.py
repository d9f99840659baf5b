"""Markers, clouds and the parameter `limits` between real processes, on a wheeled base."""

import math

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from rcl_interfaces.srv import GetParameters
from ros_plant import stamp_of
from ros_robots import Base
from sensor_msgs.msg import PointCloud2, PointField
from visualization_msgs.msg import Marker, MarkerArray

pytestmark = pytest.mark.ros

BASE = str(ROOT / "config" / "diff_drive.yaml")
OPEN_FLOOR = ("body={position: [x, y], radius: 0.2}", "constraints.expressions=null")


def post_and_floor(time):
    """Return a cloud of a post 1 m to the left of the sensor, and of the floor 0.3 m below it."""
    points = np.array([[0.0, 1.0, 0.0], [0.3, 0.0, -0.3]], dtype=">f8")
    fields = [
        PointField(name=name, offset=8 * axis, datatype=PointField.FLOAT64, count=1)
        for axis, name in enumerate("xyz")
    ]
    cloud = PointCloud2(height=2, width=1, fields=fields, point_step=24, row_step=24)
    cloud.is_bigendian = True
    cloud.data = points.tobytes()
    cloud.header.stamp = stamp_of(time)
    cloud.header.frame_id = "camera"
    return cloud


def crate(size):
    marker = Marker(ns="crate", type=Marker.CUBE)
    marker.header.frame_id = "wheels"
    marker.pose.position.x = -0.8
    marker.scale.x = marker.scale.y = marker.scale.z = size
    return MarkerArray(markers=[marker])


def test_clouds_and_markers_make_the_scene_and_are_drawn(rig):
    scan = "signals.scan={type: PointCloud2, pose: {position: [0, 0, 0.3]}, height: [0.05, 1]}"
    signals = (scan, "signals.obstacles={}", "signals.trajectory=null")
    rig.load(*OPEN_FLOOR, *signals, "cost.state_target=[0, 0, 0]", problem=BASE)
    plant = Base(rig)
    drawings = []
    rig.node.create_subscription(MarkerArray, "markers", drawings.append, 1)
    rig.start("controller", markers=True)
    clouds = rig.publisher(PointCloud2, "scan")
    obstacles = rig.publisher(MarkerArray, "obstacles")

    def run_until(condition, *markers):
        def step():
            clouds.publish(post_and_floor(plant.time))
            for message in markers:
                obstacles.publish(message)
            plant.step()

        rig.wait(condition, step)

    def is_clear_by(distance):
        return lambda: rig.health["controller"]["clearance"] == f"{distance:g}"

    run_until(is_clear_by(0.8))
    run_until(rig.has_said("controller", "obstacles"))
    run_until(is_clear_by(0.4), crate(0.4))
    run_until(rig.says("controller", "crate 0: its scale"), crate(math.nan))
    assert is_clear_by(0.4)()

    def drawn(name):
        marker = next(each for each in drawings[-1].markers if each.ns == name)
        assert marker.header.frame_id == "wheels"
        return marker

    run_until(lambda: drawings and drawn("clearance").text == "0.400m", crate(0.4))
    places = {
        name: np.array([(point.x, point.y) for point in drawn(name).points])
        for name in ("obstacles", "points", "body")
    }
    np.testing.assert_allclose(np.abs(places["obstacles"] - [-0.8, 0.0]), 0.2)
    np.testing.assert_allclose(places["points"], [[0.0, 1.0]], atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(places["body"], axis=1), 0.2, atol=0.003)


def test_limits_are_set_at_the_start_and_while_running_or_refused_with_a_reason(rig):
    rig.load("signals=null", problem=str(ROOT / "config" / "mobile_base.yaml"))
    state = rig.problem.states[0]
    command = rig.problem.inputs[0]
    nested = rig.folder / "parameters.yaml"
    nested.write_text(f"/**: {{ros__parameters: {{limits: {{{command}: [-0.05, 0.1]}}}}}}")
    rig.start("controller", ros_arguments=["--params-file", str(nested)])
    rig.wait(lambda: "0.1" in rig.health["controller"]["limits"])
    for value, cause in [
        ("{sped: [0, 1]}", "limits.sped: unknown key"),
        (f"{{{state}: [1, 0]}}", f"limits.{state}"),
        ("{a: [", "not valid YAML"),
        ("fast", "expected keys"),
        (0.1, "expected text"),
    ]:
        result = rig.set_parameter("controller", "limits", value)
        assert not result.successful and cause in result.reason
    (value,) = rig.call(GetParameters, "/controller/get_parameters", names=["limits"]).values
    assert "0.1" in value.string_value

    rig.stop("controller")
    rig.start("controller", limits="{sped: [0, 1]}")
    assert rig.finish(rig.children["controller"]) == 2
    assert "limits.sped: unknown key" in rig.children["controller"].output
