"""The tubes that one θ plans in.

Model error grows with the motion, so residuals seen so far validate θ's W only near where the
plant has come to rest. Everywhere else only the engineer's first W does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tube.design.reference import with_room
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.tracking.governor import ReferenceGovernor
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


class Tubes:
    """Three tubes, of which any two may be the same object.

    Args:
        mpc: θ's own MPC.
        evidence: The residuals so far.
        earlier: The tubes that these may replace. They are shared where they can be.

    Attributes:
        learned: θ's own tube.
        first: The tube of the problem's first parameters.
        moving: The first tube, widened to hold θ's W, and with θ's weights if those were tuned on
            the task. If θ's W holds the first one, it is `learned`.
        can_hold: Whether `learned` is a narrower tube than `moving`, for a plant at rest.
        can_fall_back: Whether `first` is sound, and may have a plan where `moving` has none.
    """

    first: ReferenceGovernor
    moving: ReferenceGovernor

    def __init__(self, mpc: TubeMpc, evidence: Evidence, earlier: Tubes | None) -> None:
        self.learned = _governed(mpc)
        self.first = _governed(TubeMpc(mpc.problem)) if earlier is None else earlier.first
        self._rules = noise_rules(mpc.problem)
        self._first_holds_learned = self._rules.holds(self.first.tracker.noise, mpc.noise)
        self.moving = self._moving_tube(mpc, evidence, earlier)
        self.can_hold = self.moving is not self.learned
        is_other_tube = self.first.tracker.tightening is not self.moving.tracker.tightening
        self.can_fall_back = is_other_tube and self._first_holds_learned

        mpc.prepare(None if earlier is None else earlier.learned.tracker.mpc)
        self.moving.tracker.prepare()
        if self.can_fall_back:
            self.first.tracker.prepare()

    def _moving_tube(
        self, mpc: TubeMpc, evidence: Evidence, earlier: Tubes | None
    ) -> ReferenceGovernor:
        """Return the tube for a W that holds both the first one and θ's."""
        first_noise = self.first.tracker.noise
        if self._rules.holds(mpc.noise, first_noise):
            return self.learned
        learned = mpc.parameters
        is_reweighted = (learned.weight_factors != 1).any()
        if self._first_holds_learned and not is_reweighted:
            return self.first

        offsets = first_noise.m
        if not self._first_holds_learned:
            offsets = np.maximum(offsets, mpc.noise.support(first_noise.M))
        untuned = self.first.tracker.mpc.parameters
        for theta in (learned, untuned) if is_reweighted else (untuned, learned):
            try:
                widened = replace(theta, M=first_noise.M, m=offsets, origin=None)
                moving = TubeMpc(mpc.problem, with_room(mpc.problem, widened))
            except ParameterError:
                continue
            # A plan can be its own backup only in the tube that made it.
            if earlier and earlier.moving.tracker.tightening is moving.tube.tightening:
                return earlier.moving
            return _governed(moving)
        return self.first if self._rules.allows(first_noise, evidence) else self.learned


def _governed(mpc: TubeMpc) -> ReferenceGovernor:
    return ReferenceGovernor(TrackingMpc(mpc))
