"""The action `follow_joint_trajectory`. This is the only module that imports control_msgs."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.duration import Duration
from rclpy.task import Future
from trajectory_msgs.msg import JointTrajectoryPoint

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import steering_of
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.nodes.control.task_topics import SAME_CLOCK
from safe_rlmpc_ros.timing.action.follower import GoalFollower, Ticket
from safe_rlmpc_ros.timing.action.goal import Joints
from safe_rlmpc_ros.timing.action.result import ErrorCode, Result
from safe_rlmpc_ros.timing.sampler import Sample

ACTION = "follow_joint_trajectory"
# In seconds. joint_trajectory_controller gives feedback as often.
FEEDBACK_PERIOD = 0.05


@dataclass(eq=False)
class _Running:
    """A goal as rclpy and the follower each know it."""

    handle: Any
    ticket: Ticket


class TrajectoryAction(Extension):
    """Serves FollowJointTrajectory. Goals are rejected while the controller idles."""

    def __init__(self, host: Host) -> None:
        from control_msgs.action import FollowJointTrajectory

        self._host = host
        self._type = FollowJointTrajectory
        self._joints = Joints.of(host.controller.problem)
        self._follower = GoalFollower(self._joints, host.controller, self._hindrance)
        self._running: list[_Running] = []
        self._requests = host.tasks.requests
        self._published = -math.inf
        self._server = ActionServer(
            host.node,
            FollowJointTrajectory,
            ACTION,
            self._execute,
            goal_callback=self._on_goal,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
            callback_group=ReentrantCallbackGroup(),
        )

    def before_sample(self, sample: Sample) -> None:
        """Start, check or end the goal."""
        self._note_interruptions()
        now = self._host.clock.now()
        if now is None or abs(now - sample.time) < SAME_CLOCK:
            now = sample.time
        self._follower.on_sample(np.array(sample.state[: len(self._joints.names)]), now)

    def after_sample(self, sample: Sample) -> None:
        """Publish feedback, if it is due."""
        feedback = self._follower.feedback
        if feedback is None or time.monotonic() - self._published < FEEDBACK_PERIOD:
            return
        self._published = time.monotonic()
        message = self._type.Feedback(
            joint_names=list(self._joints.names),
            desired=_point(feedback.desired, feedback.elapsed),
            actual=_point(feedback.actual, feedback.elapsed),
            error=_point(feedback.error, feedback.elapsed),
        )
        message.header.stamp = self._host.node.get_clock().now().to_msg()
        # Humble's message has no index.
        if hasattr(message, "index"):
            message.index = feedback.index
        self._running[-1].handle.publish_feedback(message)

    def watch(self) -> None:
        """End the goal also while no sample comes."""
        self._note_interruptions()
        if self._host.controller.mode is Mode.IDLE:
            self._follower.abort("the controller idles, since the joint states have stopped")

    def on_deactivate(self) -> None:
        """End the goal."""
        self._follower.abort("the controller was deactivated")

    def close(self) -> None:
        """Stop serving."""
        self._server.destroy()

    def _on_goal(self, _goal: Any) -> GoalResponse:
        if self._host.controller.mode is Mode.IDLE:
            self._host.node.get_logger().warning("a goal is rejected, since the controller idles")
            return GoalResponse.REJECT
        return GoalResponse.ACCEPT

    async def _execute(self, handle: Any) -> Any:
        host = self._host
        self._note_interruptions()
        ended: Any = Future(executor=host.node.executor)
        ticket = self._follower.submit(handle.request, host.clock.now() or 0.0, ended.set_result)
        if not ended.done():
            host.tasks.drop_waiting()
            running = _Running(handle, ticket)
            self._running.append(running)
            await ended
            self._running.remove(running)
        result: Result = ended.result()
        if result.is_cancelled:
            handle.canceled()
        elif result.code == ErrorCode.SUCCESSFUL:
            handle.succeed()
        else:
            host.node.get_logger().warning(f"{ACTION}: {result.text}")
            handle.abort()
        return self._type.Result(error_code=int(result.code), error_string=result.text)

    def _note_interruptions(self) -> None:
        if self._host.tasks.requests != self._requests:
            self._requests = self._host.tasks.requests
            self._follower.preempt("a target, a trajectory or a desired command on a topic")
        for running in self._running:
            if running.handle.is_cancel_requested:
                self._follower.cancel(running.ticket)

    def _hindrance(self) -> str:
        controller = self._host.controller
        errors, _ = controller.faults()
        decision = controller.decision
        obstruction = decision and steering_of(controller.problem).obstruction(decision)
        return "; ".join([*errors, obstruction] if obstruction else errors)


def _point(state: Array, elapsed: float) -> JointTrajectoryPoint:
    positions, velocities = state.tolist()
    since_start = Duration(seconds=max(elapsed, 0.0)).to_msg()
    return JointTrajectoryPoint(
        positions=positions, velocities=velocities, time_from_start=since_start
    )
