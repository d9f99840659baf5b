"""Builds candidates on a worker thread, so that a command never waits for one."""

from concurrent.futures import Future, ThreadPoolExecutor

from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.messages import Verdict
from safe_rlmpc_ros.mpc.policy import Policy


class CandidateBuilder:
    """Stands between verdicts and the controller. Only the newest unbuilt candidate is kept."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="builder")
        self._waiting: Verdict | None = None
        self._job: tuple[int, Future[Policy]] | None = None

    def receive(self, verdict: Verdict) -> None:
        """Pass a verdict on, or keep it until its MPC is built."""
        if self._controller.switch.needs_building(verdict):
            self._waiting = verdict
            return
        if self._waiting is not None and self._waiting.proposal.key == verdict.proposal.key:
            self._waiting = None
        self._controller.receive(verdict)

    def collect(self) -> None:
        """Hand a finished MPC to the controller.

        Raises:
            MessageError: If its parameters give no guarantee.
        """
        if self._job is None or not self._job[1].done():
            return
        key, future = self._job
        self._job = None
        verdict = self._waiting
        if verdict is not None and verdict.proposal.key == key:
            self._waiting = None
        else:
            verdict = None
        built = future.result()
        if verdict is not None:
            self._controller.receive(verdict, built)

    def start(self) -> None:
        """Start on the waiting candidate. Just after a tick, it has the most time to itself."""
        if self._job is None and self._waiting is not None:
            job = self._worker.submit(self._controller.switch.build, self._waiting)
            self._job = (self._waiting.proposal.key, job)

    def close(self) -> None:
        """End the thread once it is free."""
        self._worker.shutdown(wait=False, cancel_futures=True)
