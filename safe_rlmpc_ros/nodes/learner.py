"""The learner node."""

from __future__ import annotations

import sys
import time

from rclpy.executors import Executor
from rclpy.node import Node

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.learner import Learner
from safe_rlmpc_ros.loop.messages import Message, Proposal, Status, Verdict, is_stale
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.nodes.health import Diagnosis, Health
from safe_rlmpc_ros.nodes.priority import yield_to_control
from safe_rlmpc_ros.nodes.settings import Settings
from safe_rlmpc_ros.nodes.shell import serve, steady_timer
from safe_rlmpc_ros.nodes.wire import Wire


class LearnerNode(Node):
    """Turns transitions into proposals.

    Subscribes: `status`, `verdict`, `transition`.
    Publishes: `proposal`, `/diagnostics`.
    """

    is_finished = False

    def __init__(self) -> None:
        super().__init__("learner")
        settings = Settings(self, ("seed",))
        problem = settings.load_problem()
        # This imports cvxpy, which takes seconds, so it comes before anyone can be waiting on us.
        self._learner = Learner(problem, settings["seed"])
        self._transitions = self._proposals = self._last_key = 0
        self._update_time = 0.0
        self._status: Status | None = None
        self.health = Health(self, self._examine)
        self._wire = Wire(
            self, self.health, problem, (Proposal,), (Status, Verdict, Tick), self._on_message
        )
        steady_timer(self, 0.1, self.health.publish_if_due)
        yield_to_control()

    def close(self, executor: Executor) -> None:
        """Do nothing: all that is worth keeping is in the controller's status."""

    def _on_message(self, message: Message) -> None:
        self._transitions += isinstance(message, Tick) and message.follows
        if isinstance(message, Status) and is_stale(message, self._status):
            raise MessageError("a status is stale: a later one has come")
        started, error = time.monotonic(), self._learner.error
        answers = self._learner.receive(message)
        if isinstance(message, Status):
            self._status = message
        for proposal in answers:
            if isinstance(proposal, Proposal) and proposal.key != self._last_key:
                self._proposals, self._last_key = self._proposals + 1, proposal.key
                self._update_time = time.monotonic() - started
        self._wire.send(answers)
        if self._learner.error != error:
            self.health.publish()

    def _examine(self) -> Diagnosis:
        learner = self._learner
        values = {
            "transitions": self._transitions,
            "proposals": self._proposals,
            "update time": self._update_time,
            "td error": learner.td_error,
        }
        diagnosis = Diagnosis("running", values, errors=[learner.error] if learner.error else [])
        if not self._transitions:
            diagnosis.warnings.append("no transition has come from a controller")
        if not self._wire.readers(Proposal):
            diagnosis.warnings.append("no supervisor is listening")
        return diagnosis


def main() -> int:
    """Run the node."""
    return serve(LearnerNode)


if __name__ == "__main__":
    sys.exit(main())
