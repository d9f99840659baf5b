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
from std_msgs.msg import Float64MultiArray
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

    def is_drawn():
        # A drawing from before the first sample has no scene.
        return drawings and "0.400m" in {marker.text for marker in drawings[-1].markers}

    run_until(is_drawn, crate(0.4))
    assert drawn("clearance").text == "0.400m"
    places = {
        name: np.array([(point.x, point.y) for point in drawn(name).points])
        for name in ("obstacles", "points", "body")
    }
    np.testing.assert_allclose(np.abs(places["obstacles"] - [-0.8, 0.0]), 0.2)
    np.testing.assert_allclose(places["points"], [[0.0, 1.0]], atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(places["body"], axis=1), 0.2, atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["type: LaserScan", "type: PointCloud2, height: [0.5, 1]"])
def test_the_simulated_plant_sends_its_scene(rig, kind):
    # The lidar hangs upside down, and is turned.
    pose = "{position: [0.1, 0.05, 0.3], orientation: [0.8, 0.6, 0, 0]}"
    post = "{post: {sphere: {center: [0.6, 0.8], radius: 0.1}}}"
    board = "{board: {box: {center: [0, -0.5], size: [0.2, 1.0], yaw: pi/2}}}"
    schedule = (
        f"[{{duration: 1, desired: [0, 0]}}, {{duration: 1, desired: [0, 0], obstacles: {board}}},"
        " {duration: 100, desired: [0, 1.5], limits: {turn: [-0.3, 0.3]}}]"
    )
    signals = (
        f"signals.scan={{{kind}, pose: {pose}}}",
        "signals.obstacles={}",
        "signals.desired={}",
    )
    simulation = (f"simulation.lidar={{obstacles: {post}}}", f"simulation.schedule={schedule}")
    rig.load(*OPEN_FLOOR, *signals, *simulation, problem=BASE)
    # The plant waits for two readers of transitions, and two of targets.
    rig.node.create_subscription(Float64MultiArray, "transition", lambda _: None, 1)
    rig.node.create_subscription(Float64MultiArray, "target", lambda _: None, 1)
    rig.start("controller")
    rig.discover(lambda: rig.status is not None and rig.node.count_publishers("transition"))
    rig.start("plant", speed=5.0)
    rig.wait(lambda: len(rig.ticks) >= 30)
    ticks = {round(tick.time / 0.1) - 1: tick for tick in rig.ticks}
    assert [ticks[k].clearance for k in (8, 18, 28)] == pytest.approx([0.7, 0.2, 0.7], abs=0.015)
    assert max(tick.action[1] for tick in rig.ticks) == pytest.approx(0.3, abs=0.01)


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
    # Reading the mapping has not cost the controller its place in the ROS graph.
    assert "/status" in dict(rig.node.get_publisher_names_and_types_by_node("controller", "/"))

    rig.stop("controller")
    rig.start("controller", limits="{sped: [0, 1]}")
    assert rig.finish(rig.children["controller"]) == 2
    assert "limits.sped: unknown key" in rig.children["controller"].output
