"""The topic `tool_target` and the service `expect_change`."""

from typing import Any

from geometry_msgs.msg import PoseStamped
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.nodes.common.topics import subscribe
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.timing.frames.transform import Transform, coordinates

TOOL_TOPIC = "tool_target"
# For how many seconds after a call of `expect_change` the load may change.
CHANGE_TIME = 3.0


class ArmRequests(Extension):
    """Passes tool poses and announced changes of the load on to the controller."""

    def __init__(self, host: Host) -> None:
        # Imported here, so that the controller of another plant stays light.
        from scipy.spatial.transform import Rotation

        self._rotation_of = Rotation.from_matrix
        robot = host.controller.problem.robot
        assert robot is not None
        self._host = host
        host.locator.state_frame = robot.links[0].name
        node = host.node
        self._subscription = subscribe(
            node, host.diagnostics, PoseStamped, TOOL_TOPIC, QoSProfile(depth=1), self._on_pose
        )
        self._service = node.create_service(Trigger, "expect_change", self._on_change)

    def close(self) -> None:
        """Leave the topic and the service."""
        self._host.node.destroy_subscription(self._subscription)
        self._host.node.destroy_service(self._service)

    def _on_pose(self, message: PoseStamped) -> None:
        """Aim the tool. A quaternion of four zeros leaves its orientation free."""
        host = self._host
        position = coordinates(message.pose.position)
        quaternion = coordinates(message.pose.orientation, "xyzw")
        is_oriented = any(quaternion)
        given = Transform.of_quaternion(position, quaternion if is_oriented else (0, 0, 0, 1))
        pose = host.locator.locate(message.header.frame_id) @ given
        orientation = self._rotation_of(pose.rotation).as_quat() if is_oriented else None
        host.controller.set_tool_target(pose.translation, orientation)
        host.tasks.drop_waiting()
        host.tasks.requests += 1

    def _on_change(self, _request: Any, response: Any) -> Any:
        try:
            self._host.controller.expect_change(CHANGE_TIME)
        except SafeRlmpcError as error:
            response.message = str(error)
            return response
        response.success = True
        response.message = f"the load may change within the next {CHANGE_TIME:g} s"
        return response
