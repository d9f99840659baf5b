"""What a supervisor's folder keeps while controllers come and go."""

from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path

from safe_rlmpc_ros.errors import MessageError, SafeRlmpcError, explain
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Status
from safe_rlmpc_ros.loop.record.checkpoint import load_checkpoint, load_orders, save_orders
from safe_rlmpc_ros.loop.record.folder import ORDERS, held, keep_copy
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.loop.supervisor import Supervisor
from safe_rlmpc_ros.mpc.storage import vetted_start


class LiveRun:
    """Passes messages to a supervisor, and keeps their record in a folder, if there is one.

    The supervisor resumes from the folder's checkpoint. A failure to write never stops it.

    Attributes:
        checkpoint: The status that `save` writes. It is the latest, unless that is from a
            restarted controller which has yet to catch up.
        error: Why the last save or a later write failed, or an empty text.
    """

    def __init__(self, supervisor: Supervisor, folder: Path | None) -> None:
        self._supervisor = supervisor
        self._problem = supervisor.problem
        self._hold = ExitStack()
        if folder is not None:
            self._hold.enter_context(held(folder, alone=False))
        self.checkpoint = self._saved_status(folder)
        if self.checkpoint is not None:
            # As if an earlier controller had said so: one that starts behind it is led back.
            supervisor.receive(self.checkpoint)
        self.recorder = Recorder(self._problem, folder, append=True)
        self.error = ""
        self._lasting_error = ""
        self._saved_orders = supervisor.orders
        # The sessions of simulated controllers whose place a robot's has taken.
        self._replaced: deque[int] = deque(maxlen=8)

    def receive(self, message: Message) -> list[Message]:
        """Return the supervisor's answers. Call `record` with both once those are sent.

        Raises:
            MessageError: If the message is refused.
        """
        if not isinstance(message, Status):
            return self._supervisor.receive(message)
        if self._supervisor.is_overtaken(message):
            raise MessageError("a status is stale: a later one has come")
        if message.session in self._replaced:
            raise MessageError(
                "a simulation's controller is running beside the robot's, and is not followed. "
                "Stop it, or give it another namespace or ROS_DOMAIN_ID"
            )
        self._watch_provenance(message)
        answers = self._supervisor.receive(message)
        is_rejoining = self._supervisor.orders.restore == "rejoin"
        if not (is_rejoining or any(isinstance(answer, Briefing) for answer in answers)):
            self.checkpoint = message
        return answers

    def record(self, messages: list[Message]) -> None:
        """Count the messages, and add them to the folder's streams."""
        try:
            for message in messages:
                self.recorder(message)
        except OSError as error:
            self._note(error)

    def save(self) -> None:
        """Write the checkpoint, the summary and the orders."""
        recorder = self.recorder
        self.error = self._lasting_error
        latest = recorder.status
        recorder.status = self.checkpoint
        try:
            recorder.save()
            self._save_orders()
        except OSError as error:
            self._note(error)
        finally:
            recorder.status = latest

    def save_new_orders(self) -> bool:
        """Write the target and the pause if either has changed, and say whether one has."""
        orders = self._supervisor.orders
        saved = self._saved_orders
        is_news = (orders.paused, orders.target.revision) != (saved.paused, saved.target.revision)
        is_news = is_news and self.checkpoint is not None
        if is_news:
            with suppress(OSError):  # the next `save` reports it
                self._save_orders()
        return is_news

    def close(self) -> None:
        """Save, and let go of the folder."""
        self.save()
        if not self.error:
            with suppress(OSError):  # all is saved, and a successor would merely report a kill
                self.recorder.leave()
        self.recorder.abandon()
        self._hold.close()

    def _saved_status(self, folder: Path | None) -> Status | None:
        parameters = load_checkpoint(self._problem, folder)
        if parameters is None:
            return None
        start = vetted_start(self._problem, parameters)
        served = self._supervisor.orders.target
        orders = load_orders(self._problem, folder, start.evidence.is_simulated)
        return Status(
            session=0,
            sequence=0,
            time=0.0,
            version=start.version,
            parameters=start.mpc.parameters,
            evidence=start.evidence,
            orders=orders,
            served=served,
        )

    def _watch_provenance(self, status: Status) -> None:
        """Keep the run so far, before a simulation follows a robot, or a robot a simulation."""
        known = self._supervisor.status
        folder = self.recorder.folder
        if known is None or known.evidence.is_simulated == status.evidence.is_simulated:
            return
        if known.evidence.is_simulated:
            self._replaced.append(known.session)
        if folder is None:
            return
        self.save()
        try:
            keep_copy(folder)
            if known.evidence.is_simulated:
                self.recorder.abandon()
                self.recorder = Recorder(self._problem, folder, is_live=True)
                self.checkpoint = status
        except (OSError, SafeRlmpcError) as error:
            # To write on would destroy what could not be kept.
            self.recorder.abandon()
            self.recorder = Recorder(self._problem)
            self._lasting_error = f"{explain(error)}. The earlier run stays, and nothing is saved"

    def _save_orders(self) -> None:
        orders = self._supervisor.orders
        self._saved_orders = orders
        folder = self.recorder.folder
        is_ordered = orders.revision or orders.target.revision
        if folder is not None and (is_ordered or (folder / ORDERS).exists()):
            save_orders(self._problem, folder, orders, self._supervisor.evidence.is_simulated)

    def _note(self, error: OSError) -> None:
        self.error = f"{self.recorder.folder}: cannot be written: {error.strerror}"
