"""The controller's watch on residuals. It is kept here so that no lost message can lose one."""

import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.control.response import Residual, ResponseCheck
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.dependence import MAX_COLUMNS, columns
from safe_rlmpc_ros.sets.evidence import Breach, Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope


class _Transition(NamedTuple):
    """One that has yet to be screened for a plant that ignores its commands.

    Attributes:
        before: The measurement at its start.
        after: That at its end.
        is_outside: Whether it is outside the active θ's model and W.
    """

    before: Array
    after: Array
    residual: Residual
    is_outside: bool


class ResidualMonitor:
    """Checks each residual against W, and folds it into the evidence when that is next read.

    Args:
        problem: The plant.
        evidence: The residuals of earlier runs.
        mpc: The active θ's MPC.

    Attributes:
        counting: Turned off when residuals are known to be in the evidence already.
        fits: Whether the active θ's model and W hold every transition so far.
        quiet: How many transitions have come since one was outside that model and W.
        changing: For how many more samples the unknowns may change, as was announced.
        is_undecided: Whether the last transition was neither explained nor proved a breach.
        folded: The evidence as it was last read, without the newest residuals. Any thread may read
            this.
        predictor: The family's, which turns a transition into its residual.
        response: The check that the plant answers its commands.
    """

    def __init__(self, problem: Problem, evidence: Evidence, mpc: Mpc) -> None:
        self._system = problem.system
        self._rules = noise_rules(problem)
        self.folded = evidence
        self._learning = family_of(problem).learning
        self._unknowns = problem.model.unknowns
        self._sample_time = problem.sample_time
        self.changing = 0
        self._unscreened: _Transition | None = None
        # The residuals that are on record, and have yet to be folded into the evidence.
        self._unfolded: list[Array] = []
        # Likewise the rows for the test of independence, unless the plant is too large for that.
        self._transitions: list[Array] | None = [] if columns(problem) <= MAX_COLUMNS else None
        self._residual_before = np.zeros(len(problem.states))
        self._last_folded = np.full((1, len(problem.states)), np.inf)
        self.predictor = family_of(problem).estimation.predictor()
        self.response = ResponseCheck(problem)
        # Whether the plant has failed to answer a command since it last moved, and the load then.
        self._is_stuck = False
        self._load_in_motion = np.zeros(len(problem.states))
        self.counting = True
        self.quiet = math.inf
        self.is_undecided = False
        self.watch(mpc)

    @property
    def evidence(self) -> Evidence:
        """Every residual so far."""
        self.catch_up()
        if self._unfolded:
            residuals = np.array(self._unfolded)
            self._unfolded = []
            # A plant at rest repeats one residual, which says nothing new about the noise.
            before = np.concatenate([self._last_folded, residuals[:-1]])
            is_new = (np.abs(residuals - before) > self._rules.resolution).any(axis=1)
            self._last_folded = residuals[-1:]
            if is_new.any():
                self.folded = self.folded.with_residuals(residuals[is_new])
        if self._transitions:
            rows = np.concatenate(self._transitions).reshape(len(self._transitions) // 4, -1)
            self.folded = self.folded.with_transitions(rows)
            self._transitions = []
        return self.folded

    @property
    def is_breached(self) -> bool:
        """Whether a residual is on record that the guarantee did not cover, and W has not grown."""
        return not self.fits and self._rules.is_breached(self._noise, self.evidence)

    @property
    def is_contradicted(self) -> bool:
        """Whether a transition has ruled out the active θ's ranges of the unknowns."""
        return self._mpc.parameters.epoch < self.folded.contradictions

    @property
    def unknowns(self) -> dict[str, tuple[float, float]]:
        """The range of each of the model's unknowns: θ's, or the first once θ's is ruled out."""
        if self.is_contradicted:
            return {unknown.name: (unknown.low, unknown.high) for unknown in self._unknowns}
        return self._learning.unknowns(self._mpc.parameters)

    @property
    def best_guess(self) -> Array | None:
        """The likeliest value of each unknown within its range, if the model has any."""
        if not self._unknowns:
            return None
        estimate = self.predictor.estimate
        if estimate is None:
            estimate = np.array([unknown.value for unknown in self._unknowns])
        low, high = np.array(list(self.unknowns.values())).T
        return np.clip(estimate, low, high)

    @property
    def load(self) -> Array | None:
        """The steady load to make up for, shape (n,), if the family estimates one.

        Dry friction looks like a load that grows with the push. To push on would make the plant
        hunt round its target, so one that is stuck keeps the load with which it last moved.
        """
        load = self.predictor.load
        return self._load_in_motion if self._is_stuck and load is not None else load

    def watch(self, mpc: Mpc) -> None:
        """Take `mpc` as the active θ's from now on."""
        self.fits = self.holds(mpc)
        self._mpc = mpc
        self._noise = mpc.noise

    def holds(self, mpc: Mpc) -> bool:
        """Say whether the model and the W of `mpc` hold every transition so far."""
        is_contradicted = mpc.parameters.epoch < self.folded.contradictions
        return not is_contradicted and self.allows(mpc.noise)

    def expect_change(self, seconds: float) -> None:
        """Give up the learned ranges now, and learn nothing from the next so many seconds.

        Raises:
            MessageError: If the model has no unknowns, or the time is negative or not finite.
        """
        if not self._unknowns:
            raise MessageError("expect_change: the model has no unknowns, so none can change")
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise MessageError(f"expect_change: expected seconds from zero up, found {seconds!r}")
        self.changing = max(self.changing, math.ceil(seconds / self._sample_time) + 1)
        self.folded = replace(self.evidence, contradictions=self._mpc.parameters.epoch + 1)
        self.watch(self._mpc)

    def merge(self, other: Evidence) -> bool:
        """Take in another's evidence, and say whether it held anything new."""
        is_news = not self.evidence.includes(other)
        self.folded = self.evidence.merged(other)
        self.watch(self._mpc)
        return is_news

    def expect(self, state: Array, action: Array) -> None:
        """Predict from a sample's x and u now, so that the next command need not wait for it."""
        self.catch_up()
        self.is_undecided = False
        self._last_state = state[: self._system.measured]
        self._last_input = self._system.acting_input(state, action)
        self.predictor.expect(self._last_state, self._last_input)

    def add(
        self, measured: Array, planned: Polytope, time: float, sensed: Array | None = None
    ) -> bool:
        """Take in the state that followed `expect`, and say whether a breach went on record.

        Args:
            measured: The plant's state s, shape (n,).
            planned: The W that the plan was made for. Only what escapes that too is a breach.
            time: In seconds.
            sensed: What the sensors gave, if `measured` is an estimate.
        """
        self.catch_up()
        theta = self._mpc.parameters
        w, contradicts, is_decided = self.predictor.explain(measured, theta)
        self.is_undecided = not is_decided
        if self.is_undecided:
            # If the assumptions hold, so does the last plan's tube. To drop it would be a risk.
            self.quiet += 1
            return False
        self.predictor.track(measured, theta, contradicts or not self.fits)
        escapes = self._escapes(w, self._noise)
        is_outside = escapes or contradicts
        self.quiet = 0 if is_outside else self.quiet + 1
        is_breach = escapes and self._escapes(w, planned)
        self._unscreened = _Transition(
            before=self._last_state if sensed is None else sensed,
            after=measured if sensed is None else sensed,
            residual=Residual(w, time, is_breach, contradicts),
            is_outside=is_outside,
        )
        if is_outside or self.response.is_in_doubt:
            return self.catch_up()
        # An ordinary residual changes nothing that this sample's decision depends on.
        return False

    def catch_up(self) -> bool:
        """Put the last residual on record if that has waited, and say whether a breach went on."""
        if self._unscreened is None:
            return False
        before, after, residual, is_outside = self._unscreened
        self._unscreened = None
        counted = self.response.screen(before, self._last_input, after, residual)
        self._note_response()
        if self._transitions is not None and counted and self.counting and not residual.is_breach:
            self._transitions += [
                residual.value,
                self._last_state,
                self._last_input,
                self._residual_before,
            ]
        self._residual_before = residual.value
        return self._record(counted, may_escape=is_outside or len(counted) > 1)

    def explains(self, measured: Array) -> bool:
        """Say whether θ covers a step from the last `expect` to `measured`. Nothing is recorded."""
        value, contradicts, _ = self.predictor.explain(measured, self._mpc.parameters)
        return not (contradicts or self._escapes(value, self._noise))

    def settle(self) -> None:
        """Count what was withheld for no lasting reason, since no more will come to decide it."""
        self.catch_up()
        if self.response.is_ignoring:
            return
        counted = self.response.release()
        if counted:
            self._record(counted, may_escape=True)

    def allows(self, noise: Polytope) -> bool:
        """Say whether `noise` holds every residual so far, and obeys the other rules."""
        self.catch_up()
        if not self._rules.allows(noise, self.folded):
            return self._rules.allows(noise, self.evidence)
        # To check the newest few one by one is far quicker than to fold them in.
        return not any(self._escapes(residual, noise) for residual in self._unfolded)

    def _note_response(self) -> None:
        if self.response.has_moved:
            self._is_stuck = False
            if self.predictor.load is not None:
                self._load_in_motion = self.predictor.load
        elif self.response.is_in_doubt:
            self._is_stuck = True

    def _record(self, residuals: list[Residual], may_escape: bool) -> bool:
        has_breach = False
        for residual in residuals:
            has_breach |= residual.is_breach
            self.predictor.count(residual.value)
            if residual.contradicts and not self.is_contradicted:
                self.folded = replace(self.folded, contradictions=self._mpc.parameters.epoch + 1)
            if self.counting and residual.is_breach:
                breach = Breach(residual.time, tuple(residual.value.tolist()))
                self.folded = self.evidence.with_breach(breach)
            elif self.counting:
                self._unfolded.append(residual.value)
        if may_escape and self.fits:
            self.watch(self._mpc)
        return has_breach

    def _escapes(self, residual: Array, noise: Polytope) -> bool:
        excess = noise.M.dot(residual) - noise.m
        if not max(excess.tolist()) > 0:
            return False
        rounding = np.abs(noise.M) @ self._rules.resolution
        return bool((excess > rounding).any())
