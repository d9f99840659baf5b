"""The learner node."""

import sys
import time

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.learner import Learner
from safe_rlmpc_ros.loop.protocol.messages import Message, Proposal, Status, Verdict, is_stale
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.priority import yield_to_control
from safe_rlmpc_ros.nodes.common.protocol_topics import ProtocolTopics
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.spin import ServedNode, serve, steady_timer


class LearnerNode(ServedNode):
    """Turns transitions into proposals.

    Subscribes: `status`, `verdict`, `transition`.
    Publishes: `proposal`, `/diagnostics`.
    """

    def __init__(self) -> None:
        super().__init__("learner")
        settings = Settings(self, ("seed",))
        problem = settings.load_problem()
        # Importing its solvers may take seconds, so this comes before anyone can be waiting on us.
        self._learner = Learner(problem, settings["seed"])
        self._transitions = 0
        self._proposals = 0
        self._last_key = 0
        self._update_time = 0.0
        self._status: Status | None = None
        self.diagnostics = Diagnostics(self, self._examine)
        self._protocol = ProtocolTopics(
            self,
            self.diagnostics,
            problem,
            sends=(Proposal,),
            reads=(Status, Verdict, Tick),
            callback=self._on_message,
        )
        steady_timer(self, 0.1, self.diagnostics.publish_if_due)
        yield_to_control()

    def _on_message(self, message: Message) -> None:
        if isinstance(message, Tick) and message.follows:
            self._transitions += 1
        if isinstance(message, Status) and is_stale(message, self._status):
            raise MessageError("a status is stale: a later one has come")
        started = time.monotonic()
        error = self._learner.error
        answers = self._learner.receive(message)
        if isinstance(message, Status):
            self._status = message
        for proposal in answers:
            if isinstance(proposal, Proposal) and proposal.key != self._last_key:
                self._proposals += 1
                self._last_key = proposal.key
                self._update_time = time.monotonic() - started
        self._protocol.send(answers)
        if self._learner.error != error:
            self.diagnostics.publish()

    def _examine(self) -> Diagnosis:
        learner = self._learner
        values: dict[str, object] = {
            "transitions": self._transitions,
            "proposals": self._proposals,
            "update time": self._update_time,
            "td error": learner.td_error,
        }
        if learner.tuner is not None:
            values["stage"] = learner.tuner.stage
        diagnosis = Diagnosis("running", values, errors=[learner.error] if learner.error else [])
        if not self._transitions:
            diagnosis.warnings.append("no transition has come from a controller")
        if not self._protocol.readers(Proposal):
            diagnosis.warnings.append("no supervisor is listening")
        return diagnosis


def main() -> int:
    """Run the node."""
    return serve(LearnerNode)


if __name__ == "__main__":
    sys.exit(main())
