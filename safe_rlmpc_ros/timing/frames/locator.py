"""Finds a message's frame: it is the state's own, or the robot's, or tf2 knows it."""

from collections.abc import Callable

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.frames.robot_poses import NotYetError, RobotPoses
from safe_rlmpc_ros.timing.frames.transform import IDENTITY, Transform

# Returns the transform into a frame from another, at a time in seconds or else the newest.
# It raises `LookupError` with the reason if there is none.
Lookup = Callable[[str, str, float | None], Transform]


class Locator:
    """Gives transforms into the state's frame.

    Attributes:
        state_frame: That of the state's pose. It is empty if its messages name none.
        robot_frame: The frame whose pose the state is.
        poses: The robot's recent poses.
        lookup: tf2's, where that is installed.
    """

    def __init__(self, problem: Problem) -> None:
        self.state_frame = ""
        self.robot_frame = "base_link"
        self.poses = RobotPoses(problem)
        self.lookup: Lookup | None = None
        self._has_body = problem.body is not None

    def locate(self, frame: str, time: float | None = None) -> Transform:
        """Return the transform out of a frame at a time, or else as it last was.

        A message without a frame, like any message for a state without one, is in the state's.

        Raises:
            NotYetError: If the transform may still come.
            MessageError: If it cannot.
        """
        frame = frame.lstrip("/")
        if not frame:
            return IDENTITY
        if frame == self.robot_frame and self._has_body and time is not None:
            return Transform.of_pose(self.poses.at(time))
        if self.state_frame in (frame, ""):
            return IDENTITY
        frames = f"it is in the frame {frame}, and the state in {self.state_frame}"
        if self.lookup is None:
            raise MessageError(f"{frames}, but tf2_ros is not installed to join them")
        try:
            return self.lookup(self.state_frame, frame, time)
        except LookupError as error:
            cause = str(error).strip().rstrip(".")
            raise NotYetError(f"{frames}, and tf2 has no transform between them: {cause}") from None

    def locate_sensor(self, frame: str, time: float, mount: Transform | None) -> Transform:
        """Return the same for a sensor, which is on the robot unless its frame says otherwise.

        Args:
            frame: That of its message.
            time: In seconds.
            mount: The transform from the sensor to the robot, if the problem file gives it.
        """
        frame = frame.lstrip("/")
        if frame and frame == self.state_frame:
            return IDENTITY
        if mount is not None:
            return Transform.of_pose(self.poses.at(time)) @ mount
        if not frame or (frame == self.robot_frame and self._has_body):
            return Transform.of_pose(self.poses.at(time))
        if not self.state_frame or self.lookup is None:
            cause = "tf2_ros is not installed" if self.state_frame else "the state names no frame"
            raise MessageError(
                f"it is in the frame {frame}, which cannot be looked up since {cause}. Say where "
                "the sensor is on the robot, as in signals.scan.pose: {position: [0.1, 0, 0.2]}"
            )
        return self.locate(frame, time)
