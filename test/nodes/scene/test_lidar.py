"""A careless driver in a room that the controller knows only from LaserScan messages."""

import math

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from geometry_msgs.msg import Twist
from ros_plant import stamp_of
from ros_robots import Base
from scenarios import rooms
from sensor_msgs.msg import LaserScan

pytestmark = pytest.mark.ros

BODY = {"position": ["x", "y"], "radius": 0.2}
RAYS = 720
# The lidar is ahead of the axle and turned, and each scan comes two samples after its stamp.
MOUNT_AHEAD = 0.1
MOUNT_YAW = 2.0
SCAN_DELAY = 2
SETTINGS = (
    f"body={BODY}",
    "constraints={input_min: [-0.2, -1.5], input_max: [0.5, 1.5]}",
    "signals.trajectory=null",
    "signals.desired={topic: joystick, type: geometry_msgs/msg/Twist}",
    f"signals.scan={{pose: {{position: [{MOUNT_AHEAD}, 0], yaw: {MOUNT_YAW}}}}}",
)


class BaseWithLidar(Base):
    """Has other wheels than the model. `gaps` holds each sample's least distance to the room."""

    def __init__(self, rig, seed):
        super().__init__(rig, state=(0.3, 0.0, 0.0))
        self._room = rooms.random_room(seed)
        self._wheels = rooms.Base(self.state, seed)
        self._scans = rig.publisher(LaserScan, "scan")
        self._joystick = rig.publisher(Twist, "joystick")
        self._under_way = []
        self.gaps = []

    def drive(self, desired, has_lidar=True):
        self._under_way.append(self._scan())
        if len(self._under_way) > SCAN_DELAY:
            scan = self._under_way.pop(0)
            if has_lidar:
                self._scans.publish(scan)
        twist = Twist()
        twist.linear.x, twist.angular.z = map(float, desired)
        self._joystick.publish(twist)
        self.step()

    def advance(self, command):
        self.gaps.append(self._room.gap(self._wheels.step(command), BODY))
        self.state = self._wheels.pose
        self.states.append(self.state)
        self.time += 0.1

    def _scan(self):
        x, y, heading = self.state
        place = np.array([x + MOUNT_AHEAD * math.cos(heading), y + MOUNT_AHEAD * math.sin(heading)])
        hits = self._room.scan([*place, heading + MOUNT_YAW], RAYS)
        assert len(hits) == RAYS
        ranges = np.linalg.norm(hits - place, axis=1)
        # A mast on the base hides a few rays, and some others fail.
        ranges[100:103] = 0.06
        ranges[self.generator.integers(RAYS, size=5)] = math.nan
        scan = LaserScan(angle_increment=math.tau / RAYS, range_min=0.05, range_max=12.0)
        scan.ranges = ranges.tolist()
        scan.header.frame_id = "laser"
        scan.header.stamp = stamp_of(self.time)
        return scan


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_careless_driver_touches_nothing_and_is_stopped_without_scans(rig, seed):
    rig.load(*SETTINGS, problem=str(ROOT / "config" / "diff_drive.yaml"))
    rig.start("controller", "learner", "supervisor")
    plant = BaseWithLidar(rig, seed)

    def turn(has_lidar=True):
        """Ask for a turn on the spot, and return the rate at which the base ends up turning."""
        for _ in range(20):
            plant.drive((0.0, 1.5), has_lidar)
        return np.abs(plant.commands[-5:])[:, 1].max()

    assert turn(has_lidar=False) < 0.01
    assert rig.set_parameter("controller", "limits", "{turn: [-0.5, 0.5]}").successful
    assert 0.4 < turn() <= 0.5
    assert rig.set_parameter("controller", "limits", "{}").successful
    assert turn() > 1.4
    assert turn(has_lidar=False) < 0.01
    rig.wait(rig.says("controller", "stale scene"))

    driver = rooms.careless(seed)
    for _ in range(300):
        plant.drive(next(driver))
    travelled = np.linalg.norm(np.diff(plant.states, axis=0)[:, :2], axis=1).sum()
    print(f"travelled {travelled:.1f} m, and came within {min(plant.gaps):.3f} m")
    assert 0 < min(plant.gaps) < 0.1
    assert travelled > 2.0
    assert rig.count("controller", "violations") == rig.count("controller", "refused") == 0
    plant.assert_inputs_within_limits()
